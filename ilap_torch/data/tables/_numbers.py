"""This module reads numbers as people write them: with a decimal point or comma, and perhaps grouped digits."""

import re

import numpy as np
import pandas as pd

from ilap_torch.data.tables._grid import Grid
from ilap_torch.data.tables._ids import canonical_cells
from ilap_torch.data.tables._layout import Answer, Layout

_SPACES = "[ '\u2019\u00a0\u202f]"
_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"


def _pattern(mark: str, group: str) -> str:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:(?:{group}|{_SPACES})[0-9]{{3}})+)"
    return rf"[+-]?(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+){_EXPONENT}"


_POINT = _pattern(r"\.", ",")
_COMMA = _pattern(",", r"\.")
_EITHER = re.compile(f"{_POINT}|{_COMMA}")
_UNIT = re.compile(r"[$€£¥₹%]|(?<=[0-9]\s)[^\W\d]+$")
# These are the minus sign, and the full-width point and digits of East Asian keyboards.
_PLAIN = {0x2212: "-", 0xFF0E: "."} | {0xFF10 + digit: str(digit) for digit in range(10)}
_HUGE = 1e300
_TRUTH_VALUES = {"true": "1", "false": "0"}


def looks_numeric(cell: str) -> bool:
    cell = cell.strip().translate(_PLAIN)
    return bool(_EITHER.fullmatch(cell)) or cell.lower() in _TRUTH_VALUES


def without_unit(cells: pd.Series) -> pd.Series:
    """Return the cells without a sign or word, as in $5 or 5 kg, if that makes numbers of them all. Gaps are NaN."""
    found = next(filter(None, map(_UNIT.search, cells.dropna().head(100))), None)
    if not found:
        return cells
    bare = cells.str.replace(found[0], "", n=1).str.strip()
    return bare if all(map(looks_numeric, bare.dropna())) else cells


def roughly(cell: str) -> float:
    """Return a cell's number if any comma is its decimal mark, or NaN."""
    if not looks_numeric(cell):
        return np.nan
    text = re.sub(_SPACES, "", cell.translate(_PLAIN).lower()).replace(",", ".")
    number = float(_TRUTH_VALUES.get(text) or text.replace(".", "", max(text.count(".") - 1, 0)))
    return max(-_HUGE, min(number, _HUGE))


def parse_numbers(grid: Grid, cells: pd.DataFrame, what: str, layout: Layout) -> np.ndarray:
    """Return the cells [K, C] as finite floats."""
    distinct = Distinct(grid, cells)
    distinct.refuse(distinct.text == "", f"the {what} is missing. Fill it in, or remove the row.")
    return distinct.expanded(distinct.numbers(what, layout, distinct.text == ""))


class Distinct:
    """This is the distinct `text` of some cells [K, C], in lower case, so that each is parsed once."""

    def __init__(self, grid: Grid, cells: pd.DataFrame) -> None:
        self.grid = grid
        self.cells = cells
        self.codes, distinct = pd.concat([cells[column] for column in cells], ignore_index=True).factorize()
        self.text = canonical_cells(pd.Series(distinct)).str.lower()

    def expanded(self, numbers: np.ndarray) -> np.ndarray:
        """Return for each cell the number of its text."""
        return numbers[self.codes].reshape(self.cells.shape[::-1]).T

    def refuse(self, wrong: pd.Series | np.ndarray, problem: str, *answers: Answer) -> None:
        if wrong.any():
            row, column = np.argwhere(self.expanded(np.asarray(wrong)))[0]
            cell = repr(self.cells.iloc[row, column][:40])
            raise self.grid.error(self.cells.index[row], problem.replace("{}", cell, 1), *answers)

    def numbers(self, what: str, layout: Layout, skipped: pd.Series, *answers: Answer) -> np.ndarray:
        """Return finite floats, but NaN for the `skipped`.

        The cells that can be read only one way settle the others.
        """
        grid = self.grid
        refuse = self.refuse
        text = self.text.mask(skipped, "0").replace(_TRUTH_VALUES)
        if text.str.contains(r"[^\x00-\x7f]").any():
            text = text.str.translate(_PLAIN)
        as_point = text.str.fullmatch(_POINT)
        as_comma = text.str.fullmatch(_COMMA)
        refuse(~(as_point | as_comma), f"the {what} {{}} is not a number. Correct or remove it.", *answers)
        comma = as_comma & ~as_point
        ambiguous = as_point & as_comma & text.str.contains("[.,]")
        if ambiguous.any():
            has_comma = comma.any()
            has_point = (as_point & ~as_comma).any()
            if layout.decimal:
                comma |= ambiguous & (layout.decimal == "comma")
            elif has_comma and not has_point:
                comma |= ambiguous
            elif has_comma or not has_point:
                # A point is a decimal point, unless semicolons or other cells hint at a comma locale.
                refuse(
                    ambiguous & (text.str.contains(",") | has_comma | (grid.delimiter == ";")),
                    "{} may be a decimal or a number of thousands.",
                    *({"decimal": mark} for mark in ("point", "comma")),
                )
        if comma.any():
            grid.notes.append("decimal commas")
            text = text.mask(comma, text.str.replace(".", "").str.replace(",", "."))
        numbers = text.str.replace(f",|{_SPACES}|^\\+", "", regex=True).astype("float64[pyarrow]").to_numpy(np.float64)
        refuse(~np.isfinite(numbers), f"the {what} {{}} is too large. Correct or remove the row.")
        return np.where(skipped, np.nan, numbers)
