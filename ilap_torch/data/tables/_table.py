"""This module holds the rows of a grid that a layout takes, the roles of its columns, and the account of both."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ilap_torch.core.errors import InputError
from ilap_torch.data.tables._column import Column
from ilap_torch.data.tables._grid import HEAD_ROWS, Grid, Question, letters, place_of, text_of
from ilap_torch.data.tables._ids import listed
from ilap_torch.data.tables._layout import Answer, Layout
from ilap_torch.data.tables._titles import answers_to, stacked_parts
from ilap_torch.data.tables._words import Words

_LETTERS = re.compile(r"([A-Z]{1,3})(?::([A-Z]{1,3}))?")


class Account(NamedTuple):
    """This has each column's role by its header, how many rows were `used`, and the others' lines by their reason."""

    source: str
    roles: dict[str, str]
    used: int
    skipped: dict[str, list[int]]


@dataclass(eq=False)
class Table:
    """These are the `cells` of data, and the `columns` that have a name or any cell.

    `is_data` says which of the grid's rows the layout takes. `unrated` are the lines among them that hold no rating.
    """

    grid: Grid
    words: Words
    layout: Layout
    header_lines: Sequence[int]
    is_data: np.ndarray
    cells: pd.DataFrame
    columns: list[Column] = field(default_factory=list)
    skipped: dict[str, list[int]] = field(default_factory=dict)
    roles: dict[Column, str] = field(default_factory=dict)
    unrated: Sequence[int] = ()

    @classmethod
    def of(cls, grid: Grid, words: Words, layout: Layout) -> "Table":
        """Take the rows that the layout states."""
        numbers = grid.row_numbers
        is_header = _within(numbers, layout.row_ranges("header_rows"))
        if is_header.sum() > HEAD_ROWS or (is_header.any() == (layout.header_rows == "none")):
            raise InputError(f"{layout.spell('header_rows')} must name from 1 to {HEAD_ROWS} rows that hold something.")
        is_data = _within(numbers, layout.row_ranges("data_rows")) & ~is_header
        table = cls(grid, words, layout, grid.cells.index[is_header].tolist(), is_data, grid.cells)
        table._skip_the_rest(is_header)

        if grid.names and not is_header.any():
            header = [grid.names]
        else:
            header = text_of(grid.cells[is_header])
        if layout.row_names == "yes":
            header = [["", *row[:-1]] for row in header]
        titles = stacked_parts(header, grid.cells.shape[1])
        every = [Column(place, own, table.cells[place], words) for place, own in zip(grid.cells, titles, strict=True)]
        table.columns = [column for column in every if column.title or (column.cells != "").any()]
        return table

    def _skip_the_rest(self, is_header: np.ndarray) -> None:
        grid = self.grid
        is_before = ~np.logical_or.accumulate(self.is_data)
        is_title = is_before & ~np.logical_or.accumulate(is_header)
        reasons = {"the title": is_title, "the header": is_header | (is_before & ~is_title)}
        reasons["rows outside the data"] = ~(self.is_data | is_before | is_header)
        self.skipped = {reason: grid.cells.index[rows].tolist() for reason, rows in reasons.items() if rows.any()}
        self.cells = grid.cells if self.is_data.all() else grid.cells[self.is_data]
        # Files that were joined have their header again.
        for _, row in grid.cells[is_header].iterrows():
            named = (row != "").idxmax()
            is_again = (self.cells[named] == row[named]).to_numpy(bool, copy=True)
            is_again[is_again] = (self.cells[is_again] == row).all(axis=1)
            self.skip(is_again, "the header again")

    def settle(self, **fields: Any) -> None:
        """Give the layout those of these fields that it leaves open."""
        still_open = {name: each for name, each in fields.items() if getattr(self.layout, name) is None}
        self.layout = replace(self.layout, **still_open)

    @property
    def has_header(self) -> bool:
        return bool(self.header_lines or self.grid.names)

    @property
    def free(self) -> list[Column]:
        return [column for column in self.columns if column not in self.roles]

    def given(self, *wanted: str) -> list[Column]:
        return [column for column, role in self.roles.items() if role in wanted]

    def called(self, name: str) -> list[Column]:
        exact = [column for column in self.columns if column.title == name]
        return exact or [column for column in self.columns if answers_to(column.title, name)]

    def find(self, name: str) -> list[Column]:
        """Return a column by its position from 1, its header or its letter, or those of a range such as D:H."""
        ends = _LETTERS.fullmatch(name)
        is_range = bool(ends and ends[2] and all(column.title != name for column in self.columns))
        found = [column for column in self.columns if str(column.place + 1) == name.removeprefix("column ")]
        found = [] if is_range else found or self.called(name)
        if ends and not found:
            first = place_of(ends[1])
            last = place_of(ends[2] or ends[1])
            found = [column for column in self.columns if first <= column.place <= last]
        if not found or (len(found) > 1 and not is_range):
            there = listed([column.shown for column in self.columns], 12)
            raise self.error(f"there is no single column {name!r}. Give a letter, or one of {there}.")
        return found

    def choose(self, labels: Sequence[str], open_ended: bool = False) -> None:
        """Give these roles to the columns that the user lists. If `open_ended`, the last may go to several."""
        flag = self.layout.spell("columns")
        columns = [column for name in self.layout.column_list() for column in self.find(name)]
        if not columns:
            return
        if len(set(columns)) < len(columns):
            raise InputError(f"{flag} lists a column twice.")
        if len(columns) < len(labels) or (len(columns) > len(labels) and not open_ended):
            raise InputError(f"{flag} must list the {', '.join(labels)} columns, in that order.")
        self.roles = {column: labels[min(place, len(labels) - 1)] for place, column in enumerate(columns)}
        self.roles |= dict.fromkeys(self.free, "ignore")

    def take(self, roles: dict[Column, str], answer: Answer | None = None) -> None:
        """Settle on these roles, unless there is a cell that could spoil the reading."""
        self.roles |= roles
        self.require_even_rows(answer)
        self.require_no_faults()

    def require_even_rows(self, answer: Answer | None = None) -> None:
        """In text, a cell beyond the others may be half of a number or an id."""
        last = max((column.place for column in self.columns if column.title), default=-1)
        beyond = [column for column in self.free if column.place > last and self.grid.delimiter]
        for column in beyond:
            is_filled = self.cells[column.place] != ""
            if is_filled.any() and (self.has_header or not is_filled.all()):
                if self.has_header or is_filled.mean() <= 0.5:
                    odd_line = is_filled.idxmax()
                else:
                    odd_line = is_filled.idxmin()
                raise self.grid.error(
                    odd_line,
                    f"this row has a different number of cells from others, and {column.shown} has no header. "
                    "Put quotes around cells that hold the delimiter.",
                    answer or self.as_roles("ignore", *beyond),
                )

    def require_no_faults(self) -> None:
        used = {column.place for column, role in self.roles.items() if role != "ignore"}
        missing = self.layout.missing_list()
        for line, place in self.grid.faults:
            text = self.grid.cells.at[line, place]
            if place in used and line in self.cells.index and text.lower() not in missing:
                if self.layout.table:
                    answers = []
                else:
                    answers = [{"missing": ",".join([*missing, text])}]
                problem = f"cell {letters(place)}{line} holds {text}. Correct it, and save it from a spreadsheet."
                raise self.grid.error(line, problem, *answers)

    def as_roles(self, role: str, *columns: Column) -> Answer:
        """Return the answer that gives these columns this role, with neighbours as one range."""
        ranges: list[list[int]] = []
        for place in sorted({column.place for column in columns}):
            if ranges and ranges[-1][1] == place - 1:
                ranges[-1][1] = place
            else:
                ranges.append([place, place])
        names = [(letters(first), letters(last)) for first, last in ranges]
        # A header may be a letter too.
        return {"role": [f"{a}={role}" if a == z and not self.called(a) else f"{a}:{z}={role}" for a, z in names]}

    def as_columns(self, *columns: Column) -> Answer:
        return {"columns": ",".join(str(column.place + 1) for column in columns)}

    def joined(self, columns: Sequence[Column]) -> pd.Series:
        first, *rest = (self.cells[column.place] for column in columns)
        if rest:
            return first.str.cat(rest, sep=" ").str.strip()
        return first

    def skip(self, rows: Any, reason: str) -> None:
        """Drop the rows of this mask."""
        if rows.any():
            self.skipped[reason] = sorted(self.skipped.get(reason, []) + self.cells.index[rows].tolist())
            self.cells = self.cells[~rows]

    def error(self, problem: str, *answers: Answer) -> Question:
        """Return a question about the whole table, which names its first line."""
        return self.grid.error([*self.header_lines, *self.cells.index[:1], 1][0], problem, *answers)

    def account(self) -> Account:
        titles = Counter(["", *(column.title for column in self.columns)])
        roles = {}
        for column in self.columns:
            if titles[column.title] == 1:
                name = column.title
            else:
                name = f"column {column.place + 1}"
            roles[name] = self.roles.get(column, "ignore")
        skipped = self.skipped | {"rows with no rating": self.unrated, "empty rows": self.grid.empty}
        lines = {reason: list(each) for reason, each in skipped.items() if len(each)}
        return Account(self.grid.source, roles, len(self.cells) - len(self.unrated), lines)

    def note(self) -> str:
        """Return the account in one line."""
        account = self.account()
        if self.has_header:
            parts = [*self.grid.notes]
        else:
            parts = [*self.grid.notes, "no header"]
        taken = dict.fromkeys(["user", *self.roles.values(), "ignore"])
        for role in sorted(taken, key="ignore".__eq__):
            shown = listed([column.shown for column in self.columns if self.roles.get(column, "ignore") == role])
            if shown:
                if role == "ignore":
                    parts.append(f"left out {shown}")
                else:
                    parts.append(f"{role} = {shown}")
        noun = "row" if account.used == 1 else "rows"
        parts.append(f"used {account.used:,} {noun}")
        for reason, lines in account.skipped.items():
            if reason.startswith("the "):
                what = reason
            else:
                what = f"{len(lines):,} {reason}"
            if len(lines) <= 1:
                what = what.replace("rows", "row")
            if reason != "empty rows":
                parts.append(f"skipped {what} at line {listed([*map(str, lines)], 3)}")
        return "; ".join(parts).replace("; skipped the header at", "; header at")


def _within(numbers: np.ndarray, ranges: Sequence[tuple[int, float]]) -> np.ndarray:
    is_within = np.zeros(len(numbers), bool)
    for first, last in ranges:
        is_within |= (numbers >= first) & (numbers <= last)
    return is_within
