"""A candidate reading of a table of ratings, and what every layout gives."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pandas as pd

from ilap_torch.core.memory import require_memory
from ilap_torch.data.tables._column import Column
from ilap_torch.data.tables._options import Answer
from ilap_torch.data.tables._table import Table
from ilap_torch.data.tables._users import Users

PERIODS = {"periods": "yes"}, {"periods": "no"}
# Peak memory for each cell of a sheet with a row for each user.
_BYTES_PER_CELL = 120


class Rank(IntEnum):
    """How far the headers and the shape of a table speak for a reading."""

    LAST_RESORT, POSSIBLE, LIKELY, USUAL, FORM, HEADED, HEADED_LOG = range(7)


class Entries(NamedTuple):
    """For each entry [K]: its row of the table, its item among the ids, its number, and perhaps its period.

    `title` is what the header says of the numbers, and `scale` what the cells say.
    """

    rows: np.ndarray
    item_ids: list[str]
    items: np.ndarray
    numbers: np.ndarray
    title: str
    scale: str | None
    periods: pd.Categorical | None = None


class Verdict(NamedTuple):
    """`evidence` is how many columns the known items bear out, up to 2. It counts first, and then the `rank`.

    A reading with a `doubt` is never taken unasked. The roles in `answer` single it out.
    """

    rank: int
    evidence: int = 0
    doubt: str = ""
    answer: Sequence[str] = ()


class Reading(NamedTuple):
    """The `roles` of the columns that hold answers, and how to get their `entries`."""

    layout: str
    users: Users
    roles: dict[Column, str]
    entries: Callable[[Table], Entries]
    verdict: Verdict

    def options(self, table: Table) -> Answer:
        """What the user would give to get this reading."""
        if self.layout == "long" and self.verdict.answer and not self.users.columns[1:]:
            return table.as_columns(*self.users.columns, *self.roles)
        roles = [*self.users.answer, *self.verdict.answer]
        return {"layout": self.layout} | ({"role": roles} if roles else {})


def require_room_for(table: Table, columns: int) -> None:
    rows = len(table.cells) + table.grid.unread
    size = f"{rows:,} rows of {columns:,} cells in {table.grid.source}"
    require_memory(rows * columns * _BYTES_PER_CELL, f"Reading {size}", "Save a row for each rating.")


def rank_of_words(table: Table, columns: Sequence[Column], clear: bool = False) -> Rank:
    """Columns of text may only be details beside a grid of numbers, however `clear` their own shape is."""
    numeric = sum(
        c.has_values and not c.counts_rows and (c.kind != "word" or columns[0].separator is not None)
        for c in table.free
    )
    return (
        Rank.LAST_RESORT if numeric > max(2, len(columns)) else Rank.LIKELY if clear and numeric < 2 else Rank.POSSIBLE
    )
