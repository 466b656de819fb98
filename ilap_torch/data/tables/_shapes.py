"""Guess a table's shape, and which columns hold its answers. The guesses are tried from the surest evidence down."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from statistics import median_high
from typing import NamedTuple

import numpy as np

from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._column import PROSE, Column, Columns, apart, seldom_repeat, sharing_words
from ilap_torch.data.tables._columns import in_order, named, narrowed
from ilap_torch.data.tables._grid import NoReading, Question
from ilap_torch.data.tables._layout import MOST_ANSWERS
from ilap_torch.data.tables._scales import ranked_share
from ilap_torch.data.tables._table import Table
from ilap_torch.data.tables._titles import bracketed, item_in
from ilap_torch.data.tables._users import could_name_users, parts_of_a_name

PAIR = roles.USER, roles.ITEM, roles.REWARD
_NO_ITEM = roles.COMMENTS, roles.TOTALS, roles.PERSONAL, roles.INCIDENTAL, roles.LOAD, *roles.PERSON.names
_SHAPES = {"shape": "long"}, {"shape": "wide"}, {"shape": "choices"}
_LOG_OR_CHOICES = {"shape": "choices"}, {"shape": "long"}
# Ids are at least so many times as large as ratings, and so is a number that is on another scale.
_FAR = 4


class Guess(NamedTuple):
    shape: str
    roles: dict[Column, str]
    doubts: Sequence[Question] = ()


def guess_shape(table: Table, shape: str | None) -> Guess:
    """Return the first guess of this `shape`, or of any."""
    for name, guess in (
        ("long", _headed_log),
        ("wide", _headed_by_items),
        ("choices", _headed_as_choices),
        ("wide", _in_brackets),
        ("choices", _holding_numbered_items),
        ("long", _log),
        ("choices", _holding_items),
        ("wide", _on_one_scale),
    ):
        found = None
        if shape in (None, name):
            found = guess(table)
        if found:
            return found

    # The first column may be the users, and all the others their answers.
    has_names = table.free and not table.given("user") and (table.has_header or _holds_ids(*table.free))
    rest = [column for column in table.free[bool(has_names) :] if not column.is_named(*_NO_ITEM[:3])]
    if table.given("value", "choice") and shape in ("wide", "choices"):
        return Guess(shape, {})
    if not rest or shape == "long":
        cure = f"Give their roles, or any unusual delimiter with {table.layout.spell('delimiter')}"
        raise NoReading(table.error(f"found no users, items and values. {cure}.").problem)
    if shape:
        doubts = []
    else:
        doubts = [NoReading(table.error("it can be read in several ways.").problem, _SHAPES)]
    are_values = 2 * sum(column.has_values or not column.sample for column in rest) >= len(rest)
    if shape == "wide" or (are_values and not shape):
        return _grid(rest, *doubts)
    return _choices(rest, *doubts)


def _grid(columns: Columns, *doubts: Question) -> Guess:
    return Guess("wide", dict.fromkeys(columns, "value"), doubts)


def _choices(columns: Columns, *doubts: Question) -> Guess:
    return Guess("choices", dict.fromkeys(columns, "choice"), doubts)


def _headed_log(table: Table) -> Guess | None:
    users, items, values = named(table, PAIR)
    if users and items and values and apart(*users) < 1:
        return _log(table)
    return None


class _LogColumns(NamedTuple):
    """These are the columns that may hold a log's `users`, `items` and `values`, with the likeliest first.

    `headed` has those that their headers name, for each of the three. The columns are `in_usual_order` if the first
    three look right. The items `are_recognised` if a header or the known items point to their column.
    """

    users: Columns
    items: Columns
    values: Columns
    headed: Sequence[Columns]
    in_usual_order: bool
    are_recognised: bool

    @property
    def is_placed(self) -> bool:
        """Say whether there is any reason to take the items from their column."""
        return self.in_usual_order or self.are_recognised

    @property
    def users_repeat(self) -> bool:
        return apart(*self.users) < 0.9


def _log(table: Table) -> Guess | None:
    """Guess that the table is a log, with a row for each pair."""
    needs_values = table.layout.value is None and not table.given("bought")
    log = _log_columns(table, PAIR if needs_values else PAIR[:2])
    if not log:
        return None
    found = dict.fromkeys(table.given("user") or log.users[:1], "user") | {log.items[0]: "item"}
    if not needs_values:
        return Guess("long", found)
    if not log.values:
        return _log_without_values(table, log, found)
    if not log.headed[0]:
        found |= dict.fromkeys(log.users, "user")
    found[log.values[0]] = "value"
    return _log_with_values(table, log, found)


def _log_columns(table: Table, wanted: Sequence[roles.Role]) -> _LogColumns | None:
    """Find the columns by their headers, by the known items, or by the usual order."""
    is_stated = table.layout.shape == "long"
    headed = named(table, wanted)
    spare = [column for column in table.free if [column] not in headed]
    holding = [column for column in spare if column.known >= 0.5 and not column.has_values]
    has_no_third = is_stated and len(table.columns) == 2
    needed = PAIR[:2] if has_no_third else wanted
    leading = list(in_order(table, needed, open_ended=True) or [])
    items = headed[1] or holding or leading[1:2]
    if not items or not (is_stated or headed[1] or (len(holding) < 2 and _is_like_items(items[0]))):
        return None
    is_usual = leading[1:2] == items[:1] and in_order(table, wanted) is not None
    if headed[0]:
        users = headed[0]
    elif is_usual:
        users = leading[:1]
    else:
        users = _with_item(spare, items[0])
    if not users:
        return None
    if roles.REWARD not in wanted:
        values = []
    elif headed[2]:
        values = headed[2]
    else:
        able = leading[2:] if is_usual else _of_the_pair(spare, users, items[0])
        values = [column for column in able if not column.is_named(roles.REWARD.never)]
    return _LogColumns(users, items, values, headed, is_usual, are_recognised=bool(headed[1] or holding))


def _log_without_values(table: Table, log: _LogColumns, found: dict[Column, str]) -> Guess | None:
    """Ask what the rows are worth, if the table is a log at all."""
    is_headed = log.headed[0] and log.headed[1] and not log.items[0].known
    if not (table.layout.shape == "long" or (log.users_repeat and log.are_recognised) or is_headed):
        return None
    able = [column for column in table.free if column.has_values and column not in found and [column] not in log.headed]
    answers = [table.as_roles("value", column) for column in able[:MOST_ANSWERS]]
    doubt = table.error("no column holds a value. Each row may be worth the same.", {"value": 1}, *answers)
    return Guess("long", found, [doubt])


def _log_with_values(table: Table, log: _LogColumns, found: dict[Column, str]) -> Guess | None:
    """Take the columns that were `found` as a log, or ask about them, or leave the table to the other guesses."""
    is_stated = table.layout.shape == "long"
    headed = log.headed
    item = log.items[0]
    value = log.values[0]
    repeats = log.users_repeat
    for role, rivals in (("user", headed[0]), ("item", log.items), ("value", log.values)):
        if len(rivals) > 1 and not table.given(role) and log.is_placed and (repeats or is_stated or all(headed)):
            shown = rivals[:MOST_ANSWERS]
            problem = f"{' or '.join(column.shown for column in shown)} could be the {role}."
            return Guess("long", found, [table.error(problem, *(table.as_roles(role, each) for each in shown))])
    if all(headed) or (is_stated and log.in_usual_order):
        return Guess("long", found)
    # Lists of choices, then who made them and a fact such as a year, also stand in a log's usual order.
    if log.users[0].separator and apart(item) > 0.9 and not (is_stated or headed[0] or headed[1] or item.known):
        if table.words.known.ids:
            return None
        doubt = table.error(f"{log.users[0].shown} may hold users, or lists of choices.", *_LOG_OR_CHOICES)
        return Guess("long", found, [doubt])
    is_rated = headed[2] or value.has_values or (repeats and value.could_rate and not value.known)
    if is_rated and could_name_users(log.users[0]) and log.is_placed:
        # A second column of numbers may as well be ratings.
        are_ids = not item.has_values or item.known or np.nanmin(item.sizes) > _FAR * max(value.top, 5)
        is_sure = are_ids or repeats or any(headed[1:]) or not (table.has_header or _may_be_matrix(table))
        return Guess("long", found) if is_sure else None
    are_pairs = repeats and apart(item) < 0.9 < apart(*log.users, item)
    if is_stated or are_pairs:
        return Guess("long", found, [table.error("it is unclear which columns are the user, the item and the value.")])
    return None


def _is_like_items(column: Column) -> bool:
    is_value = column.kind in ("word", "place") or not column.is_whole
    return "" not in column.head and not (is_value or column.separator or column.is_time)


def _may_be_matrix(table: Table) -> bool:
    _, *rest = table.columns
    return len(table.cells) > 1 and max(column.top for column in rest) <= _FAR * max(min(c.top for c in rest), 5)


def _with_item(columns: Columns, item: Column) -> Columns:
    """Return the column, or the two parts of a name, that best tell a log's rows apart along with the item."""
    able = [column for column in columns if column is not item and could_name_users(column)]
    able = narrowed(able, lambda column: roles.PERSON.tier(column.name), lambda column: not column.has_values)
    able = [column for column in able if len(column.vocabulary) > 1 and (apart(item) < 1 or not column.has_values)]
    keys = [[column] for column in able] + [list(pair) for pair in pairwise(able) if parts_of_a_name(*pair)]
    return max(keys, key=lambda key: apart(*key, item), default=[])


def _of_the_pair(columns: Columns, users: Columns, item: Column) -> Columns:
    """Return those that may hold a pair's value, and not a fact about its user or its item."""
    able = [c for c in columns if c not in (*users, item) and c.has_values and not (c.is_time or c.counts_rows)]
    able = [column for column in able if apart(*users, column) > apart(*users)]
    return narrowed(able, lambda column: apart(item, column) > apart(item))


def _may_be_items(table: Table) -> Columns:
    return [c for c in table.free if c.title and c.could_rate and not (c.is_named(*_NO_ITEM) or c.is_time)]


def _headed_by_items(table: Table) -> Guess | None:
    """Headers in one wording go together. One in words of its own, such as "Years of chess", is left out."""
    known = table.words.known
    able = [column for column in table.free if column.could_rate and (column.kind != "known" or column.is_ticked)]
    heads = {column: item_in(column.title, known) for column in able}
    wordings = {column: head[0] for column, head in heads.items() if head}
    wordings |= {column: "" for column in able if " ".join(column.parts[-2:]) in known}
    sizes = Counter(wordings.values())
    most = max(sizes.values(), default=0)
    if not most or (len(wordings) == 1 and not sizes[""] and len(known.ids) > 1):
        return None
    columns = [
        c for c, wording in wordings.items() if sizes[wording] >= min(most, 2) and (sizes[""] < most or not wording)
    ]
    questions = {bracketed(column.title)[0] for column in columns if bracketed(column.title)[1]}
    columns += [column for column in _parts_of_questions(table) if bracketed(column.title)[0] in questions]
    # Items that are no longer offered may complete the users' rankings.
    others = [column for column in _may_be_items(table) if column not in wordings and column.kind == columns[0].kind]
    is_completed = ranked_share(columns + others) > max(ranked_share(columns), 0.6)
    if is_completed:
        columns += others
    return _grid(columns)


def _parts_of_questions(table: Table) -> Columns:
    parts = {column: roles.simplified(bracketed(column.title)[1]) for column in table.free if column.could_rate}
    return [
        c for c, part in parts.items() if bracketed(c.title)[1] and not roles.is_named(part, "|".join(_NO_ITEM[:3]))
    ]


def _in_brackets(table: Table) -> Guess | None:
    """A form heads a grid's columns "question [item]". In a poll, a day may have only one slot."""
    columns = _parts_of_questions(table)
    sizes = Counter(bracketed(column.title)[0] for column in columns)
    grid = [column for column in columns if sizes[bracketed(column.title)[0]] > 1]
    words = {cell for column in grid for cell in column.vocabulary}
    if grid:
        return _grid(grid + [c for c in columns if len(c.parts) > 1 and c.vocabulary & words])
    return None


def _on_one_scale(table: Table) -> Guess | None:
    able = _may_be_items(table)
    has_names = table.given("user") or any(roles.PERSON.tier(c.name) or not c.title for c in table.free if c.sample)
    if able and able[0] is table.free[0] and able[0].has_values and not has_names and _holds_ids(*able):
        del able[0]
    numbers = [column for column in able if column.share("number", "place") >= 0.5]
    texts = [column for column in able if column.sample and not column.has_values and column.kind != "mail"]
    groups = [numbers, [column for column in able if column.kind == "word"], *sharing_words(texts)]
    columns = max(groups, key=len) + [column for column in able if not column.sample]
    fewest = 1 if table.layout.shape else 2
    if len(columns) + len(table.given("value")) < fewest:
        return None

    # Two columns that stand apart are hardly a grid, and numbered ones may hold the numbers of the items chosen.
    places = [column.heading.place for column in columns]
    are_series = places == [*range(1, len(places) + 1)] and len({column.heading.stem for column in columns}) == 1
    are_chosen = (
        are_series
        and columns[0].heading.stem
        and seldom_repeat(columns)
        and all(c.is_whole and c.top > 5 for c in columns)
    )
    if not table.layout.shape and (are_chosen or (len(columns) == 2 and columns[1].place > columns[0].place + 1)):
        return None

    usual_top = median_high([max(column.top, 5) for column in columns] or [5])
    strays = [c for c in columns if c.top > _FAR * usual_top or np.nanmin([*c.sizes, np.inf]) > usual_top < c.top]
    for is_odd in (lambda c: c.asks, lambda c: roles.FACT.search(c.title) or roles.REWARD.tier(c.name)):
        odd = list(filter(is_odd, columns))
        if 2 * len(odd) < len(columns):
            strays += odd
    if 2 < len(columns) < 40 and ranked_share(columns) < 0.6:
        strays += [c for c in columns if c.filled > 0.8 and ranked_share([k for k in columns if k is not c]) > 0.9]
    if not 0 < len(set(strays)) < len(columns):
        return _grid(columns)
    answers = table.as_roles("ignore", *strays), table.as_roles("value", *strays)
    doubt = table.error(f"{strays[0].shown} may be no item, but a fact about the user.", *answers)
    return _grid([column for column in columns if column not in strays], doubt)


def _holds_ids(first: Column, *others: Column) -> bool:
    """Say whether a first column holds ids rather than ratings."""
    is_far = first.top > _FAR * max([1, *(c.top for c in others)]) or (first.counts_rows and len(first.head) > 5)
    return not first.has_values or (apart(first) > 0.9 and first.is_whole and is_far)


def _may_be_choices(table: Table) -> Columns:
    able = [c for c in table.free if not (c.is_named(roles.COMMENTS) or c.is_time or roles.PERSON.tier(c.name))]
    return [column for column in able if column.kind not in ("word", "place", "mail")]


def _headed_as_choices(table: Table) -> Guess | None:
    """Numbered headers leave out any other column, such as last year's club or the reason for a choice."""
    able = [column for column in _may_be_choices(table) if column.known or column.length <= PROSE]
    titled = [column for column in able if column.heading.choice]
    stems = Counter(column.heading.stem for column in titled)
    if len({column.heading.place for column in titled}) < len(titled):
        titled = narrowed(titled, lambda c: c.known or stems[c.heading.stem] > 1 or c.heading.period)
    if not titled:
        return None
    are_numbers = all(column.has_values for column in titled if column.sample)
    if are_numbers and not (table.layout.shape or (titled[0].heading.choice == 2 and seldom_repeat(titled))):
        return None
    if any(column.heading.place == 1 for column in table.columns if column.heading.choice):
        return _choices(titled)
    # The first choice is worded differently.
    before = [column for column in able if column.place == titled[0].place - 1 and not column.has_values]
    return _choices(before + titled) if before else None


def _holding_items(table: Table) -> Guess | None:
    """Choices are known items or lists, or else columns of the same words, of which no user has one twice."""
    able = _may_be_choices(table)
    first = table.columns[0]
    is_alone = able[:1] == [first] and all(first.vocabulary.isdisjoint(column.vocabulary) for column in able[1:])
    if is_alone and apart(first) > 0.5 and not (table.given("user") or first.known):
        del able[0]
    texts = [column for column in able if column.sample and not column.has_values]
    columns = [column for column in texts if column.separator or column.known >= 0.5]
    # One item on each row, beside numbers, is what a sheet with a row for each item has.
    if columns and (columns != table.columns[:1] or sum(column.has_values for column in table.free) < 2):
        return _choices(columns)
    columns = [c for group in sharing_words(texts) if len(group) > 1 and seldom_repeat(group) for c in group]
    if not columns or sum(column.has_values for column in table.free) > max(2, len(columns)):
        return None
    # A few words, each used once by every user, may also be a grid's own words for its ranks.
    are_many = len({cell.lower() for column in columns for cell in column.vocabulary}) > len(columns)
    is_series = len({column.heading.stem for column in columns}) == 1
    has_rows = len(table.cells) + table.has_header > 2
    is_clear = has_rows and (are_many or is_series or all(column.asks for column in columns))
    if is_clear or table.layout.shape:
        return _choices(columns if table.has_header else texts)
    return None


def _holding_numbered_items(table: Table) -> Guess | None:
    """Items that are numbers are known only by their company."""
    first = table.columns[0]
    columns = [c for c in table.free if c is not first and c.has_values and all(map(table.words.match, c.vocabulary))]
    are_chosen = len(columns) > 1 and any(column.known for column in columns) and seldom_repeat(columns)
    if are_chosen and apart(first) > 0.9:
        return _choices(columns)
    return None
