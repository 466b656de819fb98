"""A table's rows of data, the roles of its columns, and the account of both."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from ilap_torch.core.errors import InputError
from ilap_torch.data.tables._column import Column
from ilap_torch.data.tables._ids import listed
from ilap_torch.data.tables._options import Answer, Grid, Question
from ilap_torch.data.tables._scales import Words
from ilap_torch.data.tables._titles import answers_to

# The roles that no reading decides.
BESIDE = "ignore", "time", "price", "propensity"


class Account(NamedTuple):
    """Each column's role by its header, how many rows were `used`, and the lines of the others by their reason."""

    source: str
    roles: dict[str, str]
    used: int
    skipped: dict[str, list[int]]


@dataclass(eq=False)
class Table:
    """The `cells` of data under a `header`, if there is one. `line` is the header's, or the first row's.

    `roles` are first those that the user gave, and then those of the reading that was taken. `unrated` are the lines
    among the cells that hold no rating.
    """

    grid: Grid
    words: Words
    header: list[str] | None
    line: int
    cells: pd.DataFrame
    skipped: dict[str, list[int]] = field(default_factory=dict)
    roles: dict[Column, str] = field(default_factory=dict)
    unrated: Sequence[int] = ()

    @cached_property
    def columns(self) -> list[Column]:
        """Those that have a name or any cell."""
        titles = zip(self.cells, self.header or [""] * self.cells.shape[1], strict=True)
        every = [Column(place, title, self.cells[place], self.words) for place, title in titles]
        return [column for column in every if column.title or column.sample or (column.cells != "").any()]

    @property
    def free(self) -> list[Column]:
        return [column for column in self.columns if column not in self.roles]

    def given(self, *wanted: str) -> list[Column]:
        return [column for column, role in self.roles.items() if role in wanted]

    def called(self, name: str) -> list[Column]:
        exact = [column for column in self.columns if column.title == name]
        return exact or [column for column in self.columns if answers_to(column.title, name)]

    def find(self, name: str) -> Column:
        """By its position from 1, or by its header."""
        found = [c for c in self.columns if str(c.place + 1) == name.removeprefix("column ")] or self.called(name)
        if len(found) != 1:
            there = listed([column.shown for column in self.columns], 12)
            raise self.error(f"there is no single column {name!r}. Give a position, or one of {there}.")
        return found[0]

    def choose(self, labels: Sequence[str], open_ended: bool = False) -> None:
        """Give these roles to the columns that the user lists. If `open_ended`, the last may go to several."""
        options = self.words.options
        if not (columns := list(map(self.find, options.column_list()))):
            return
        if len(set(columns)) < len(columns):
            raise InputError(f"{options.spell('columns')} lists a column twice.")
        if len(columns) < len(labels) or (len(columns) > len(labels) and not open_ended):
            raise InputError(f"{options.spell('columns')} must list the {', '.join(labels)} columns, in that order.")
        self.roles = {column: labels[min(place, len(labels) - 1)] for place, column in enumerate(columns)}
        self.roles |= dict.fromkeys(self.free, "ignore")

    def take(self, roles: dict[Column, str], answer: Answer | None = None) -> None:
        """Settle on these roles. A cell beyond the others may be half of a number or an id, which stops the reading."""
        self.roles = roles | {column: role for column, role in self.roles.items() if role in BESIDE}
        last = max((column.place for column in self.columns if column.title), default=-1)
        for column in [column for column in self.free if column.place > last and self.grid.names is None]:
            filled = self.cells[column.place] != ""
            if filled.any() and (self.header or not filled.all()):
                raise self.grid.error(
                    filled.idxmax() if self.header or filled.mean() <= 0.5 else filled.idxmin(),
                    f"this row has a different number of cells from others, and {column.shown} has no header. "
                    "Put quotes around cells that hold the delimiter.",
                    answer or {"role": self.as_roles("ignore", *(each for each in self.free if each.place > last))},
                )

    def as_roles(self, role: str, *columns: Column) -> list[str]:
        return [f"{self._key(column)}={role}" for column in columns]

    def as_columns(self, *columns: Column) -> Answer:
        return {"columns": ",".join(str(c.place + 1) if "," in c.title else self._key(c) for c in columns)}

    def _key(self, column: Column) -> str:
        """The header if that finds this column, and else the position."""
        plain = column.title.isprintable() and not column.title.removeprefix("column ").isdigit()
        return (
            column.title if column.title and plain and self.called(column.title) == [column] else str(column.place + 1)
        )

    def joined(self, columns: Sequence[Column]) -> pd.Series:
        first, *rest = (self.cells[column.place] for column in columns)
        return first.str.cat(rest, sep=" ").str.strip() if rest else first

    def skip(self, rows: Any, reason: str) -> None:
        """Drop the rows of this mask."""
        if rows.any():
            self.skipped[reason] = sorted(self.skipped.get(reason, []) + self.cells.index[rows].tolist())
            self.cells = self.cells[~rows]

    def error(self, problem: str, *answers: Answer) -> Question:
        return self.grid.error(self.line, problem, *answers)

    def account(self) -> Account:
        titles = Counter(["", *(column.title for column in self.columns)])
        roles = {
            c.title if titles[c.title] == 1 else f"column {c.place + 1}": self.roles.get(c, "ignore")
            for c in self.columns
        }
        skipped = self.skipped | {"rows with no rating": self.unrated, "empty rows": self.grid.empty}
        lines = {reason: list(each) for reason, each in skipped.items() if len(each)}
        return Account(self.grid.source, roles, len(self.cells) - len(self.unrated), lines)

    def note(self) -> str:
        """The account in one line."""
        account, parts = self.account(), [*self.grid.notes, *["no header"] * (self.header is None)]
        for role in dict.fromkeys([*self.roles.values(), "ignore"]):
            shown = listed([column.shown for column in self.columns if self.roles.get(column, "ignore") == role])
            parts += [f"left out {shown}" if role == "ignore" else f"{role} = {shown}"] * bool(shown)
        parts.append(f"used {account.used:,} row{'s' * (account.used != 1)}")
        for reason, lines in account.skipped.items():
            what = reason if reason.startswith("the ") else f"{len(lines):,} {reason}"
            what = what if lines[1:] else what.replace("rows", "row")
            parts += [f"skipped {what} at line {listed([*map(str, lines)], 3)}"] * (reason != "empty rows")
        return "; ".join(parts).replace("; skipped the header at", "; header at")
