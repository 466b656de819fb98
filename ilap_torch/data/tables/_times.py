"""This module reads dates and times as people write them, and finds the column of a log that holds them."""

import re
from bisect import bisect_left
from typing import Literal

import numpy as np
import pandas as pd

from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._grid import Grid, letters
from ilap_torch.data.tables._layout import Layout

DATE_ORDERS = {"dates": "day-first"}, {"dates": "month-first"}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_ZONE = r"(?: (?:[a-z]{2,3}t|utc)[-+\d:]*)?"
_CLOCK = rf"(?:,? +(?P<hour>\d\d?)[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d))?(?: ?(?P<half>[ap]m))?{_ZONE})?"
_PART = r"\d\d?|[a-z]{3,9}"
_YEAR_FIRST = rf"(?P<year>\d{{4}})[-./](?P<first>\d\d?)[-./](?P<next>\d\d?){_CLOCK}"
_YEAR_LAST = rf"(?P<first>{_PART})[-./ ]+(?P<next>{_PART})[-./, ]+(?P<year>\d{{4}}|\d\d){_CLOCK}"
# The years 1980 to 2100, in seconds and milliseconds since 1970, and in a spreadsheet's days.
_EPOCHS = [(3e8, 4e9), (3e11, 4e12)]
_SERIAL_DAYS = 29_000, 73_000
# So many cells show whether a column holds times.
_SAMPLE = 1000
# In any language: a year first or last, or a clock time that is not all of a name such as "Mon 9:00".
_TIME = re.compile(
    r"(19|20)\d\d\D{1,2}\d\d?\D{1,2}\d\d?(\D.*)?|(.*\d.*[ t])?\d\d?:\d\d\b.*|\d\d?[./]\d\d?[./]\d\d"
    r"|(\D+ )?\d\d?[-./ ]+(\d\d?[-./]|\D+[- ]|,? )(19|20)\d\d|\D+ \d\d?, (19|20)\d\d"
)


def looks_like_time(cell: str) -> bool:
    return bool(_TIME.fullmatch(cell.lower()))


def iso_times(cells: pd.Series, errors: Literal["raise", "coerce"] = "raise") -> pd.Series:
    """Return ISO 8601 text, or dates, as times in UTC. Those without an offset are taken to be in UTC."""
    # pandas 2 gives a time without an offset that of the last one before it.
    zoned = cells.astype(str).str.contains(r"[T ]\d.*(?:Z|[+-]\d\d(?::?\d\d)?)\s*$").to_numpy(bool)
    parts = [
        pd.to_datetime(cells[chosen], format="ISO8601", utc=True, errors=errors).dt.tz_localize(None)
        for chosen in (zoned, ~zoned)
        if chosen.any() or not len(cells)
    ]
    return pd.concat(parts).iloc[np.argsort(np.argsort(~zoned, stable=True))]


def readings(cells: pd.Series, order: str | None = None) -> list[pd.Series]:
    """Return each way to read all these cells as dates. There are two if the day may come first and no `order` says."""
    if not cells.head(100).str.fullmatch(r"[^-./ ]*[-./ ].{0,30}[-./ ].{0,60}").all():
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
        ways = {"day-first": ("next", "first"), "month-first": ("first", "next")}
        is_spelt = parts[["first", "next"]].iloc[0].str.isalpha().any()
        found = [_assembled(parts, *way) for name, way in ways.items() if is_spelt or order in (None, name)]
    found = [each for each in found if each.notna().all()]
    if len(found) == 2 and found[0].equals(found[1]):
        found = found[:1]
    return [each.iloc[codes].set_axis(cells.index) for each in found]


def _assembled(parts: pd.DataFrame, month: str, day: str) -> pd.Series:
    numbers = parts.apply(pd.to_numeric, errors="coerce")
    named = parts[month].str[:3].map({name: number for number, name in enumerate(_MONTHS, start=1)})
    year = numbers["year"]
    clock = numbers[["hour", "minute", "second"]].fillna(0)
    clock["hour"] = clock["hour"].mask(parts["half"].notna(), clock["hour"] % 12 + 12 * (parts["half"] == "pm"))
    year = year.mask(year < 100, year + np.where(year < 69, 2000, 1900))
    fields = clock.assign(year=year, month=numbers[month].fillna(named), day=numbers[day])
    return pd.to_datetime(fields, errors="coerce")


def holds_times(cells: pd.Series, name: str) -> bool:
    """Say whether a column with this simplified header holds dates, or numbers that count time."""
    first = cells.iloc[:_SAMPLE]
    filled = first[first != ""]
    ranges = [] if name else _EPOCHS
    if roles.is_named(name, roles.TIMELY):
        if roles.is_named(name, roles.COUNTERS):
            ranges = [(0, np.inf)]
        else:
            ranges = [*_EPOCHS, _SERIAL_DAYS]
    return bool(readings(filled)) or any(each.between(*ends).all() for each in _counted(filled) for ends in ranges)


def read_times(grid: Grid, cells: pd.Series, layout: Layout) -> np.ndarray | None:
    """Return numbers [K] in the order of these times. A row with none follows the row above."""
    filled = cells[cells != ""]
    if filled.empty:
        return None
    found = [each.astype("datetime64[us]").astype("int64") for each in readings(filled, layout.dates)] or _counted(
        filled
    )
    if not found:
        line = _first_unreadable(filled, layout.dates)
        problem = f"{filled[line][:40]!r} is no time like those above it, or like 2024-12-31."
        raise grid.error(line, problem, {"role": [f"{letters(int(str(cells.name)))}=ignore"]})
    if len(found) == 2 and not found[0].rank().equals(found[1].rank()):
        line = (found[0] != found[1]).idxmax()
        # A log that is in order under one reading settles it.
        found = [each for each in found if each.is_monotonic_increasing or each.is_monotonic_decreasing]
        if len(found) != 1:
            raise grid.error(line, f"in {cells[line]!r} the day or the month may come first.", *DATE_ORDERS)
    if len(filled) < len(cells):
        grid.notes.append(f"{len(cells) - len(filled)} rows without a time follow the row above")
    return found[0].reindex(cells.index).ffill().bfill().to_numpy(np.float64)


def _first_unreadable(cells: pd.Series, order: str | None) -> int:
    def fails(count: int) -> bool:
        return not (readings(cells.iloc[: count + 1], order) or _counted(cells.iloc[: count + 1]))

    return cells.index[bisect_left(range(len(cells) - 1), True, key=fails)]


def _counted(cells: pd.Series) -> list[pd.Series]:
    """Return these cells as numbers, if all are."""
    if not len(cells) or not cells.str.fullmatch(r"\d+(?:[.,]\d*)?").all():
        return []
    return [cells.str.replace(",", ".").astype("float64[pyarrow]").astype(float)]
