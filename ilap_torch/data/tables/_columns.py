"""This module decides which column has which role.

The cells are the evidence, and headers and the usual order break ties.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._column import Column
from ilap_torch.data.tables._grid import NoReading
from ilap_torch.data.tables._table import Table

Each = TypeVar("Each")


def narrowed(candidates: Iterable[Each], *tests: Callable[[Each], object]) -> list[Each]:
    """Return the candidates that pass each test in turn. A test that none passes is no evidence."""
    kept = list(candidates)
    for test in tests:
        kept = (kept[1:] and list(filter(test, kept))) or kept
    return kept


def named(table: Table, wanted: Sequence[roles.Role]) -> list[list[Column]]:
    """Return for each role the columns that the user gave it, or else those whose headers name it most surely."""
    found: list[list[Column]] = []
    # Seats may be the items or the number of them, so the later roles pick first, among the numbers.
    for role in reversed(wanted):
        columns = [c for c in table.free if role.tier(c.name) and [c] not in found]
        columns = [c for c in columns if role is wanted[0] or c.has_values or not wanted[0].tier(c.name)]
        best = min((role.tier(column.name) for column in columns), default=0)
        found.insert(0, table.given(role.label) or [column for column in columns if role.tier(column.name) == best])
    return found


def in_order(table: Table, wanted: Sequence[roles.Role], open_ended: bool = False) -> tuple[Column, ...] | None:
    """Return the columns if the roles that no header names take the others in turn, and none is left over under a
    header.
    """
    found = named(table, wanted)
    spare = [column for column in table.free if [column] not in found]
    missing = found.count([])
    if len(spare) > missing:
        index = [
            c for c in spare if table.has_header and not c.title and c.kind in ("number", "gap") and not open_ended
        ]
        times = [c for c in spare if c.is_named(roles.INCIDENTAL) or (c.is_time and c is table.columns[0])]
        spare = [column for column in spare if column not in index + times]
    if (
        any(each[1:] for each in found)
        or len(spare) < missing
        or (table.has_header and 0 < missing < len(spare) and not open_ended)
    ):
        return None
    return tuple(each[0] if each else spare.pop(0) for each in found)


def one_of(table: Table, candidates: Sequence[Sequence[Column]], labels: Sequence[str]) -> Sequence[Column]:
    """Return the only candidate for these roles, or ask a question."""
    if not candidates:
        raise NoReading(table.error(f"found no columns for the {' and the '.join(labels)}.").problem)
    for label, *rivals in zip(labels, *candidates, strict=False):
        if len(set(rivals)) > 1:
            problem = f"{' or '.join(dict.fromkeys(column.shown for column in rivals))} could be the {label}."
            raise table.error(problem, *(table.as_columns(*each) for each in candidates))
    return candidates[0]
