"""Tables of ratings, in any layout and on any scale: the candidate readings, and the one that the evidence leaves."""

from collections.abc import Collection, Mapping
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import pandas as pd

from ilap_torch.core.errors import InputError
from ilap_torch.data.tables import _choices, _long, _propensities, _purchases, _roles, _wide
from ilap_torch.data.tables._column import apart
from ilap_torch.data.tables._header import find_table
from ilap_torch.data.tables._ids import Known, parse_ids
from ilap_torch.data.tables._options import DEFAULTS, Grid, NoReading, ReadOptions
from ilap_torch.data.tables._periods import split_items
from ilap_torch.data.tables._read import File, Parsed, opened
from ilap_torch.data.tables._reading import Rank, Reading
from ilap_torch.data.tables._scales import SMALL_SCALE, Words, detect_scale, worth_of_ranks
from ilap_torch.data.tables._table import BESIDE, Account, Table
from ilap_torch.data.tables._times import find_times
from ilap_torch.data.tables._users import keep_later_answers

_ROLES = {"long": ("user", "item", "value"), "wide": ("user", "value"), "choices": ("user", "choice")}


class Ratings(NamedTuple):
    """The distinct ids, and for each rating [K] the index of its user and its item, its reward and perhaps its time.

    An id may have no rating yet. `named` is whether a header or an option said which ids are the users.
    `periods` has each item's, if users get one item in each. An item that is in several has an id for each, and
    `origins` has its name in other tables. In a log of purchases with these `prices`, the reward is 1 for one bought.
    `lines` [K] are where they stand in the file. A log may have `propensities` [K], with NaN for a row that has none.
    """

    user_ids: list[str]
    item_ids: list[str]
    users: np.ndarray
    items: np.ndarray
    rewards: np.ndarray
    account: Account
    times: np.ndarray | None = None
    layout: str = "long"
    scale: str = "numbers"
    named: bool = False
    periods: Mapping[str, str] = MappingProxyType({})
    origins: Mapping[str, str] = MappingProxyType({})
    prices: np.ndarray | None = None
    lines: np.ndarray | None = None
    propensities: np.ndarray | None = None

    def stated(self) -> "Ratings":
        """For those who need the values themselves."""
        if self.prices is not None:
            raise InputError(f"{self.account.source} is a log of purchases, which states no values. Use `ilap offer`.")
        return self

    def only_rated(self) -> "Ratings":
        """Without the ids that have no rating."""
        users, of_users = np.unique(self.users, return_inverse=True)
        items, of_items = np.unique(self.items, return_inverse=True)
        user_ids, item_ids = [self.user_ids[user] for user in users], [self.item_ids[item] for item in items]
        return self._replace(user_ids=user_ids, item_ids=item_ids, users=of_users, items=of_items)


def read_ratings(
    file: str | Path | File, options: ReadOptions = DEFAULTS, timed: bool = False, items: Collection[str] = ()
) -> Ratings:
    """Read who gave which item what reward, given the `items` that are known. If `timed` it is a log, and also when."""
    known = Known(items)
    return opened(file).read(options, partial(_parse, known, timed), known).result


def mentions(file: File, options: ReadOptions) -> dict[str, set[str]]:
    """For each sheet, the text near its top that may be an item. Small numbers may as well be ratings."""
    try:
        grids = file.grids(options, partial(_parse, Known(), False), Known())
    except InputError:
        return {}
    return {grid.source: grid.parts - {"", *map(str, range(SMALL_SCALE + 1))} for grid in grids}


def _parse(known: Known, timed: bool, grid: Grid, options: ReadOptions) -> Parsed:
    table = find_table(grid, Words(options, known), _long.PAIR)
    if table.cells.empty:
        none = np.zeros(0, np.int64)
        return Parsed(Ratings([], [], none, none, np.zeros(0), table.account()), table, "no rows", -1)
    layout, users, picked, extract, _ = _choose(table, _readings(table, timed and options.aside is None))
    named = bool(table.given("user") or any(_roles.USER.tier(column.name) for column in users.columns))
    # A sheet's times only tell which answer came later, unless the user says more.
    timed_log = timed and (layout == "long" or bool(table.given("time")))
    table.take(dict.fromkeys(users.columns, "user") | picked)
    if layout != "long" and users.columns:
        keep_later_answers(table, partial(_times, table), np.inf if layout == "choices" else 2 if timed else 3)
    times = _times(table) if timed_log or "time" in options.roles().values() else None
    if not table.given("time"):
        table.roles |= dict.fromkeys([column for column in table.free if column.is_time][:1], "time")
    entries, periods, origins = split_items(extract(table))
    user_ids, raters = _user_ids(table)
    raters = raters if layout == "long" and len(entries.rows) == len(raters) else raters[entries.rows]
    lines, rewards, scale = table.cells.index, entries.numbers, entries.scale
    if (prices := _purchases.prices(table, entries)) is not None:
        scale = "numbers"
    if scale is None or scale in ("places", "labels"):
        lists = raters if layout == "long" else entries.rows
        lists = lists if entries.periods is None else lists * len(entries.periods.categories) + entries.periods.codes
        scale = detect_scale(grid, table.line, entries.title, scale, lists, rewards)
    grid.notes.append(f"layout {grid.layout or layout}; scale {scale}" + ", where 1 is the best" * (scale == "ranks"))
    if scale == "ranks":
        rewards = worth_of_ranks(grid, rewards, lines.to_numpy()[entries.rows], options)
    elif scale == "numbers" and options.missing is None:
        _note_fillers(grid, rewards, layout, options)
    if periods := periods if options.periods != "no" else {}:
        grid.notes.append(f"one item in each of the periods {', '.join(dict.fromkeys(periods.values()))}")
    when = times[entries.rows] if timed_log and times is not None else None
    table.unrated = lines[np.bincount(entries.rows, minlength=len(lines)) == 0].tolist()
    arrays = user_ids, entries.item_ids, raters, entries.items, rewards
    ratings = Ratings(*arrays, table.account(), when, grid.layout or layout, scale, named, periods, origins, prices)
    ratings = ratings._replace(
        lines=lines.to_numpy()[entries.rows], propensities=_propensities.propensities(table, entries)
    )
    return Parsed(ratings, table, _example(ratings), int(len(rewards) > 0))


def _readings(table: Table, feedback: bool) -> list[Reading]:
    """Those of every layout that fit the table and what the user has said."""
    options = table.words.options
    layout = "long" if table.grid.layout else options.layout or ("long" if options.column_list() else None)
    table.choose(_ROLES[layout or "long"], layout != "long")
    for name in options.aside or ():
        table.roles |= {c: "ignore" for c in table.free if c in table.called(name) or name == str(c.place + 1)}
    table.roles |= {table.find(name): role for name, role in options.roles().items()}
    _propensities.find(table)
    layout = "long" if layout in (None, "long") and _purchases.find(table) else layout
    first, *rest = table.columns
    rated = rest[1:] and all(column.has_values and not _roles.USER.tier(column.name) for column in rest)
    by_item = table.header and first.kind == "known" and first.known and apart(first) == 1
    if rated and by_item and not (layout or table.roles):
        raise NoReading(f"{table.grid.source}: the users and items seem to be swapped. Give each user a row.")
    layouts = zip(
        _ROLES, (_long.readings(table), _wide.readings(table, feedback), _choices.readings(table)), strict=True
    )
    found = (reading for name, each in layouts if layout in (None, name) for reading in each)
    if readings := [reading for reading in found if _obeys(reading, table)]:
        return readings
    cure = "It needs a row for each pair, or for each user's ratings or choices."
    if not rest:
        cure = f"If an unusual character splits the columns, name it with {options.spell('delimiter')}."
    raise NoReading(f"{table.grid.source}, line {table.line}: found no users, items and values. {cure}")


def _choose(table: Table, readings: list[Reading]) -> Reading:
    """The one that the known items bear out best, and then the headers. If several are left, it asks."""
    evidence = max(each.verdict.evidence for each in readings)
    readings = sorted((r for r in readings if r.verdict.evidence == evidence), key=lambda r: -r.verdict.rank)
    best = [each for each in readings if each.verdict.rank == readings[0].verdict.rank]
    doubts = [doubt for each in best for doubt in (each.verdict.doubt, each.users.doubt) if doubt]
    if not (best[1:] or doubts):
        return best[0]
    problem = doubts[0] if doubts and len({each.layout for each in best}) == 1 else "it can be read in several ways."
    # Almost any three columns make a last resort of a log.
    far = [each for each in readings[len(best) :] if each.layout == "long" and each.verdict.rank == Rank.LAST_RESORT]
    shown = [each for each in readings if each not in far] + far[:2] * bool(best[0].users.doubt)
    raise table.error(problem, *(each.options(table) for each in shown))


def _obeys(reading: Reading, table: Table) -> bool:
    """Whether it gives each column the role that the user did. In a grid, an item's column is one of values."""
    taken = dict.fromkeys(reading.users.columns, "user") | reading.roles
    meant = {c: "value" if (reading.layout, role) == ("wide", "item") else role for c, role in table.roles.items()}
    return all(taken.get(column) == role for column, role in meant.items() if role not in BESIDE)


def _times(table: Table) -> np.ndarray | None:
    """Numbers in the order of the rows' times."""
    spare = {column.place: column for column in table.given("time") or table.free}
    names = {place: column.name for place, column in spare.items()}
    if not (found := find_times(table.grid, table.cells[list(spare)], names, bool(table.given("time")))):
        return None
    table.roles[spare[found[0]]] = "time"
    return found[1]


def _user_ids(table: Table) -> tuple[list[str], np.ndarray]:
    """And each row's place among them."""
    if columns := table.given("user"):
        return parse_ids(table.grid, table.joined(columns), "user")
    lines, steps = table.cells.index, np.diff(table.cells.index)
    for line in lines[:-1][steps > min(steps, default=0)].intersection(pd.Index(table.grid.empty) - 1)[:1]:
        raise table.grid.error(line + 1, "an empty row may be a user or not. Remove it, or write NA in it.")
    table.grid.notes.append("users count from 1")
    return [str(number + 1) for number in range(len(lines))], np.arange(len(lines))


def _example(ratings: Ratings) -> str:
    counts = f"{len(ratings.user_ids):,} users, {len(ratings.item_ids):,} items"
    counts += f", {len(set(ratings.periods.values()))} periods" * bool(ratings.periods)
    if not len(ratings.rewards):
        return f"{counts}, no values"
    own = np.flatnonzero(ratings.users == ratings.users[0])
    best = own[ratings.rewards[own].argmax()]
    user, item = ratings.user_ids[ratings.users[best]], ratings.item_ids[ratings.items[best]]
    return f"{counts}; {user!r} likes {item!r} best, at {ratings.rewards[best]:.4g}"


def _note_fillers(grid: Grid, rewards: np.ndarray, layout: str, options: ReadOptions) -> None:
    """Point out a number that may stand for no rating."""
    top = rewards.max(initial=0)
    far = top in (99, 999) and rewards[rewards < top].max(initial=0) < top / 4
    if far or (layout == "wide" and top > 1 and (rewards == 0).mean() > 0.25):
        grid.notes.append(
            f"{top * far:g} counts as a rating; if it stands for none, name it with {options.spell('missing')}"
        )
