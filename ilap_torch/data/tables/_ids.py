"""Ids are text. Those that a spreadsheet would run as formulas travel behind an apostrophe."""

import re
import unicodedata
from bisect import bisect
from collections import Counter
from collections.abc import Iterable
from difflib import get_close_matches
from functools import cached_property
from itertools import filterfalse

import numpy as np
import pandas as pd

from ilap_torch.core.ids import canonical, likeness, lookalikes
from ilap_torch.data.tables._grid import Grid

_FORMULA = re.compile(r"'*[=+\-@\t\r]")
# Comparing spellings is slow, so a suggestion comes from at most this many ids.
_MOST_COMPARED = 4000
# A message names so many ids, which fit on a line or two, and counts the others.
MOST_SHOWN = 6


class Known:
    """These are ids that another table has.

    Text matches one if it differs in no more than case, spacing and accents.
    """

    def __init__(self, ids: Iterable[str] = ()) -> None:
        self.ids = set(ids)

    @cached_property
    def near(self) -> dict[str, str]:
        """Return the ids that their `folded` text tells apart, by that text."""
        near = {name: folded(name) for name in self.ids}
        counts = Counter(near.values())
        return {text: name for name, text in near.items() if counts[text] == 1}

    def match(self, cell: str) -> str | None:
        if not (cell and self.ids):
            return None
        name = as_id(cell)
        if name in self.ids:
            return name
        return self.near.get(folded(name))

    def __contains__(self, cell: object) -> bool:
        return self.match(str(cell)) is not None

    def nearest(self, name: str, cutoff: float = 0) -> str | None:
        """Among many ids, only those that sort near it are compared."""
        texts = self._sorted
        start = max(bisect(texts, folded(name)) - _MOST_COMPARED // 2, 0)
        found = get_close_matches(folded(name), texts[start : start + _MOST_COMPARED], 1, cutoff)
        return self.near[found[0]] if found else None

    @cached_property
    def _sorted(self) -> list[str]:
        return sorted(self.near)


def folded(name: str) -> str:
    text = "".join(likeness(name).split())
    if text.isascii():
        return text
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", text))


def spreadsheet_safe(text: str) -> str:
    """Return `text` as a cell that a spreadsheet shows rather than runs. The reader undoes this."""
    return f"'{text}" if _FORMULA.match(text) else text


def as_id(cell: str) -> str:
    if cell[0] == "'" and _FORMULA.match(cell):
        cell = cell[1:]
    return canonical(cell)


def canonical_cells(cells: pd.Series) -> pd.Series:
    if cells.str.contains(r"[^\x00-\x7f]").any():
        return cells.map(canonical)
    return cells


def parse_ids(grid: Grid, cells: pd.Series, what: str, known: Known | None = None) -> tuple[list[str], np.ndarray]:
    """Return the distinct ids in natural order, which row order does not affect, and each row's place among them."""
    codes, distinct = cells.factorize()
    for wrong, problem in (
        (distinct == "", f"the {what} is missing. Fill it in, or remove the row."),
        (distinct.str.contains("\n"), f"the {what} runs over several lines. Close or remove its opening quote."),
    ):
        if wrong.any():
            raise grid.error(cells.index[wrong[codes].argmax()], problem)
    typed = [name if name.isascii() and name[0] != "'" else as_id(name) for name in distinct.tolist()]
    near = {}
    if known and known.ids:
        matches = {name: known.match(name) for name in set(typed) - known.ids}
        near = {name: match for name, match in matches.items() if match}
    if near:
        grid.notes.append("took " + listed([f"{name!r} for {near[name]!r}" for name in sorted(near)]))
        typed = [near.get(name, name) for name in typed]
    ids = in_natural_order(typed)
    note_lookalikes(grid, ids, f"{what}s")
    return ids, pd.Index(ids, dtype="str").get_indexer(typed)[codes]


def note_lookalikes(grid: Grid, names: list[str], plural: str) -> None:
    are_numbers = all(map(str.isdigit, names))
    alike = not are_numbers and lookalikes(names)
    if alike:
        grid.notes.append(f"kept apart {len(alike)} {plural} that look like others, such as %r and %r" % alike[0])


def listed(texts: list[str], most: int = MOST_SHOWN) -> str:
    """Join the first few texts for a message, and count the others."""
    shown = ", ".join(texts[:most])
    if len(texts) > most:
        shown += f" and {len(texts) - most:,} more"
    return shown


def in_natural_order(names: Iterable[str]) -> list[str]:
    """Return the distinct ids, with 9 before 10, and numbers before other text."""
    ordered = sorted(set(names))
    return sorted(filter(str.isdigit, ordered), key=len) + list(filterfalse(str.isdigit, ordered))
