"""The layout with a row for each user, whose cells list items from best to worst."""

from collections.abc import Iterator
from functools import partial
from itertools import chain, combinations

import numpy as np
import pandas as pd

from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._column import (
    PROSE,
    VALUE_WORDS,
    Column,
    Columns,
    answer_several,
    apart,
    is_nested,
    seldom_repeat,
    sharing_words,
)
from ilap_torch.data.tables._columns import narrowed
from ilap_torch.data.tables._ids import parse_ids
from ilap_torch.data.tables._periods import by_period
from ilap_torch.data.tables._reading import Entries, Rank, Reading, Verdict, rank_of_words, require_room_for
from ilap_torch.data.tables._scales import RANKED, SCALES
from ilap_torch.data.tables._table import Table
from ilap_torch.data.tables._users import Users, find_users

_UNHEADED = "with no telling header, the cells may be choices or not."


def readings(table: Table) -> Iterator[Reading]:
    found, asked = list(_find(table)), table.words.options.layout or table.roles
    for columns, verdict in found:
        rivals = dict.fromkeys(column for others, _ in found for column in others if column not in columns)
        if found[1:]:
            verdict = verdict._replace(answer=table.as_roles("choice", *columns) + table.as_roles("ignore", *rivals))
        lone = not (columns[1:] or columns[0].separator or asked or verdict.rank == Rank.HEADED)
        for users in find_users(table, columns):
            if lone and users.columns and apart(*users.columns) < 0.9:
                users = users._replace(doubt="a user's rows may be several wishes, or answers that replace each other.")
            if not (users.columns or table.header or asked):
                users = users._replace(doubt="no column names the users, so they may count from 1.")
            own = verdict._replace(rank=Rank.LAST_RESORT) if _like_a_log(table, users) else verdict
            yield Reading("choices", users, dict.fromkeys(columns, "choice"), partial(_entries, columns), own)


def _like_a_log(table: Table, users: Users) -> bool:
    """With no header, that is far more likely if users are in doubt, or repeat beside some numbers."""
    numbers = any(column.has_values for column in table.columns[1:])
    return not table.header and bool(users.doubt or (numbers and apart(table.columns[0]) < 0.9))


def _find(table: Table) -> Iterator[tuple[list[Column], Verdict]]:
    """The columns that hold known items, or else are headed as choices, or else share one vocabulary."""
    given, asked = table.given("choice"), table.words.options.layout
    free = [c for c in table.free if not (c.is_named(roles.COMMENTS, roles.TIMES) or roles.PERSON.tier(c.name))]
    titled = [c for c in free if c.heading.choice and (c.known or c.length <= PROSE) and c.kind not in VALUE_WORDS]
    groups = sharing_words([c for c in free if c.sample and not c.has_values and c.kind != "mail"])
    held = [c for c in free if not c.has_values and (c.known >= 0.5 or (table.words.known.ids and c.separator))]
    numbers = [column for column in free if column.has_values and column.known > 0.9]
    if numbers and not table.header:
        # Items that are small numbers are known only by their company.
        later = free[1:] if apart(table.columns[0]) > 0.5 else []
        numbers = [c for c in later if c.has_values and all(map(table.words.match, c.vocabulary))]
    held = held or numbers * (len(numbers) > 1 and seldom_repeat(numbers))
    if held or given:
        columns = given + _with_their_like(held + given, free, titled, groups if held else [])
        evidence = min(len(held) + any(column.separator for column in held), 2)
        yield columns, Verdict(Rank.HEADED if given or set(titled) & set(columns) else Rank.POSSIBLE, evidence)
    elif titled and any(column.heading.choice and column.heading.place == 1 for column in table.columns):
        if len({column.heading.place for column in titled}) < len(titled):
            # Two columns for one place are for two periods, or one asks for the reason.
            titled = narrowed(titled, lambda c: not c.sample or any(c in group for group in groups if group[1:]))
        numeric = all(column.has_values for column in titled if column.sample)
        sure = titled[0].heading.choice == 2 or (titled[1:] and not numeric)
        if asked or not numeric or seldom_repeat(titled):
            yield titled, Verdict(Rank.HEADED if sure else Rank.POSSIBLE)
    elif found := list(_by_vocabulary(table, free, groups)):
        yield from found
    else:
        first = [] if table.given("user") else table.columns[:1]
        rest = [column for column in free if column not in first and not column.is_named(roles.PERSONAL)]
        asks = [column for column in rest if column.asks and not column.has_values]
        if rest and (asked or asks[1:] or not (table.header or any(column.has_values for column in rest))):
            yield asks if asks[1:] else rest, Verdict(Rank.LAST_RESORT, doubt="" if asked else _UNHEADED)


def _with_their_like(sure: Columns, free: Columns, titled: Columns, groups: list[Columns]) -> Columns:
    """Those of the `free` that go with these by words or header. Numbered choices leave out "last year's"."""
    stems = {column.heading.stem for column in sure if column.heading.place}
    places = {column.heading.place for column in sure}
    alike = {c for group in groups if set(sure) & set(group) for c in group if c.known or apart(c) < 1}
    alike |= {column for column in free if column.heading.stem in stems and not column.sample}
    alike |= {column for column in titled if column.heading.place not in places or column.heading.stem in stems}
    columns = [column for column in free if column in alike or column in sure]
    numbered = any(column in titled and column.heading.place == 1 for column in columns)
    return [column for column in columns if not numbered or column in titled or column.heading.stem in stems]


def _by_vocabulary(table: Table, free: Columns, groups: list[Columns]) -> Iterator[tuple[Columns, Verdict]]:
    # The users may well share their words with a column of friends.
    first, ids = table.columns[0], apart(table.columns[0]) == 1
    groups = [[column for column in group if not (column is first and ids)] for group in groups]
    groups.append([c for c in free if c.has_values and c is not first and all(map(table.words.match, c.vocabulary))])
    found = [group for group in groups if group[1:] and seldom_repeat(group) and not group[0].separator]
    series = [c for c in free if c.heading.place and c.heading.stem and c.kind not in VALUE_WORDS and c.is_whole]
    counted = all(c.heading[:2] == (place, series[0].heading.stem) for place, c in enumerate(series, 1))
    # In a short table, "Club 1" and "Club 2" may share no word. But "Q1" may also be the name.
    named = found and series and apart(series[0]) == 1 and series[0] not in chain(*found)
    if series[1:] and counted and is_nested(series) and seldom_repeat(series) and not named:
        found = [series]
    elif found and table.header is None:
        # In a few rows, the first choices may be nobody's later ones.
        second = table.columns[1]
        unshared = len(table.cells) < 10 and second.kind == found[-1][0].kind and apart(second) < 1
        start = second if ids and (unshared or table.words.options.layout) else found[-1][0]
        found = [[c for c in free if c.place >= start.place and (c.has_values == start.has_values or not c.sample)]]
    found += [[column] for column in free if column.separator]
    for group in found + [list(chain(*found))] * (len(found) > 1):
        # A few words, each used once by every user, may also be a grid's own words for its ranks.
        many = len(table.cells) > 9 and len(set().union(*(column.vocabulary for column in group))) > len(group)
        numbered = group[0].heading.place == 1 or len({column.heading.stem for column in group}) == 1
        clear = many or all(c.separator or c.asks or (numbered and c.heading.place) or not c.title for c in group)
        sure = table.words.options.layout or table.header or len(table.cells) > 2
        rank = Rank.POSSIBLE if group[0].has_values else rank_of_words(table, group, clear)
        yield group, Verdict(rank, doubt="" if sure else _UNHEADED)


def _entries(columns: list[Column], table: Table) -> Entries:
    require_room_for(table, len(columns))
    periods, parts = by_period(table, columns), []
    for period, own in enumerate(periods.values()):
        for place, column in enumerate(own, 1):
            cells = table.cells[column.place].reset_index(drop=True)
            if column.separator:
                cells = cells.map(partial(table.words.split, mark=column.separator)).explode().dropna().astype("str")
            # Beside other choices, the items in one cell tie.
            within = cells.groupby(level=0).cumcount() if column.separator and not own[1:] else 0
            parts.append(pd.DataFrame({"cell": cells, "place": place + within, "period": period}))
    chosen = pd.concat(parts)
    chosen = chosen[~chosen["cell"].str.lower().isin(table.words.gaps)]
    rows, places, codes = (each.to_numpy(np.int64) for each in (chosen.index, chosen["place"], chosen["period"]))
    item_ids, items = parse_ids(table.grid, chosen["cell"].set_axis(table.cells.index[rows]), "item", table.words.known)
    best = np.unique((rows * len(periods) + codes) * len(item_ids) + items, return_index=True)[1]
    if len(best) < len(rows):
        line = table.cells.index[np.delete(rows, best).min()]
        table.grid.notes.append(f"skipped {len(rows) - len(best)} repeated choices, first at line {line}")
    ticks = len(periods) == len(columns) and all(c.separator for c in columns) and _are_ticks(table, columns)
    several = len(periods) > 1 and table.words.options.periods != "no" and answer_several(list(periods.values()))
    within = pd.Categorical.from_codes(codes[best], list(periods)) if several else None
    numbers = np.ones(len(best)) if ticks else places[best].astype(np.float64)
    return Entries(rows[best], item_ids, items[best], numbers, "", "numbers" if ticks else "ranks", within)


def _are_ticks(table: Table, columns: list[Column]) -> bool:
    """Ticked boxes come in the form's own order, so no two users list a pair differently."""
    lists = [table.words.split(cell, column.separator or "") for column in columns for cell in column.sample]
    pairs, scale = {pair for each in lists for pair in combinations(each, 2)}, table.words.options.scale
    if not (scale or RANKED.search(columns[0].title) or any(pair[::-1] in pairs for pair in pairs)):
        raise table.error(f"the lists under {columns[0].shown} may be in order, or be ticks that count alike.", *SCALES)
    return scale == "numbers"
