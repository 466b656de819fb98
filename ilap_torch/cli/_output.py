"""This module writes a round's pairs as CSV or as a workbook. Ids stay text in both."""

import io
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from math import isnan
from typing import TYPE_CHECKING, Any

import numpy as np

from ilap_torch.core.errors import InputError
from ilap_torch.data import write_pairs
from ilap_torch.data.tables import spreadsheet_safe

if TYPE_CHECKING:
    from ilap_torch.report import Round

BY_USER = "By user"
# This is Excel's limit.
_MOST_SHEET_ROWS = 2**20


def print_pairs(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a user, an item and a number under each of these `headings` on each row."""
    # Ids must come out as they went in, whatever the terminal's encoding.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    write_pairs(sys.stdout, headings, rows)


def pair_table(result: "Round", details: bool, choices: bool = False) -> tuple[list[str], Iterator[Sequence[str]]]:
    """Return the headings after the user and the item, and the rows. A round with no prices gives its `choices`."""
    users, items = result.offer.allocation
    if result.has_prices:
        columns = {"price": result.offer.prices[items]}
    else:
        columns = {}
    if details:
        columns |= {"expected": result.expected, "deviation": result.deviations}
    if result.offer.propensities is not None:
        columns["propensity"] = result.offer.propensities
    if result.stated and result.ranks is not None and (choices or not result.has_prices):
        columns["choice"] = np.where(result.ranks > 0, result.ranks, np.nan)
    if result.turns is not None:
        columns["turn"] = result.turns[users]
    cells = []
    for name, column in columns.items():
        is_exact = result.stated or name == "propensity"
        cells.append(_cells(column, 15 if is_exact else 6))
    user_ids = map(result.users.__getitem__, users.tolist())
    item_ids = map(result.items.__getitem__, items.tolist())
    return list(columns), zip(user_ids, item_ids, *cells, strict=True)


def _cells(numbers: np.ndarray, digits: int) -> Iterator[str]:
    """Give so many significant digits, but never less than the cents. No exponent, no negative zero, and "" for NaN."""
    for number in numbers.tolist():
        to_cents = abs(number) >= 10.0 ** (digits - 2)
        precision = 2 if to_cents else digits
        text = np.format_float_positional(number + 0.0, precision, fractional=to_cents, trim="-")
        yield "" if isnan(number) else text


def workbook(result: "Round", details: bool) -> bytes:
    """Return an xlsx file with the pairs by user and by item, and a timetable if there are periods."""
    from xlsxwriter import Workbook

    count = len(result.offer.allocation.users)
    if count + max(len(result.users), len(result.items)) >= _MOST_SHEET_ROWS:
        raise InputError(f"{count:,} pairs are too many for a workbook. End --output in .csv.")

    content = io.BytesIO()
    with Workbook(content, {"in_memory": True}) as book:
        as_text = book.add_format({"num_format": "@"})
        for title, rows in _sheets(result, details).items():
            sheet = book.add_worksheet(title)
            sheet.freeze_panes("A2")
            sheet.set_column("A:B", 32)
            for row, values in enumerate(rows):
                for column, value in enumerate(values):
                    if isinstance(value, str):
                        _write_id(sheet, row, column, value, as_text)
                    elif value is not None:
                        sheet.write_number(row, column, value)
    return content.getvalue()


def _write_id(sheet: Any, row: int, column: int, name: str, style: Any) -> None:
    if name.startswith("<r>"):
        # The library would copy this into the file as markup, unless it comes in pieces.
        sheet.write_rich_string(row, column, name[0], name[1], name[2:], style)
    else:
        # The reader would take an id's own apostrophe for a guard.
        if name.startswith("'"):
            name = spreadsheet_safe(name)
        sheet.write_string(row, column, name, style)


def _sheets(result: "Round", details: bool) -> dict[str, list[list[Any]]]:
    """Every user and item gets a row, even with no pair."""
    headings, rows = pair_table(result, details, choices=True)
    of_users: dict[str, list[list[Any]]] = defaultdict(list)
    of_items: dict[str, list[list[Any]]] = defaultdict(list)
    for user, item, *texts in rows:
        numbers = [float(text) if text else None for text in texts]
        of_users[user].append([user, item, *numbers])
        of_items[item].append([item, user, *numbers])

    by_user: list[list[Any]] = [["user", "item", *headings]]
    for place, user in enumerate(result.users):
        if result.turns is None:
            turn = []
        else:
            turn = [*[None] * len(headings), int(result.turns[place])]
        by_user += of_users[user] or [[user, *turn]]
    by_item: list[list[Any]] = [["item", "user", *headings]]
    for item in result.items:
        by_item += of_items[item] or [[item]]
    sheets = {BY_USER: by_user, "By item": by_item}

    ratings = result.ratings
    if ratings.periods:
        periods = list(dict.fromkeys(ratings.periods.values()))
        sheets["Timetable"] = [["user", *periods]]
        for user in result.users:
            own = {ratings.periods.get(item): ratings.origins.get(item, item) for _, item, *_ in of_users[user]}
            sheets["Timetable"].append([user, *map(own.get, periods)])
    return sheets
