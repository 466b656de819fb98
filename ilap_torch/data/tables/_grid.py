"""This module holds the grid of text that every format becomes, and the questions that are asked about one."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ilap_torch.core.errors import InputError
from ilap_torch.core.memory import require_memory
from ilap_torch.data.tables._layout import Answer

# A header is looked for in so many rows.
HEAD_ROWS = 50
# No spreadsheet has more columns, and each takes time however little it holds.
MOST_COLUMNS = 2**14
# Reading takes this much memory for each cell, and this much more for one that holds something.
_BYTES_PER_CELL = 60
_BYTES_PER_FILLED = 60
# So much of a cell shows what it is. Patterns would take long over more.
TELLING = 400
LIST = re.compile(r" ?[;|>,\n] *")


class Question(InputError):
    """This is a doubt about a file. Each of the `answers` may settle it."""

    def __init__(self, problem: str, answers: Iterable[Answer] = ()) -> None:
        super().__init__(problem)
        self.problem = problem
        self.answers = list(answers)

    def __reduce__(self) -> tuple[type[InputError], tuple[str]]:
        """Another process gets only the message, since a doubt may hold a whole table."""
        return InputError, (str(self),)


class NoReading(Question):
    """Nothing in a grid is like the table that is wanted, so in a workbook it is no rival of another sheet."""


@dataclass(eq=False)
class Grid:
    """A table's cells are text. Their index is the lines of the file, and their columns count from 0.

    Attributes:
        rows: each line's row in a spreadsheet, if a cell spans several lines.
        names: the header, in a format that has one apart from the cells.
        notes: what was detected.
        empty: the lines that held nothing.
        faults: the lines and columns of the cells that a workbook could not work out.
    """

    source: str
    cells: pd.DataFrame
    names: list[str] | None = None
    rows: np.ndarray | None = None
    delimiter: str | None = None
    sheet: str | None = None
    notes: list[str] = field(default_factory=list)
    empty: Sequence[int] = ()
    faults: Sequence[tuple[int, int]] = ()

    @property
    def row_numbers(self) -> np.ndarray:
        if self.rows is None:
            return self.cells.index.to_numpy(np.int64)
        return self.rows

    @cached_property
    def head(self) -> list[list[str]]:
        """These are the first rows, which reach well below any header."""
        return text_of(self.cells.head(2 * HEAD_ROWS))

    @cached_property
    def parts(self) -> set[str]:
        """These are the first rows' cells, and the parts of those that are lists or a form's headers."""
        cells = {cell for row in (self.names or [], *self.head) for cell in row}
        marks = r"[;|>\n\[\]]| - |: ", r"[,;|>\n\[\]]"
        return cells | {part.strip() for cell in cells for each in marks for part in re.split(each, cell)}

    def tidied(self) -> "Grid":
        """Return the grid without empty rows, or spaces around cells."""
        cells = pd.DataFrame({place: column.str.strip() for place, column in self.cells.items()})
        is_filled = np.zeros(len(cells), bool)
        for place in cells:
            if not is_filled.all():
                is_filled |= (cells[place] != "").to_numpy(bool)
        names = self.names and [name.strip() for name in self.names]
        rows = None if self.rows is None else self.rows[is_filled]
        kept = cells if is_filled.all() else cells[is_filled]
        return replace(self, cells=kept, names=names, rows=rows, empty=cells.index[~is_filled])

    def error(self, line: object, problem: str, *answers: Answer) -> Question:
        return Question(f"{self.source}, line {line}: {problem}", answers)


def text_of(cells: pd.DataFrame) -> list[list[str]]:
    return [[cell[:TELLING] for cell in row] for row in cells.to_numpy().tolist()]


def letters(place: int) -> str:
    """Return a spreadsheet's name for the column in this place."""
    before, last = divmod(place, 26)
    return (letters(before - 1) if before else "") + chr(ord("A") + last)


def place_of(name: str) -> int:
    """Undo `letters`."""
    return sum(26**power * (ord(letter) - ord("A") + 1) for power, letter in enumerate(name[::-1])) - 1


def require_size(source: str, cells: int, filled: int, columns: int = 1) -> None:
    """Refuse a grid with too many columns, or one that would not fit in memory if so many cells are `filled`."""
    cure = "Save a row for each pair, with only the columns that you need."
    if columns > MOST_COLUMNS:
        raise InputError(f"{source} has {columns:,} columns, and the limit is {MOST_COLUMNS:,}. {cure}")
    require_memory(cells * _BYTES_PER_CELL + filled * _BYTES_PER_FILLED, f"Reading {cells:,} cells of {source}", cure)
