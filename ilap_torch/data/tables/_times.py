"""Dates and times as people write them, and the column of a log that holds them."""

import re
from typing import Literal

import numpy as np
import pandas as pd

from ilap_torch.data.tables._options import Grid

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_ZONE = r"(?: (?:[a-z]{2,3}t|utc)[-+\d:]*)?"
_CLOCK = rf"(?:,? +(?P<hour>\d\d?)[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d))?(?: ?(?P<half>[ap]m))?{_ZONE})?"
_PART = r"\d\d?|[a-z]{3,9}"
_YEAR_FIRST = rf"(?P<year>\d{{4}})[-./](?P<first>\d\d?)[-./](?P<next>\d\d?){_CLOCK}"
_YEAR_LAST = rf"(?P<first>{_PART})[-./ ]+(?P<next>{_PART})[-./, ]+(?P<year>\d{{4}}|\d\d){_CLOCK}"
# Headers of a column of numbers that count time.
_COUNTERS = frozenset({"timestamp", "unixreviewtime", "ts", "round", "day", "week", "year", "period", "date"})
# The years 1980 to 2100, in seconds and milliseconds since 1970, and in a spreadsheet's days.
_EPOCHS, _SERIAL_DAYS = [(3e8, 4e9), (3e11, 4e12)], (29_000, 73_000)
# In any language: a year first or last, or a clock time that is not all of a name such as "Mon 9:00".
_TIME = re.compile(
    r"(19|20)\d\d\D{1,2}\d\d?\D{1,2}\d\d?(\D.*)?|(.*\d.*[ t])?\d\d?:\d\d\b.*|\d\d?[./]\d\d?[./]\d\d"
    r"|(\D+ )?\d\d?[-./ ]+(\d\d?[-./]|\D+[- ]|,? )(19|20)\d\d|\D+ \d\d?, (19|20)\d\d"
)


def looks_like_time(cell: str) -> bool:
    return bool(_TIME.fullmatch(cell.lower()))


def iso_times(cells: pd.Series, errors: Literal["raise", "coerce"] = "raise") -> pd.Series:
    """ISO 8601 text, or dates, as times in UTC. Those without an offset are taken to be in UTC."""
    # pandas 2 gives a time without an offset that of the last one before it.
    zoned = cells.astype(str).str.contains(r"[T ]\d.*(?:Z|[+-]\d\d(?::?\d\d)?)\s*$").to_numpy(bool)
    parts = [
        pd.to_datetime(cells[chosen], format="ISO8601", utc=True, errors=errors).dt.tz_localize(None)
        for chosen in (zoned, ~zoned)
        if chosen.any() or not len(cells)
    ]
    return pd.concat(parts).iloc[np.argsort(np.argsort(~zoned, stable=True))]


def readings(cells: pd.Series) -> list[pd.Series]:
    """Each way to read all of these cells as dates: none, one, or two if the day may come first or second."""
    if not cells.head(100).str.contains(r"[-./ ].*[-./ ]").all():
        return []
    codes, distinct = cells.factorize()
    text = pd.Series(distinct)
    found = []
    if len(text) and text.str.match(r"\d{4}-\d\d-\d\d").all():
        found = [iso_times(text, "coerce")]
    elif len(text) and (text := text.str.lower().str.replace("\u202f", " ")).str.fullmatch(_YEAR_FIRST).all():
        found = [_assembled(text.str.extract(_YEAR_FIRST), "first", "next")]
    elif len(text) and text.str.fullmatch(_YEAR_LAST).all():
        parts = text.str.extract(_YEAR_LAST)
        found = [_assembled(parts, "next", "first"), _assembled(parts, "first", "next")]
    found = [each for each in found if each.notna().all()]
    found = found[:1] if len(found) == 2 and found[0].equals(found[1]) else found
    return [each.iloc[codes].set_axis(cells.index) for each in found]


def _assembled(parts: pd.DataFrame, month: str, day: str) -> pd.Series:
    numbers = parts.apply(pd.to_numeric, errors="coerce")
    named = parts[month].str[:3].map({name: number for number, name in enumerate(_MONTHS, start=1)})
    year, clock = numbers["year"], numbers[["hour", "minute", "second"]].fillna(0)
    clock["hour"] = clock["hour"].mask(parts["half"].notna(), clock["hour"] % 12 + 12 * (parts["half"] == "pm"))
    year = year.mask(year < 100, year + np.where(year < 69, 2000, 1900))
    fields = clock.assign(year=year, month=numbers[month].fillna(named), day=numbers[day])
    return pd.to_datetime(fields, errors="coerce")


def find_times(grid: Grid, spare: pd.DataFrame, names: dict[int, str], given: bool) -> tuple[int, np.ndarray] | None:
    """The first of the `spare` columns that holds times, and numbers [K] in their order.

    A table is of use without them, so an unclear one gets a note rather than an error, unless it was `given`.
    """
    timely = [column for column in spare if names[column] in _COUNTERS or names[column].endswith(("time", "edat"))]
    for column in sorted(spare, key=lambda column: column not in timely):
        cells, label = spare[column], f"column {column + 1}"
        filled = cells[cells != ""]
        options = [each.astype("datetime64[us]").astype("int64") for each in readings(filled)]
        if not options and (given or column in timely or not names[column]):
            ranges = [*_EPOCHS, _SERIAL_DAYS] if column in timely else _EPOCHS
            options = _counted(filled, [(0, np.inf)] if given or names[column] in _COUNTERS else ranges)
        if len(options) == 2 and not options[0].rank().equals(options[1].rank()):
            options = [each for each in options if each.is_monotonic_increasing or each.is_monotonic_decreasing]
            if not options:
                grid.notes.append(f"ignored the dates in {label}, whose day may come first or second: write 2024-12-31")
                return None
        if options:
            if gaps := len(cells) - len(filled):
                grid.notes.append(f"{gaps} rows without a time follow the row above")
            return column, options[0].reindex(cells.index).ffill().bfill().to_numpy(np.float64)
        problem = f"{label} holds no times that can be read, such as 2024-12-31"
        if given and len(filled):
            raise grid.error(filled.index[0], f"{problem}.")
        grid.notes += [problem] * bool(len(filled) and column in timely)
    return None


def _counted(cells: pd.Series, ranges: list[tuple[float, float]]) -> list[pd.Series]:
    """Numbers are times if they all lie in one of these ranges."""
    if not len(cells) or not cells.str.fullmatch(r"\d+(?:[.,]\d*)?").all():
        return []
    numbers = cells.str.replace(",", ".").astype("float64[pyarrow]").astype(float)
    return [numbers] if any(numbers.between(*each).all() for each in ranges) else []
