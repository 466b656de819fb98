"""From a grid to a table: a header, and the rows of data without what people put around them."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ilap_torch.core.errors import InputError
from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._numbers import looks_numeric, parse_numbers
from ilap_torch.data.tables._options import HEAD_ROWS, Grid, ReadOptions

_RULE = re.compile(r":?-{3,}:?|:-+:?|-+:")
_UNIT = re.compile(
    r"[(\[].*[)\]]|\d+ ?(-|\u2013|to|\.\.) ?\d+|[-%#$€£]|id|name|text|str(ing)?|token|int(eger)?|float|number|count"
    r"|(star|point|seat|place|person|year|unit|item)s?|people|usd|eur|gbp|[ck]?m|k?g|min",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Table:
    """The `cells` of data under a `header`, if there is one. `line` is the header's, or the first row's."""

    grid: Grid
    header: list[str] | None
    line: int
    cells: pd.DataFrame

    @classmethod
    def at(cls, grid: Grid, start: int, has_header: bool) -> "Table":
        """The table whose first row is the grid's `start`-th. A format that names its columns settles both."""
        if grid.names is not None:
            return cls(grid, grid.names, 1, grid.cells)
        lines, cells = grid.cells.index, grid.cells.iloc[start + has_header :]
        if start:
            grid.notes.append(f"skipped the title at line {', '.join(map(str, lines[:start]))}")
        grid.notes.append(f"header at line {lines[start]}" if has_header else "no header")
        if not has_header:
            return cls(grid, None, lines[start], cells)
        header = grid.head[start]
        named = max(range(len(header)), key=lambda column: bool(header[column]))
        repeated = (cells[cells[named] == header[named]] == header).all(axis=1)
        if repeated.any():
            grid.notes.append(f"skipped {repeated.sum()} repeats of the header, first at line {repeated.idxmax()}")
            cells = cells.drop(repeated.index[repeated])
        if remark := _second_header(cells.head(2).to_numpy().tolist(), named):
            grid.notes.append(f"skipped the {remark} at line {cells.index[0]}")
            cells = cells.iloc[1:]
        return cls(grid, header, lines[start], cells)

    @cached_property
    def names(self) -> list[str]:
        """Each column's simplified header, or nothing."""
        return [roles.simplified(name) for name in self.header or [""] * self.cells.shape[1]]

    @cached_property
    def present(self) -> list[int]:
        """The columns that have a name or any cell."""
        return [column for column in self.cells if self.title(column) or (self.cells[column] != "").any()]

    def title(self, column: int) -> str:
        return self.header[column] if self.header else ""

    def shown(self, column: int) -> str:
        return repr(self.title(column)) if self.title(column) else f"column {column + 1}"

    def error(self, problem: str) -> InputError:
        return self.grid.error(self.line, problem)

    def chosen(self, options: ReadOptions, cure: str) -> list[int]:
        """The columns that the user lists, by name or position."""
        columns = []
        for name in options.column_list():
            found = [column for column, title in enumerate(self.header or []) if title == name] or [
                column for column, title in enumerate(self.header or []) if answers_to(title, name)
            ]
            if name.isdigit() and 1 <= int(name) <= len(self.names):
                found = [int(name) - 1]
            if len(found) != 1:
                raise self.error(f"there is no single column {name!r}. {cure}")
            columns += found
        if len(set(columns)) < len(columns):
            raise InputError(f"{options.spell('columns')} lists a column twice.")
        return columns

    def without_totals(self, options: ReadOptions, least_filled: float) -> "Table":
        """Drop closing rows of totals: those that add up, or have fewer cells than a row of data must."""
        last, count = self.cells.tail(3).to_numpy().tolist()[::-1], 0
        while count < min(len(last), len(self.cells) - 1) and _is_called_total(last[count]):
            count += 1
        if not count:
            return self
        body, lines = self.cells.iloc[:-count], ", ".join(map(str, self.cells.index[-count:]))
        if all(sum(map(bool, row)) < least_filled or self._adds_up(body, row, options) for row in last[:count]):
            self.grid.notes.append(f"skipped the total at line {lines}")
            return replace(self, cells=body)
        self.grid.notes.append(f"kept line {lines}, which is named like a total but does not add up")
        return self

    def _adds_up(self, body: pd.DataFrame, row: list[str], options: ReadOptions) -> bool:
        for column in [column for column, cell in enumerate(row) if looks_numeric(cell)] if len(body) > 1 else []:
            cells = pd.concat([body[column][body[column].map(looks_numeric)], pd.Series([row[column]])]).to_frame()
            with suppress(InputError):
                *numbers, total = parse_numbers(replace(self.grid, notes=[]), cells, "total", options)[:, 0]
                if numbers and (np.isclose(total, np.sum(numbers)) or np.isclose(total, np.mean(numbers), 0.02)):
                    return True
        return False


def answers_to(title: str, name: str) -> bool:
    """Whether a user may mean this header by `name`: all of it, or what a form puts in brackets."""
    return roles.simplified(name) in (roles.simplified(title), roles.simplified(bracketed(title)[1] or title))


def bracketed(title: str) -> tuple[str, str]:
    """A form's header "question [item]" in its two parts. The second is empty for any other header."""
    parts = re.fullmatch(r"([^[]*?)\s*\[\s*(.+?)\s*\]", title, re.DOTALL)
    return (parts[1], parts[2]) if parts else (title, "")


def below_titles(grid: Grid) -> int:
    """The place of the first row that is no title or comment."""

    def is_title(row: list[str]) -> bool:
        filled = [cell for cell in row if cell]
        return len(filled) == 1 or (filled[0].startswith("#") and not any(map(looks_numeric, filled)))

    return next((place for place, row in enumerate(grid.head[:HEAD_ROWS]) if not is_title(row)), 0)


def _second_header(rows: list[list[str]], first: int) -> str | None:
    """What the first of these two rows is, if it is no data. A row of data starts in the `first` column."""
    filled = [cell for cell in rows[0] if cell] if rows else []
    if filled and all(map(_RULE.fullmatch, filled)):
        return "rule"
    if len(rows) < 2 or any(map(looks_numeric, filled)):
        return None
    over_numbers = any(above and looks_numeric(below) for above, below in zip(*rows, strict=True))
    return "units" if over_numbers and (not rows[0][first] or all(map(_UNIT.fullmatch, filled))) else None


def _is_called_total(row: list[str]) -> bool:
    return roles.is_named(roles.simplified(next(filter(None, row))), roles.TOTALS) and any(map(looks_numeric, row))
