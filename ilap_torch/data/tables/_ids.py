"""Ids are text. Those that a spreadsheet would run as formulas travel behind an apostrophe."""

import re

import numpy as np
import pandas as pd

from ilap_torch.core.ids import canonical, lookalikes
from ilap_torch.data.tables._options import Grid

_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def spreadsheet_safe(text: str) -> str:
    """`text` as a cell that a spreadsheet shows rather than runs. The reader undoes this."""
    return f"'{text}" if _FORMULA.match(text) else text


def as_id(cell: str) -> str:
    return canonical(cell[1:] if cell[0] == "'" and _FORMULA.match(cell) else cell)


def parse_ids(grid: Grid, cells: pd.Series, what: str) -> tuple[list[str], np.ndarray]:
    """The distinct ids in natural order, which row order does not affect, and each row's place among them."""
    codes, distinct = cells.factorize()
    for wrong, problem in (
        (distinct == "", f"the {what} is missing. Fill it in, or remove the row."),
        (distinct.str.contains("\n"), f"the {what} runs over several lines. Close or remove its opening quote."),
    ):
        if wrong.any():
            raise grid.error(cells.index[wrong[codes].argmax()], problem)
    typed = list(map(as_id, distinct.tolist()))
    ids = sorted(set(typed), key=natural_order)
    note_lookalikes(grid, ids, f"{what}s")
    return ids, pd.Index(ids, dtype="str").get_indexer(typed)[codes]


def note_lookalikes(grid: Grid, names: list[str], plural: str) -> None:
    if alike := lookalikes(names):
        grid.notes.append(f"kept apart {len(alike)} {plural} that look like others, such as %r and %r" % alike[0])


def natural_order(text: str) -> tuple[float, str]:
    """A sort key that puts 9 before 10."""
    return (len(text) if text.isdigit() else np.inf), text
