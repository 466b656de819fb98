"""In a sheet with a row for each user, the user is what tells the rows apart: one column, or two together."""

import re
from collections.abc import Iterator
from itertools import combinations

import pandas as pd

from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._apply import row_names
from ilap_torch.data.tables._column import PROSE, Column, Columns, apart, in_sheet_order
from ilap_torch.data.tables._columns import narrowed
from ilap_torch.data.tables._grid import Question
from ilap_torch.data.tables._table import Table

# Below this many rows, a column may well be distinct by chance. No more columns than this are tried in pairs.
_FEW = 10


def could_name_users(column: Column) -> bool:
    is_prose = column.is_named(roles.COMMENTS) or column.length > PROSE
    holds_items = column.kind == "known" and apart(column) < 1
    is_unlike = is_prose or holds_items or column.is_time or column.kind in ("word", "place")
    return column.filled > 0.5 and bool(column.sample) and (bool(roles.PERSON.tier(column.name)) or not is_unlike)


def parts_of_a_name(*pair: Column) -> bool:
    """Say whether both are headed so, or hold single words of one kind."""
    are_words = all(c.length == 1 and c.sample[0][0].isalpha() and c.kind != "mail" for c in pair)
    return all(c.is_named(roles.NAME_PARTS) for c in pair) or (are_words and len({c.kind == "text" for c in pair}) == 1)


def propose_users(table: Table, is_feedback: bool) -> Iterator[Question]:
    """Give the users' columns their role, and say what a user's several rows mean. With none, the rows count from 1."""
    # Forms that hide who answered fill a column with one word.
    pool = narrowed(filter(could_name_users, table.free), lambda column: len(column.vocabulary) > 1)
    may_be_log = table.layout.shape == "wide" and (is_feedback or any(column.is_time for column in table.columns))
    users = table.given("user") or _best_users(table, pool, may_be_log)
    texts = [column for column in pool if column.kind != "number"]
    if table.has_header:
        # With no header it is no form's export, and one word on every row may be half of an id.
        texts = [column for column in texts if len(column.vocabulary) > 1]
    if texts and not users:
        users = texts[:1]
        problem = f"nothing tells the users apart: {len(table.cells):,} rows have {users[0].cells.nunique():,} names."
        yield table.error(problem, table.as_roles("user", *texts[:2]), table.as_roles("ignore", *pool))
    table.roles |= dict.fromkeys(users, "user")
    if not users or table.layout.answers or table.layout.transpose:
        return
    names = row_names(table)
    rows_each = 2 if is_feedback else 3
    if table.layout.shape == "wide" and len(names) >= rows_each * names.nunique():
        table.settle(answers="all")
        table.grid.notes.append("users have several rows, which all count")
        return

    table.settle(answers="last")
    is_shared = names.duplicated(keep=False) & (names != "")
    if is_shared.any():
        yield from _doubt_later_answers(table, names, is_shared)


def _doubt_later_answers(table: Table, names: pd.Series, is_shared: pd.Series) -> Iterator[Question]:
    """One who answers twice differs only in the answers, the time, the row's number and any remark or load."""
    users = table.given("user")
    for column in table.free + table.given("ignore"):
        is_load = table.layout.aside is not None and column.kind == "number" and column.top < 5
        is_serial = column.kind == "number" and apart(column) == 1 and (column.counts_rows or column.place == 0)
        if is_load or is_serial or column.is_time or column.is_named(roles.COMMENTS) or column.length > 3:
            continue
        cells = table.cells[column.place][is_shared].str.lower()
        differs = cells[cells != ""].groupby(names).transform("nunique") > 1
        if differs.any():
            name = table.joined(users)[differs.idxmax()]
            problem = f"{name!r} has rows that differ in {column.shown}. They may be two people, or one's two answers."
            answers = table.as_roles("user", *users, column), {"answers": "apart"}, {"answers": "last"}
            yield table.grid.error(differs.idxmax(), problem, *answers)
            return

    choices = table.given("choice")
    are_resent = is_shared.mean() < 0.5 and any(column.is_time for column in table.columns)
    if len(choices) == 1 and not (table.layout.list_separator or are_resent):
        as_log = {"role": [*table.as_roles("user", *users)["role"], *table.as_roles("item", *choices)["role"]]}
        problem = "a user has several rows. Each may be one wish, or replace the earlier ones."
        yield table.grid.error(is_shared.idxmax(), problem, as_log | {"value": 1}, {"answers": "last"})


def _best_users(table: Table, pool: Columns, may_be_log: bool) -> Columns:
    start = min(column.place for column in table.given("value", "choice") or table.columns)
    pool = sorted(pool, key=lambda column: _unlikeness(column, start))
    headed = [column for column in pool if roles.PERSON.tier(column.name)]
    single = next((c for c in pool if apart(c) > (0.49 if c in headed or c.kind != "number" else 0.9)), None)
    full = in_sheet_order([column for column in pool[:_FEW] if column.filled > 0.9])
    pairs = [pair for pair in combinations(full, 2) if parts_of_a_name(*pair) and single in (None, *pair)]
    for first, last in narrowed(pairs, lambda pair: pair[0].place + 1 == pair[1].place):
        # A last name alone would be a poor id, if the column before it is plainly the first name.
        is_half = (
            single is last and apart(first) < 1 and not roles.PERSON.tier(last.name) and first.place + 1 == last.place
        )
        single_apart = apart(single) if single else 0
        if is_half or apart(first, last) > max(0.7, single_apart):
            return [first, last]
    if headed and may_be_log and single not in headed:
        return headed[:1]
    return [single] if single else []


def _unlikeness(column: Column, start: int) -> tuple[int, ...]:
    """Go by the header, but put last what is a fact such as an age or a class like 7b, or merely numbers the rows."""
    tier = roles.PERSON.tier(column.name)
    is_code = column.kind != "number" and re.fullmatch(r"\d\w\w?", column.sample[0])
    is_fact = bool(is_code) or (column.is_named(roles.PERSONAL) and not column.is_named(roles.NAME_PARTS))
    # In a few rows almost any text is distinct, so names must then come before the answers.
    is_late = not tier and ((len(column.head) < _FEW and column.place > start) or column.filled < 0.9)
    is_count = column.counts_rows and not roles.USER.tier(column.name)
    return is_fact, is_late, is_count, not tier, tier, column.kind == "number"
