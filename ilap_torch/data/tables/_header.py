"""Find the table in a grid. A row is a heading if its cells are unlike those below them."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile

import numpy as np
import pandas as pd

from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._numbers import looks_numeric, roughly
from ilap_torch.data.tables._options import HEAD_ROWS, LIST, Grid
from ilap_torch.data.tables._scales import Words
from ilap_torch.data.tables._table import Table
from ilap_torch.data.tables._titles import answers_to, item_in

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
_NO_NUMBER = frozenset({"none", "inf", "infinity", "unlimited", "\u221e"})


def find_table(grid: Grid, words: Words, wanted: Sequence[roles.Role]) -> Table:
    """`wanted` are the roles that a header may name. The first is an id."""
    table = Table(grid, words, grid.names, 1, grid.cells)
    if grid.names is None and not grid.cells.empty:
        start, end, table.header = _heading(grid.head, words, wanted)
        table.line, rows = grid.cells.index[start], np.arange(len(grid.cells))
        table.skip(rows < start, "the title")
        table.skip(rows[start:] < end, "the header")
        for row in grid.head[start:end]:
            named = max(range(len(row)), key=lambda column: bool(row[column]))
            again = (table.cells[named] == row[named]).to_numpy(bool, copy=True)
            again[again] = (table.cells[again] == row).all(axis=1)
            table.skip(again, "the header again")
    _skip_totals(table, of_ratings=len(wanted) > 2)
    return table


def _heading(rows: list[Row], words: Words, wanted: Sequence[roles.Role]) -> tuple[int, int, Row | None]:
    """Where the rows of the header start and end, and each column's title."""
    widths, top = [sum(map(bool, row)) for row in rows], range(min(len(rows), HEAD_ROWS))
    first = next((place for place in top if not _is_title(rows[place], max(widths), words)), 0)
    # A header spans the table, so short rows above it are titles.
    spanning = next((place for place in top[first:] if 2 * widths[place] > max(widths) + (max(widths) > 2)), first)
    start = next((k for k in (spanning, first) if _is_header(rows[k], rows[k + 1 :], words, wanted)), None)
    named = next((place for place in top[first:] if _names_all(rows[place], words, wanted)), None)
    # One role, or one of the user's names, may as well be in the second row of a header.
    partly = words.options.roles() or words.options.column_list() or not wanted[1:]
    if named is not None and not (partly and start is not None and named < start + 2):
        start = named
    if start is None:
        return first, first, None
    header, end = rows[start], start + 1
    if start > first and start != named and _stacked(rows[start - 1], header):
        start, header = start - 1, _merged(rows[start - 1], header)
    while end < len(rows) and _is_more_header(header, rows[end], rows[end + 1 :], words):
        titles = _merged(header, rows[end]) if _stacked(header, rows[end]) else header
        header = max(titles, rows[end], key=lambda row: sum(bool(item_in(cell, words.known)) for cell in row))
        end += 1
    return start, end, ["", *header[:-1]] if _is_one_short(header, rows[end:], words) else header


def _is_title(row: Row, width: int, words: Words) -> bool:
    cells = list(filter(None, row))
    # In a sparse matrix, a row of one number is data.
    alone = len(cells) == 1 < width and not (words.options.layout == "wide" and looks_numeric(cells[0]))
    return alone or (cells[0].startswith("#") and not any(map(looks_numeric, cells)))


def _names_all(row: Row, words: Words, wanted: Sequence[roles.Role]) -> bool:
    """Whether it has every name that the user gave, or else one for each role."""
    given = *words.options.column_list(), *words.options.roles()
    if names := [name for name in given if not name.removeprefix("column ").isdigit()]:
        return all(any(answers_to(cell, name) for cell in row) for name in names)
    found = [{cell for cell in set(row) if role.tier(roles.simplified(cell))} for role in wanted]
    numbered = len(wanted) < 3 and any(map(looks_numeric, row))
    return all(found) and len(set().union(*found)) >= len(wanted) and not numbered


def _votes(row: Row, below: list[Row], words: Words) -> tuple[float, Counter[str]]:
    """How many cells are like those below them, leaving numbers aside; and the kinds of cells that the others head."""
    below = [each for each in below if each != row]
    seen = {part.lower() for each in below for cell in each for part in LIST.split(cell)}
    alike, over = 0.0, Counter[str]()
    for column, cell in enumerate(row):
        kind, under = words.kind(cell), Counter(words.kind(each[column]) for each in below)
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


def _is_header(row: Row, below: list[Row], words: Words, wanted: Sequence[roles.Role]) -> bool:
    alike, over = _votes(row, below, words)
    ids = roles.PERSON if wanted[2:] else wanted[0]
    named = any(len(name := roles.simplified(cell)) > 1 and ids.tier(name) for cell in row)
    numbers = {column: cell for column, cell in enumerate(row) if looks_numeric(cell)}
    if over.total() + named / 2 > alike + len(numbers):
        return True
    if not numbers:
        # In a table of text alone, nothing may show but that the first row's cells never come again.
        kinds = [{*map(words.kind, each)} & {"number", "known", "list"} for each in below]
        typed = 2 * sum(map(bool, kinds)) >= len(below)
        return len(row) > 1 and (not (typed or alike) if below else not (alike or words.options.layout))
    # Items may be numbers. They are then whole and distinct, over every column, and something else shows a header.
    first = min(column for each in (row, *below) for column, cell in enumerate(each) if cell)
    covered = all(row[column] for each in below for column, cell in enumerate(each) if cell and column > first)
    titles = [int(cell) for cell in numbers.values() if cell.isdecimal() and len(cell) < 20]
    if not (below and covered and first not in numbers and len(set(titles)) == len(numbers)):
        return not below and titles[:3] == [1, 2, 3]
    corner = not row[first] and all(each[first] for each in below)
    if not wanted[2:] or not (titles[1:] or first + 1 in numbers):
        counted = titles == [*range(titles[0], titles[0] + len(titles))] and titles[0] < min(len(titles), 2)
        return counted and (named or corner)
    under = [each[column] for each in below for column in numbers if looks_numeric(each[column])]
    far = (max if words.options.layout else min)(titles) > 4 * max([1, *(abs(roughly(cell)) for cell in under)])
    whole = {cell for cell in under if cell.isdecimal()}
    far = far or (titles[:3] == [1, 2, 3] and 2 * len(whole) < len(titles) and bool(below[3:] or not whole))
    known = all(map(words.match, numbers.values())) and 2 * sum(cell in words.known for cell in under) < len(under)
    # Text over numbers may be a typo in a row of ratings, unless it is over the ids.
    typo = words.kind(row[first]) in {words.kind(each[first]) for each in below} and {*under} & {*numbers.values()}
    return over.total() * (not typo) + named + corner + (len(titles) > 1 and (far or known)) > alike


def _is_more_header(header: Row, row: Row, below: list[Row], words: Words) -> bool:
    """Whether a row under the header is a rule, units, seats, the questions in full, or the parts of a question."""
    cells, (alike, over) = list(filter(None, row)), _votes(row, below, words)
    questions = below and cells[1:] and all(cell[-1] in "?\uff1f}" for cell in cells)
    if questions or all(map(_RULE.fullmatch, cells)) or {*cells} == {"-"}:
        return True
    if roles.is_named(roles.simplified(cells[0]), "capacity|seats|places") and all(map(looks_numeric, cells[1:])):
        return len(cells) > 2
    if alike or not below or any(map(looks_numeric, cells)):
        return False
    unnamed = not row[min(column for column, title in enumerate(header) if title)]
    units = over["number"] and (unnamed or all(map(_UNIT.fullmatch, cells)))
    worded = len(set(cells)) == len(cells) and (over["time"] or over["number"] > 1)
    asks = 2 * sum(cell[-1] in "?\uff1f:" for cell in cells) > len(cells)
    return bool(units or worded or asks or _stacked(header, row))


def _stacked(top: Row, low: Row) -> bool:
    """Whether the upper row has gaps as merged cells leave them, and is more than a title."""
    pairs = [(bool(above), bool(below)) for above, below in zip(top, low, strict=True) if above or below]
    woven = (True, False) in pairs or not pairs[0][0] or pairs[-1][0]
    return sum(map(bool, top)) > 1 and (False, True) in pairs[1:] and woven


def _merged(top: Row, low: Row) -> Row:
    """As a form writes it: "question [part]"."""
    cells = zip(top, pd.Series([cell or None for cell in top], dtype="str").ffill().fillna(""), low, strict=True)
    return [f"{question} [{part}]" if question and part else part or own for own, question, part in cells]


def _is_one_short(header: Row, below: list[Row], words: Words) -> bool:
    """R gives the column of row names no title, so that every other title stands one place too early."""
    if header[-1] or not (below[1:] and all(header[:-1]) and all(row[-1] for row in below)):
        return False
    ids, kinds = [row[0] for row in below], {words.kind(cell) for row in below for cell in row[1:]} - {"gap"}
    counted = ids == [str(number + 1) for number in range(len(ids))]
    if any(items := [item_in(title, words.known) for title in header]) and not counted:
        return bool(items[0]) and len(set(ids)) == len(ids)
    named = roles.PERSON.tier(name := roles.simplified(header[0])) or roles.ITEM_KEY.tier(name)
    if counted and not (named and looks_numeric(below[0][1])):
        return True
    return len(set(ids)) == len(ids) and len(kinds) == 1 and not named and len(header) > 2


def _skip_totals(table: Table, of_ratings: bool) -> None:
    """Closing rows that are named so, and add up or are no pair's. In any language, sums of several columns show."""
    last = table.cells.tail(min(3, len(table.cells) - 1)).to_numpy().tolist()[::-1] if len(table.cells) else []
    names = f"{roles.TOTALS}|count|capacity|seats|places" if of_ratings else roles.TOTALS
    labels = [next(filter(None, row)) for row in last]
    count = len(list(takewhile(lambda label: roles.is_named(roles.simplified(label), names), labels)))
    body = table.cells.iloc[: -max(count, 1)]
    for row, line in zip(last[: max(count, 1)], table.cells.index[::-1], strict=False):
        sums = {column: roughly(cell) for column, cell in enumerate(row) if looks_numeric(cell)}
        adding = (_adds_up(body[column], total, mean=count > 0) for column, total in sums.items())
        if count and sums:
            total = (of_ratings and (len(sums) > 1 or sum(map(bool, row)) < 3)) or any(adding)
            table.grid.notes += [f"kept line {line}, which is named like a total but does not add up"] * (not total)
        else:
            several = len(sums) > 1 and 2 < len(body) < min(max(sums.values()), _MOST_SUMMED)
            total = several and not looks_numeric(labels[0]) and all(adding)
        if total:
            table.skip(table.cells.index == line, "the total")


def _adds_up(cells: pd.Series, total: float, mean: bool) -> bool:
    counts = cells.value_counts()
    numbers = np.repeat([*map(roughly, counts.index)], counts.to_numpy())
    if len(cells) < 2 or np.isnan(numbers).all():
        return False
    return bool(np.isclose(total, np.nansum(numbers)) or (mean and np.isclose(total, np.nanmean(numbers), 0.02)))
