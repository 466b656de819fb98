"""A table whose columns each have a role: find its header, and pick them."""

import re
from collections.abc import Collection, Sequence

import pandas as pd

from ilap_torch.core.errors import InputError
from ilap_torch.data.tables._ids import as_id
from ilap_torch.data.tables._numbers import looks_numeric
from ilap_torch.data.tables._options import HEAD_ROWS, Grid, ReadOptions
from ilap_torch.data.tables._roles import INCIDENTAL, INDEXES, NO_COUNTS, REWARD, Role, is_named, simplified
from ilap_torch.data.tables._scales import Words
from ilap_torch.data.tables._table import Table, below_titles

# A first row with one of these for its number is a broken row of data, not a header.
_MISSING = frozenset({"", "na", "nan", "null", "none", "inf", "infinity"})


class Columns:
    """Picks one column for each of `roles`, and if `open_ended` also all the others.

    In a table of known `ids`, a first row with unfamiliar names is no header if it could be a row of them, mistyped.
    """

    def __init__(
        self, roles: Sequence[Role], options: ReadOptions, open_ended: bool = False, ids: Collection[str] = ()
    ) -> None:
        self.roles, self.options, self.open_ended, self.ids = roles, options, open_ended, ids
        self.chosen, flag = options.column_list(), options.spell("columns")
        wanted = ", ".join([role.label for role in roles] + ["feature"] * open_ended)
        self.cure = f"Choose the {wanted} columns with {flag}, by name or position."
        if REWARD in roles:
            self.cure += f" If there is a row for each user, set {options.spell('layout')} to wide or choices."
        if (self.chosen and (len(self.chosen) > len(roles)) != open_ended) or 0 < len(self.chosen) < len(roles):
            raise InputError(f"{flag} must list the {wanted} columns, in that order.")

    def table(self, grid: Grid) -> Table:
        start = self.named_row(grid)
        has_header = start is not None
        if start is None:
            start = below_titles(grid)
            has_header = grid.names is not None or self._is_unknown_header(grid.head[start], grid.cells[start + 1 :])
        return Table.at(grid, start, has_header).without_totals(self.options, 3 * (REWARD in self.roles))

    def pick(self, table: Table) -> list[int]:
        """The columns in the order of the roles."""
        columns = table.chosen(self.options, self.cure) or self._detect(table)
        if not self.chosen:
            self._check_widths(table, [column for column in table.present if column not in columns])
        labels = [role.label for role in self.roles] + ["feature"] * (len(columns) - len(self.roles))
        picks = [f"{label} = {table.shown(column)}" for label, column in zip(labels, columns, strict=True)]
        table.grid.notes.append(", ".join(picks[:6]))
        return columns

    def named_row(self, grid: Grid) -> int | None:
        """The place of the first row that names all the roles."""
        rows = grid.head[:HEAD_ROWS] if grid.names is None else [grid.names]
        return next((place for place, row in enumerate(rows) if self._names_all(row)), None)

    def _names_all(self, row: list[str]) -> bool:
        names = [simplified(cell) for cell in row]
        if self.chosen and not all(map(str.isdigit, self.chosen)):
            return all(simplified(name) in names for name in self.chosen if not name.isdigit())
        if self.open_ended and not _could_name_features(row):
            return False
        found = [role.matches(names) for role in self.roles]
        return all(found) and len(set().union(*found)) >= len(self.roles)

    def _is_unknown_header(self, row: list[str], below: pd.DataFrame) -> bool:
        """Whether a first row with unfamiliar names is a header, rather than data."""
        if self.ids and (below.empty or self._resembles_ids([cell for cell in row if cell])):
            return False
        if self.open_ended and not row[0] and _could_name_features(row):
            return True
        filled = {column: cell for column, cell in enumerate(row) if cell}
        if len(filled) < len(self.roles) or any(map(looks_numeric, filled.values())):
            return False
        last = [*filled.values()][: len(self.roles) + self.open_ended][-1]
        if simplified(last) in _MISSING or (REWARD in self.roles and Words(self.options).is_value(last)):
            return False
        recurs = (below[list(filled)] == list(filled.values())).sum(axis=1)
        return not recurs.between(1, len(filled) - 1).any()

    def _resembles_ids(self, cells: list[str]) -> bool:
        if any(role.matches(list(map(simplified, cells))) for role in self.roles):
            return any(as_id(cell) in self.ids for cell in cells)
        known = {name.casefold() for name in self.ids}
        return any(as_id(cell).casefold() in known or re.search(r"[\d@]", cell) for cell in cells)

    def _detect(self, table: Table) -> list[int]:
        header, names = table.header, table.names
        picked: dict[Role, int] = {}
        for role in self.roles:
            matches = [column for column in role.matches(names) if column not in picked.values()]
            # Seats may be the items, or the number of them.
            later = {column for other in self.roles[self.roles.index(role) + 1 :] for column in other.matches(names)}
            matches = [column for column in matches if column not in later] or matches
            if len(matches) == 1 and is_named(names[matches[0]], role.vague):
                matches += [
                    column
                    for column in table.present
                    if column not in (*matches, *picked.values()) and could_count(table, column, role)
                ]
            if len(matches) > 1:
                raise table.error(
                    f"both {' and '.join(map(table.shown, matches))} could be the {role.label}. {self.cure}"
                )
            if matches:
                picked[role] = matches[0]

        spare = [column for column in table.present if column not in picked.values()]
        missing = [role for role in self.roles if role not in picked]
        if header and (len(spare) > len(missing)) and not (self.open_ended and missing):
            spare = [
                column for column in spare if not is_named(names[column], INDEXES if self.open_ended else INCIDENTAL)
            ]
        if len(spare) < len(missing) or (header and missing and len(spare) > len(missing) and not self.open_ended):
            raise table.error(f"cannot tell which column holds the {missing[-1].label}. {self.cure}")
        for role, column in zip(missing, spare, strict=False):
            if is_named(names[column], role.never):
                raise table.error(f"{table.shown(column)} does not sound like the {role.label}. {self.cure}")
            picked[role] = column
        if self.open_ended and len(spare) == len(missing):
            raise table.error(f"found no column of features. {self.cure}")
        return [picked[role] for role in self.roles] + spare[len(missing) :] * self.open_ended

    def _check_widths(self, table: Table, unused: list[int]) -> None:
        """A cell that only some rows have, under no name, may be half of a number or an id with a comma."""
        header = table.header
        last_named = max((column for column, name in enumerate(header or []) if name), default=-1)
        for column in unused:
            filled = table.cells[column] != ""
            if table.grid.names is None and column > last_named and (header or not filled.all()):
                raise table.grid.error(
                    filled.idxmax() if header or filled.mean() <= 0.5 else filled.idxmin(),
                    "this row has a different number of cells from the header or the other rows. "
                    f"Put quotes around cells that hold the delimiter. Or: {self.cure}",
                )


def could_count(table: Table, column: int, role: Role) -> bool:
    name, cells = table.names[column], table.cells[column].head(HEAD_ROWS)
    return not (is_named(name, NO_COUNTS) or is_named(name, role.never)) and bool(cells.str.isdigit().all())


def _could_name_features(row: list[str]) -> bool:
    """Feature names are words, or count up from 0 or 1 as pandas writes them."""
    numbers = [cell for cell in row if looks_numeric(cell)]
    counted = [[str(start + place) for place in range(len(numbers))] for start in (0, 1)]
    return (sum(map(bool, row)) > 1 or not row[0]) and numbers in counted
