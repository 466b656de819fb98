"""Numbers as people write them: with a decimal point or comma, and perhaps grouped digits."""

import re

import numpy as np
import pandas as pd

from ilap_torch.data.tables._options import Grid, ReadOptions

_SPACES = "[ '\u2019\u00a0\u202f]"
_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"


def _pattern(mark: str, group: str) -> str:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:(?:{group}|{_SPACES})[0-9]{{3}})+)"
    return rf"[+-]?(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+){_EXPONENT}"


_POINT, _COMMA = _pattern(r"\.", ","), _pattern(",", r"\.")
_EITHER = re.compile(f"{_POINT}|{_COMMA}")
_TRUTH_VALUES = {"true": "1", "false": "0"}


def looks_numeric(cell: str) -> bool:
    cell = cell.strip().replace("\u2212", "-")
    return bool(_EITHER.fullmatch(cell)) or cell.lower() in _TRUTH_VALUES


def parse_numbers(grid: Grid, cells: pd.DataFrame, what: str, options: ReadOptions) -> np.ndarray:
    """The cells [K, C] as finite floats. The cells that can be read only one way settle the others."""
    codes, distinct = pd.concat([cells[column] for column in cells]).factorize()
    typed = pd.Series(distinct)
    text = typed.str.replace("\u2212", "-").str.lower().replace(_TRUTH_VALUES)

    def refuse(wrong: pd.Series | np.ndarray, problem: str) -> None:
        if wrong.any():
            places = np.asarray(wrong)[codes].reshape(-1, len(cells))
            row = places.any(axis=0).argmax()
            cell = cells.iloc[row, places[:, row].argmax()]
            raise grid.error(cells.index[row], problem.format(repr(cell[:40])))

    as_point, as_comma = text.str.fullmatch(_POINT), text.str.fullmatch(_COMMA)
    refuse(text == "", f"the {what} is missing. Fill it in, or remove the row.")
    refuse(
        ~(as_point | as_comma),
        f"the {what} {{}} is not a number. Correct or remove the row, or pick another column with "
        f"{options.spell('columns')}.",
    )
    comma = as_comma & ~as_point
    doubtful = as_point & as_comma & text.str.contains("[.,]")
    if doubtful.any():
        has_comma, has_point = comma.any(), (as_point & ~as_comma).any()
        if options.decimal:
            comma |= doubtful & (options.decimal == "comma")
        elif has_comma and not has_point:
            comma |= doubtful
        elif has_comma or not has_point:
            # A point is a decimal point, unless semicolons or other cells hint at a comma locale.
            refuse(
                doubtful & (text.str.contains(",") | has_comma | (grid.delimiter == ";")),
                f"{{}} may be a decimal or a number of thousands. Set {options.spell('decimal')} to point or comma.",
            )
    if comma.any():
        grid.notes.append("decimal commas")
        text = text.mask(comma, text.str.replace(".", "").str.replace(",", "."))
    numbers = text.str.replace(f",|{_SPACES}|^\\+", "", regex=True).astype("float64[pyarrow]").to_numpy(np.float64)
    refuse(~np.isfinite(numbers), f"the {what} {{}} is too large. Correct or remove the row.")
    return numbers[codes].reshape(cells.shape[1], len(cells)).T
