"""In a sheet with a row for each user, the user is what tells the rows apart: one column, or two together."""

import re
from collections.abc import Callable, Collection, Sequence
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._column import PROSE, VALUE_WORDS, Column, apart
from ilap_torch.data.tables._columns import narrowed
from ilap_torch.data.tables._ids import canonical_cells
from ilap_torch.data.tables._table import Table

# No more columns than this are tried in pairs.
_MOST = 12
# Below this many rows, a column may well be distinct by chance.
_FEW = 10


class Users(NamedTuple):
    """The `columns` that name the users, or none if rows count. A `doubt` needs the roles in this `answer`."""

    columns: tuple[Column, ...]
    doubt: str = ""
    answer: Sequence[str] = ()


def could_name_users(column: Column) -> bool:
    prose = column.is_named(roles.COMMENTS) or column.length > PROSE
    items = column.kind == "known" and apart(column) < 1
    unlike = prose or items or column.is_time or column.kind in VALUE_WORDS
    return column.filled > 0.5 and bool(column.sample) and bool(roles.PERSON.tier(column.name) or not unlike)


def parts_of_a_name(*pair: Column) -> bool:
    """Whether both are headed so, or hold single words of one kind."""
    words = all(c.length == 1 and c.sample[0][0].isalpha() and c.kind != "mail" for c in pair)
    return all(c.is_named(roles.NAME_PARTS) for c in pair) or (words and len({c.kind == "text" for c in pair}) == 1)


def find_users(table: Table, answers: Collection[Column], log: bool = False) -> list[Users]:
    """A few repeats are people who answered twice. In a `log`, a column headed as the user's repeats at will."""
    if given := table.given("user"):
        return [Users(tuple(given))]
    pool = [column for column in table.free if column not in answers and could_name_users(column)]
    # Forms that hide who answered fill a column with one word, or number the answers.
    pool = narrowed(pool, lambda column: len(column.vocabulary) > 1)
    if any(column.filled > 0.9 and column.kind != "number" for column in pool):
        pool = [column for column in pool if column.filled > 0.9 or roles.PERSON.tier(column.name)]
    twice = any(column.kind == "mail" and 0.5 < apart(column) < 1 for column in pool)
    # In a few rows almost any text is distinct, so names must then come before the answers.
    early = [c for c in pool if len(c.head) >= _FEW or all(c.place < answer.place for answer in answers)]
    names = any(column.kind != "number" and apart(column) == 1 and not _is_fact(column) for column in early)
    pool = sorted((c for c in pool if not (twice and c.counts_rows)), key=partial(_preference, names=names))
    headed = [column for column in pool if roles.PERSON.tier(column.name)]
    texts = [column for column in pool if column.kind != "number" or column in headed]
    single = next((c for c in pool if apart(c) > (0.49 if c in headed else 0.5 if c in texts else 0.9)), None)
    if name := _split_name(pool, single):
        return [_option(table, name)]
    if log and headed and single not in headed:
        return [_option(table, headed[:1])]
    if single:
        # A namesake differs in another column. One who answers twice only gets another number and time.
        others = [c for c in pool if c.filled > 0.9 and apart(single, c) > apart(single)]
        others = [c for c in others if c in texts or apart(c) == 1]
        numbering = table.columns[0] if single not in headed and table.columns[0].title else None
        others = [column for column in others if column is numbering or not column.counts_rows]
        if not others or single.kind in ("mail", "number"):
            return [_option(table, [single])]
        doubt = f"rows with the same {single.shown} differ in {others[0].shown}, so they may be one user or several."
        keys = [each for each in ([single], [single, others[0]], others[:1]) if apart(*each) > 0.49]
        return [_option(table, each, doubt) for each in keys]
    if not (first := next((column for column in texts if len(column.vocabulary) > 1), None)):
        return [Users(())]
    doubt = f"nothing tells the users apart: {len(table.cells):,} rows have {first.cells.nunique():,} of {first.shown}."
    keys = [list(pair) for pair in combinations(pool[:_MOST], 2) if apart(*pair) > 0.9][:2]
    if keys and apart(*keys[0]) == 1 and not headed:
        return [_option(table, keys[0])]
    keys += [[column] for column in headed[:1]]
    return [*(_option(table, each, doubt) for each in keys), Users((), doubt, table.as_roles("ignore", *pool))]


def _preference(column: Column, names: bool) -> tuple[int, bool]:
    """By header. Then any distinct `names` before an index or a class, which in a short table may be as distinct."""
    short = (len(column.head) < _FEW or not column.title) and (names or bool(column.place and column.title))
    later = _is_fact(column) or (short and column.kind == "number")
    return roles.PERSON.tier(column.name) or len(roles.PERSON.names) + 1, later


def _is_fact(column: Column) -> bool:
    """Such as an age, or a class like 7b."""
    code = column.kind != "number" and re.fullmatch(r"\d\w\w?", column.sample[0])
    return bool(code) or (column.is_named(roles.PERSONAL) and not column.is_named(roles.NAME_PARTS))


def _split_name(pool: list[Column], single: Column | None) -> Sequence[Column]:
    """Two columns that are parts of a name, if that tells more rows apart than the best `single` one does."""

    def helps(pair: Sequence[Column]) -> bool:
        # A last name alone would be a poor id, if the column before it is plainly the first name.
        unnamed = single and not roles.PERSON.tier(single.name) and pair[0].place + 1 == single.place
        halves = (unnamed or all(column.is_named(roles.NAME_PARTS) for column in pair)) and apart(pair[0]) < 1
        return apart(*pair) > 0.7 and (not single or (single in pair and (halves or apart(*pair) > apart(single))))

    full = [column for column in pool[:_MOST] if column.filled > 0.9]
    pairs = [pair for pair in combinations(full, 2) if parts_of_a_name(*pair) and (not single or single in pair)]
    pairs = narrowed(pairs, lambda pair: abs(pair[0].place - pair[1].place) == 1)
    return max(filter(helps, pairs), key=lambda pair: apart(*pair), default=())


def _option(table: Table, columns: Sequence[Column], doubt: str = "") -> Users:
    columns = sorted(columns, key=table.columns.index)
    return Users(tuple(columns), doubt, table.as_roles("user", *columns) * bool(doubt))


def keep_later_answers(table: Table, times: Callable[[], np.ndarray | None], most: float) -> None:
    """Leave one row for each user, unless they have the `most` on average or more: such a sheet is a log."""
    places = [column.place for column in table.given("user", "value", "choice")]
    table.skip((table.cells[places] == "").all(axis=1), "rows with no user or answer")
    typed = table.joined(table.given("user"))
    # A full name or an address is typed afresh each time.
    who = canonical_cells(typed)
    who = who.mask(who.str.contains("[@ ]"), who.str.lower().str.replace(" +", " ", regex=True))
    if len(who) >= most * who.nunique() > 0:
        table.grid.notes.append("users have several rows, which all count")
    elif not who.is_unique:
        order = np.arange(len(who)) if (when := times()) is None else np.argsort(when, kind="stable")
        earlier = who.iloc[order].duplicated(keep="last").to_numpy()[np.argsort(order)] & (who != "").to_numpy()
        table.grid.notes += [f"the later answer stands, as for {name!r}" for name in typed[earlier].iloc[:1]]
        table.skip(earlier, "rows that a later answer replaces")
