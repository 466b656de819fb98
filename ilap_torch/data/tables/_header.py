"""Propose which rows of a grid are the header and the data. A row is a heading if it is unlike those below it."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile

import numpy as np
import pandas as pd

from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._grid import HEAD_ROWS, LIST, Grid, text_of
from ilap_torch.data.tables._layout import Answer, Layout
from ilap_torch.data.tables._numbers import looks_numeric, roughly
from ilap_torch.data.tables._table import Table
from ilap_torch.data.tables._titles import answers_to, item_in
from ilap_torch.data.tables._words import UNLIMITED, Words

Row = list[str]
_RULE = re.compile(r":?-{3,}:?|:-+:?|-+:")
_UNIT = re.compile(
    r"[(\[].*[)\]]|\d+ ?(-|\u2013|to|\.\.) ?\d+|[-%#$€£]|id|name|text|str(ing)?|token|int(eger)?|float|number|count"
    r"|(star|point|seat|place|person|year|unit|item)s?|people|usd|eur|gbp|[ck]?m|k?g|min",
    re.IGNORECASE,
)
# Nobody adds up a longer table by hand.
_MOST_SUMMED = 10_000
# A row with one of these for its number is data, whether or not it can be read.
_NO_NUMBER = "none", *UNLIMITED


def find_table(grid: Grid, words: Words, layout: Layout, wanted: Sequence[roles.Role]) -> Table:
    """Return the table, with its rows in its layout. `wanted` are the roles that a header may name, an id's first."""
    rows = grid.head
    numbers = grid.row_numbers
    fields: Answer = {"header_rows": "none"}
    first = 1
    if layout.header_rows is not None:
        fields = {}
        first = int(min(max((last + 1 for _, last in layout.row_ranges("header_rows")), default=1), 2**40))
    elif grid.names is None and rows:
        header, end = _heading(rows, words, layout, wanted)
        # Rows that the user calls data are no header.
        start = np.inf
        if layout.data_rows not in (None, "none"):
            start = layout.row_ranges("data_rows")[0][0]
        header = [place for place in header if numbers[place] < start]
        first = numbers[end - 1] + 1 if end else 1
        if header:
            fields["header_rows"] = "-".join(map(str, sorted({numbers[header[0]], numbers[header[-1]]})))
        if len(header) == 1 and layout.row_names is None and _is_one_short(rows[header[0]], rows[end:], words):
            fields["row_names"] = "yes"
    if layout.data_rows is None:
        totals = _count_totals(grid, grid.cells[numbers >= first], of_ratings=len(wanted) > 2)
        last_row = numbers[-totals] - 1 if totals else ""
        fields["data_rows"] = f"{first}-{last_row}"
    return Table.of(grid, words, layout.following(fields))


def _heading(rows: list[Row], words: Words, layout: Layout, wanted: Sequence[roles.Role]) -> tuple[list[int], int]:
    """Return the places of the header's rows, and that of the first row of data."""
    widths = [sum(map(bool, row)) for row in rows]
    top = range(min(len(rows), HEAD_ROWS))
    first = next((place for place in top if not _is_title(rows[place], max(widths), layout)), 0)
    # A header spans the table, so short rows above it are titles.
    spanning = next((place for place in top[first:] if 2 * widths[place] > max(widths) + (max(widths) > 2)), first)
    start = next((k for k in (spanning, first) if _is_header(rows[k], rows[k + 1 :], words, layout, wanted)), None)
    named = next((place for place in top[first:] if _names_all(rows[place], layout, wanted)), None)
    # One role, or one of the user's names, may as well be in the second row of a header.
    is_partial = layout.role or layout.columns or len(wanted) == 1
    if named is not None and not (is_partial and start is not None and named < start + 2):
        start = named
    if start is None:
        return [], first

    def items_in(place: int) -> int:
        return sum(bool(item_in(cell, words.known)) for cell in rows[place])

    header = [start]
    if start > first and start != named and _stacked(rows[start - 1], rows[start]):
        header.insert(0, start - 1)
    end = start + 1
    while end < len(rows) and _is_more_header(rows[start], rows[end], rows[end + 1 :], words):
        if header[-1] == end - 1 and _stacked(rows[end - 1], rows[end]):
            header.append(end)
        elif items_in(end) > max(map(items_in, header)):
            header = [end]
        end += 1
    return header, end


def _is_title(row: Row, width: int, layout: Layout) -> bool:
    cells = list(filter(None, row))
    # In a sparse matrix, a row of one number is data.
    alone = len(cells) == 1 < width and not (layout.shape == "wide" and looks_numeric(cells[0]))
    return alone or (cells[0].startswith("#") and not any(map(looks_numeric, cells)))


def _names_all(row: Row, layout: Layout, wanted: Sequence[roles.Role]) -> bool:
    """Say whether it has every name that the user gave, or else one for each role."""
    given = *layout.column_list(), *(name for name, _ in layout.roles())
    names = [name for name in given if not re.fullmatch(r"(column )?\d+|[A-Z:]{1,7}", name)]
    if names:
        return all(any(answers_to(cell, name) for cell in row) for name in names)
    found = [{cell for cell in set(row) if role.tier(roles.simplified(cell))} for role in wanted]
    numbered = len(wanted) < 3 and any(map(looks_numeric, row))
    return all(found) and len(set().union(*found)) >= len(wanted) and not numbered


def _votes(row: Row, below: list[Row], words: Words) -> tuple[float, Counter[str]]:
    """Return how many cells are like those below them, numbers aside, and the kinds of cells that the others head."""
    below = [each for each in below if each != row]
    seen = {part.lower() for each in below for cell in each for part in LIST.split(cell)}
    alike = 0.0
    over = Counter[str]()
    for column, cell in enumerate(row):
        kind = words.kind(cell)
        under = Counter(words.kind(each[column]) for each in below)
        del under["gap"]
        usual = max(under, key=under.__getitem__, default="gap")
        if cell.lower() in _NO_NUMBER or kind in ("gap", "number"):
            alike += cell.lower() in _NO_NUMBER
        elif usual != "number" and not seen.isdisjoint(LIST.split(cell.lower())):
            alike += 1
        elif (kind in under and kind != "text") or {kind, usual} == {"known", "list"}:
            # Another table's header may be among the known ids.
            alike += 0.9
        elif usual not in ("gap", "text") or (usual == "text" and kind in ("known", "place")):
            over[usual] += 1
        else:
            alike += (kind == "word" and usual == "gap") or (kind in ("time", "mail") and not below)
    return alike, over


def _is_header(row: Row, below: list[Row], words: Words, layout: Layout, wanted: Sequence[roles.Role]) -> bool:
    alike, over = _votes(row, below, words)
    ids = roles.PERSON if wanted[2:] else wanted[0]
    named = any(len(name) > 1 and ids.tier(name) for name in map(roles.simplified, row))
    numbers = {column: cell for column, cell in enumerate(row) if looks_numeric(cell)}
    if over.total() + named / 2 > alike + len(numbers):
        return True
    if not numbers:
        # In a table of text alone, nothing may show but that the first row's cells never come again.
        kinds = [{*map(words.kind, each)} & {"number", "known", "list"} for each in below]
        typed = 2 * sum(map(bool, kinds)) >= len(below)
        if len(row) <= 1 or alike:
            return False
        if below:
            return not typed
        return not layout.shape
    # Items may be numbers. They are then whole and distinct, stand over every column, and are unlike the ratings.
    titles = [int(cell) for cell in numbers.values() if cell.isdecimal() and len(cell) < 20]
    first = min(column for each in (row, *below) for column, cell in enumerate(each) if cell)
    is_covered = all(row[column] for each in below for column, cell in enumerate(each) if cell and column > first)
    if not (is_covered and first not in numbers and len(set(titles)) == len(numbers)):
        return False
    are_counted = len(titles) > 1 and titles == [*range(titles[0], titles[0] + len(titles))] and titles[0] < 2
    under = [roughly(each[column]) for each in below for column in numbers if looks_numeric(each[column])]
    are_far = len(titles) > 1 and min(titles) > 4 * max([1, *under])
    if named or not row[first]:
        return are_counted or (len(wanted) > 2 and len(titles) > 1)
    return len(wanted) > 2 and (are_far or (are_counted and len(titles) > 2 and not set(titles) & set(under)))


def _is_more_header(header: Row, row: Row, below: list[Row], words: Words) -> bool:
    """Say whether a row under the header is a rule, units, seats, the questions in full, or the parts of a question."""
    cells = list(filter(None, row))
    alike, over = _votes(row, below, words)
    questions = below and cells[1:] and all(cell[-1] in "?\uff1f}" for cell in cells)
    if questions or all(map(_RULE.fullmatch, cells)) or {*cells} == {"-"}:
        return True
    if roles.is_named(roles.simplified(cells[0]), "capacity|seats|places") and all(map(looks_numeric, cells[1:])):
        return len(cells) > 2
    # A form labels its boxes under a question, and leaves out the columns that every answer fills.
    numbers = set(filter(looks_numeric, cells))
    has_answers = numbers and numbers <= {cell for each in below for cell in each}
    if _stacked(header, row) and header[0] and not row[0] and below and all(each[0] for each in below):
        return not has_answers
    if alike or not below or numbers:
        return False
    unnamed = not row[min(column for column, title in enumerate(header) if title)]
    units = over["number"] and (unnamed or all(map(_UNIT.fullmatch, cells)))
    worded = len(set(cells)) == len(cells) and (over["time"] or over["number"] > 1)
    asks = 2 * sum(cell[-1] in "?\uff1f:" for cell in cells) > len(cells)
    return bool(units or worded or asks or _stacked(header, row))


def _stacked(top: Row, low: Row) -> bool:
    """Say whether the upper row has gaps as merged cells leave them, and is more than a title."""
    pairs = [(bool(above), bool(below)) for above, below in zip(top, low, strict=True) if above or below]
    tops = [above for above, _ in pairs]
    is_woven = (True, False) in pairs or tops != sorted(tops, reverse=True)
    return sum(tops) > 1 and (False, True) in pairs[1:] and is_woven


def _is_one_short(header: Row, below: list[Row], words: Words) -> bool:
    """R gives the column of row names no title, so that every other title stands one place too early."""
    if header[-1] or not (below[1:] and all(header[:-1]) and all(row[-1] for row in below)):
        return False
    ids = [row[0] for row in below]
    kinds = {words.kind(cell) for row in below for cell in row[1:]} - {"gap"}
    name = roles.simplified(header[0])
    are_counted = ids == [str(number + 1) for number in range(len(ids))] and not looks_numeric(below[0][1])
    are_alike = len(kinds) == 1 and len(header) > 2 and not (roles.PERSON.tier(name) or roles.ITEM_KEY.tier(name))
    return are_counted or (len(set(ids)) == len(ids) and (are_alike or bool(item_in(header[0], words.known))))


def _count_totals(grid: Grid, cells: pd.DataFrame, of_ratings: bool) -> int:
    """Count the closing rows that are named as totals and look so. Several sums show in any language."""
    last = text_of(cells.tail(min(3, max(len(cells) - 1, 0))))[::-1]
    if of_ratings:
        names = f"{roles.TOTALS}|count|capacity|seats|places"
    else:
        names = roles.TOTALS
    labels = [next((cell for cell in row if cell and not looks_numeric(cell)), "") for row in last]
    named = len(list(takewhile(lambda label: roles.is_named(roles.simplified(label), names), labels)))
    body = cells.iloc[: -max(named, 1)]
    for count, row in enumerate(last[: max(named, 1)]):
        sums = {place: roughly(cell) for place, cell in zip(cells, row, strict=True) if looks_numeric(cell)}
        add_up = (_adds_up(body[place], total) for place, total in sums.items())
        if named:
            tallies = sum(bool(re.fullmatch(r"[\d.,:/% ]+", cell)) for cell in row)
            is_total = (of_ratings and (tallies > 1 or (tallies and sum(map(bool, row)) < 3))) or any(add_up)
        else:
            are_several = len(sums) > 1 and 2 < len(body) < max(sums.values())
            is_total = are_several and bool(labels[0]) and all(add_up)
        if not is_total:
            if named:
                grid.notes.append(f"kept line {cells.index[-1 - count]}, which is named like a total")
            return count
    return min(max(named, 1), len(last))


def _adds_up(cells: pd.Series, total: float) -> bool:
    return 1 < len(cells) < _MOST_SUMMED and bool(np.isclose(total, cells.map(roughly).sum(min_count=1)))
