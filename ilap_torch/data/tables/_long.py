"""The layout with a row for each pair."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._column import VALUE_WORDS, Column, apart
from ilap_torch.data.tables._columns import in_order, named, narrowed
from ilap_torch.data.tables._ids import parse_ids
from ilap_torch.data.tables._reading import Entries, Rank, Reading, Verdict
from ilap_torch.data.tables._table import Table
from ilap_torch.data.tables._users import Users, could_name_users, parts_of_a_name

PAIR = roles.USER, roles.ITEM, roles.REWARD
# No role is tried on more columns than this.
_MOST = 8


class _Triple(NamedTuple):
    users: tuple[Column, ...]
    item: Column
    value: Column

    def is_log(self) -> bool:
        """Users and items repeat, together they tell the rows apart, and the value is no fact about one of them."""
        users, item, value = self
        repeat = max(apart(*users), apart(item)) < 1 and apart(*users, item) > 0.9
        return repeat and apart(*users, value) > apart(*users) and apart(item, value) > apart(item)


def readings(table: Table) -> Iterator[Reading]:
    headed, leading = named(table, PAIR), in_order(table, PAIR, open_ended=True)
    ordered = _Triple(tuple(table.given("user")) or leading[:1], *leading[1:]) if leading else None
    usual = ordered if in_order(table, PAIR) else None
    triples = _triples(table, headed, ordered, bool(usual))
    for triple in triples:
        users, item, value = triple
        names = {role for role, each in zip(PAIR, headed, strict=True) if {*users, item, value} & {*each}}
        verdict = _judge(table, triple, names, triple == usual, triple == ordered, len(triples))
        if verdict.doubt or triples[1:]:
            answer = table.as_roles("user", *users) + table.as_roles("item", item) + table.as_roles("value", value)
            verdict = verdict._replace(answer=answer)
        yield Reading("long", Users(users), {item: "item", value: "value"}, partial(_entries, item, value), verdict)


def _judge(table: Table, triple: _Triple, names: set[roles.Role], usual: bool, first: bool, rivals: int) -> Verdict:
    """`names` are the roles that headers name. The `first` columns in turn are `usual` if no others are left."""
    users, item, value = triple
    repeats, text = apart(*users) < 1, not (item.has_values or item.separator)
    if len(names) == 3:
        return Verdict(Rank.HEADED_LOG if repeats else Rank.HEADED, 2 * bool(item.known))
    columns = zip(PAIR, (users[0], item, value), strict=True)
    denied = any(column.is_named(role.never) and role not in names for role, column in columns)
    # A second column of items, or a list of them, is a user's next choice.
    choices = item.heading.choice or item.separator or any(c.known >= 0.5 and c is not item for c in table.free)
    evident = item.known and item.filled > 0.9 and (table.header or text) and not choices
    rated = roles.REWARD in names or (value.has_values and not value.is_named(roles.PERSONAL))
    unlike_items = "" in item.head or item.kind in VALUE_WORDS or (item.has_values and not item.is_whole)
    if denied or not rated or unlike_items or not could_name_users(users[0]):
        rank = Rank.LAST_RESORT
    elif usual:
        likely = text or (table.header and (repeats or names - {roles.USER}))
        rank = Rank.POSSIBLE if not likely else Rank.USUAL if repeats else Rank.LIKELY
    else:
        log = repeats if first else rivals <= 4 and text and triple.is_log() and not item.is_time
        log = log and not roles.PERSON.tier(item.name)
        rank = Rank.POSSIBLE if log or (text and (evident or roles.REWARD in names)) else Rank.LAST_RESORT
    placed = usual or table.given("item") or (triple.is_log() and (evident or names - {roles.REWARD}))
    doubt = "" if placed and not denied else "it is unclear which columns are the user, the item and the value."
    return Verdict(rank, bool(evident) * (1 + repeats), doubt)


def _triples(table: Table, headed: list[list[Column]], ordered: _Triple | None, usual: bool) -> list[_Triple]:
    """`ordered` is the first columns in turn, which is `usual` if no others are left."""
    spare = [column for column in table.free if [column] not in headed]
    users, items, values = (each or spare for each in headed)
    if not table.given("item") and not any(column.known for column in headed[1]):
        # Numbers are known by chance too often to overrule a header, or the usual order where there is none.
        numbers = not (headed[1] or (ordered and usual and (ordered.item.known or not table.header)))
        least = 0.5 if headed[1] else 0
        items = [c for c in spare if c.known > least and (numbers or not c.has_values)] or items
    kept = [ordered] if ordered and ordered.item in items else []
    if kept and usual and (kept[0].value.has_values or headed[2] or not kept[0].value.sample):
        return kept
    users = narrowed(users, could_name_users, lambda column: roles.PERSON.tier(column.name))[:_MOST]
    keys = [(user,) for user in users] + [pair for pair in pairwise(users) if not headed[0] and parts_of_a_name(*pair)]
    values = [column for column in values if headed[2] or (column.sample and column.could_rate)]
    values = narrowed(values, lambda c: c.has_values, lambda c: not (c.counts_rows or c.is_named(roles.REWARD.never)))
    every = product([tuple(users)] if table.given("user") else keys, items[:_MOST], values[:_MOST])
    triples = [_Triple(*each) for each in every if len({*each[0], *each[1:]}) == len(each[0]) + 2]
    if not (headed[0] and headed[2]):
        triples = narrowed(triples, _Triple.is_log, lambda each: not each.item.is_time)
        most = max((apart(*each.users, each.item) for each in triples), default=1)
        triples = narrowed(triples, lambda t: apart(*t.users, t.item) == most, lambda t: not t.users[0].has_values)
    if any(each.is_log() and each.item.known for each in triples):
        kept = [each for each in kept if each.is_log()]
    for each in triples:
        # Columns that part the rows alike, as a name and an address do, are the same users.
        twins = [other.users for other in kept if other[1:] == each[1:]]
        kept += [each] * all(apart(*each.users, *twin) > min(apart(*each.users), apart(*twin)) for twin in twins)
    return kept


def _entries(item: Column, value: Column, table: Table) -> Entries:
    numbers, scale = table.words.numbers(table.grid, table.cells[[value.place]])
    item_ids, items = parse_ids(table.grid, table.cells[item.place], "item", table.words.known)
    rows = np.flatnonzero(~np.isnan(numbers[:, 0]))
    if not len(rows) and table.header and not roles.REWARD.tier(value.name):
        raise table.error(f"there is no value under {value.shown}.")
    rated = rows if len(rows) < len(numbers) else slice(None)
    return Entries(rows, item_ids, items[rated], numbers[rated, 0], value.title, scale)
