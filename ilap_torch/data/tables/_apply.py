"""Read the ratings of a table whose layout is stated in full. Nothing here guesses."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import pandas as pd

from ilap_torch.core.errors import InputError
from ilap_torch.data.tables._entries import Entries, entries_of
from ilap_torch.data.tables._ids import canonical_cells, in_natural_order, parse_ids
from ilap_torch.data.tables._layout import ROLES
from ilap_torch.data.tables._numbers import Distinct, parse_numbers, without_unit
from ilap_torch.data.tables._table import Account, Table
from ilap_torch.data.tables._times import read_times
from ilap_torch.data.tables._words import GAPS

# Each shape's columns have these roles, in the order of `--columns`.
SHAPES = {"long": ("user", "item", "value"), "wide": ("user", "value"), "choices": ("user", "choice")}


class Ratings(NamedTuple):
    """These are the distinct ids, and for each rating [K] the index of its user and its item, and its reward.

    Attributes:
        user_ids, item_ids: an id may have no rating yet.
        times, propensities: those of a log [K]. A row with no propensity has NaN.
        named: whether a header or an option said which ids are the users.
        periods: each item's, if users get one item in each. An item that is in several has an id for each.
        origins: the name in other tables of each such id.
        prices: those of a log of purchases [K], whose reward is 1 for one that was bought.
        lines: where the ratings [K] stand in the file.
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
        """Return the same, for those who need the values themselves."""
        if self.prices is not None:
            raise InputError(f"{self.account.source} is a log of purchases, which states no values. Use `ilap offer`.")
        return self

    def only_rated(self) -> "Ratings":
        """Return them without the ids that have no rating."""
        users, of_users = np.unique(self.users, return_inverse=True)
        items, of_items = np.unique(self.items, return_inverse=True)
        user_ids = [self.user_ids[user] for user in users]
        item_ids = [self.item_ids[item] for item in items]
        return self._replace(user_ids=user_ids, item_ids=item_ids, users=of_users, items=of_items)


def apply_layout(table: Table, timed: bool) -> Ratings:
    """Read the table by its layout and roles. If it is `timed`, a log's times are read too."""
    layout = table.layout
    get_ready(table)
    if layout.answers == "last":
        _keep_later_answers(table)

    entries, periods, origins = _split_items(entries_of(table))
    row_ids, of_rows = _row_ids(table)
    sides = [(row_ids, of_rows[entries.rows]), (entries.item_ids, entries.items)]
    (user_ids, users), (item_ids, items) = sides[::-1] if layout.transpose else sides
    lines = table.cells.index.to_numpy()
    if layout.words():
        scale = "words"
    else:
        scale = str(layout.scale)
    note = f"layout {layout.shape}; scale {scale}"
    if scale == "ranks":
        note += ", where 1 is the best"
    table.grid.notes.append(note)
    if scale == "ranks":
        rewards = _worth_of_ranks(table, entries)
    else:
        rewards = entries.numbers
    if layout.periods == "yes" and periods:
        table.grid.notes.append(f"one item in each of the periods {', '.join(dict.fromkeys(periods.values()))}")
    table.unrated = lines[np.bincount(entries.rows, minlength=len(lines)) == 0].tolist()

    times = None
    if timed and layout.answers in (None, "all"):
        times = _times(table)
    if times is not None:
        times = times[entries.rows]
    if layout.periods != "yes":
        periods = {}
    return Ratings(
        user_ids,
        item_ids,
        users,
        items,
        rewards,
        table.account(),
        times=times,
        layout=str(layout.shape),
        scale=scale,
        periods=periods,
        origins=origins,
        prices=_prices(table, entries),
        lines=lines[entries.rows],
        propensities=_propensities(table, entries),
    )


def get_ready(table: Table) -> None:
    """Refuse roles that do not suit the shape, and cells that were not worked out. Skip the rows that say nothing."""
    layout = table.layout
    needed = {"long": ["user", "item", "value"], "wide": ["value"], "choices": ["choice"]}[str(layout.shape)]
    if layout.shape == "long" and (layout.value is not None or table.given("price", "bought")):
        needed[2:] = ["price", "bought"] if layout.value is None else []
    if layout.transpose:
        needed.append("item")
    for role in ROLES:
        count = len(table.given(role))
        is_single = role in ("time", "price", "bought", "propensity") or (role, layout.shape) == ("value", "long")
        if role not in (*needed, "user", "time", "propensity", "ignore"):
            most = 0
        elif is_single:
            most = 1
        else:
            most = count
        if not (role in needed) <= count <= most:
            if not count:
                wanted = "needs a column"
            elif most:
                wanted = "has at most one column"
            else:
                wanted = "has no column"
            raise table.error(f"this layout {wanted} with the role {role}. Change {layout.spell('role')}.")
    if layout.shape == "choices" and layout.words():
        raise table.error(f"choices have no words to rate. To say what each is worth, give {layout.spell('points')}.")
    if (layout.value is not None and layout.shape != "long") or (layout.transpose and layout.shape != "wide"):
        raise table.error(f"a {layout.spell('value')} needs a row for each pair, and a transposed sheet is a grid.")
    table.require_no_faults()
    used = [column.place for column in table.given("user", "item", "value", "choice", "bought")]
    is_blank = (table.cells[used[0]] == "").to_numpy(bool, copy=True)
    is_blank[is_blank] = (table.cells.loc[is_blank, used] == "").all(axis=1)
    table.skip(is_blank, "rows with no user or answer")


def row_names(table: Table) -> pd.Series:
    """Return who each row is. A full name or an address is typed afresh each time, so its case does not count."""
    names = canonical_cells(table.joined(table.given("user")))
    return names.mask(names.str.contains("[@ ]"), names.str.lower().str.replace(" +", " ", regex=True))


def user_names(table: Table) -> pd.Series:
    """Return each row's user. Namesakes who are kept apart get their lines."""
    names = table.joined(table.given("user"))
    if table.layout.answers != "apart":
        return names
    is_shared = row_names(table).duplicated(keep=False) & (names != "")
    return names.mask(is_shared, names + " (line " + names.index.astype("str") + ")")


def _keep_later_answers(table: Table) -> None:
    if not table.given("user"):
        return
    names = row_names(table)
    if names.is_unique:
        return
    times = _times(table)
    if times is None:
        order = np.arange(len(names))
    else:
        order = np.argsort(times, kind="stable")
    is_earlier = names.iloc[order].duplicated(keep="last").to_numpy()[np.argsort(order)] & (names != "").to_numpy()
    if is_earlier.any():
        name = table.joined(table.given("user"))[is_earlier].iloc[0]
        table.grid.notes.append(f"the later answer stands, as for {name!r}")
    table.skip(is_earlier, "rows that a later answer replaces")


def _row_ids(table: Table) -> tuple[list[str], np.ndarray]:
    """Return the ids that the rows stand for, and each row's place among them."""
    if table.layout.transpose:
        return parse_ids(table.grid, table.joined(table.given("item")), "item", table.words.known)
    lines = table.cells.index
    if table.given("user"):
        return parse_ids(table.grid, user_names(table), "user")
    steps = np.diff(lines)
    before_gaps = lines[:-1][steps > min(steps, default=0)]
    before_empty = before_gaps.intersection(pd.Index(table.grid.empty) - 1)
    if len(before_empty):
        raise table.grid.error(before_empty[0] + 1, "an empty row may be a user or not. Remove it, or write NA in it.")
    table.grid.notes.append("users count from 1")
    return [str(number + 1) for number in range(len(lines))], np.arange(len(lines))


def _split_items(entries: Entries) -> tuple[Entries, dict[str, str], dict[str, str]]:
    """If some item is in several periods, give each an id for each of its own. Return the ids' periods and origins."""
    if entries.periods is None:
        return entries, {}, {}
    ids = entries.item_ids
    keys, codes = np.unique(entries.periods.codes.astype(np.int64) * len(ids) + entries.items, return_inverse=True)
    pairs = [(ids[key % len(ids)], entries.periods.categories[key // len(ids)]) for key in keys]
    if len({item for item, _ in pairs}) == len(pairs):
        return entries, dict(pairs), {}
    periods = {f"{item} ({period})": period for item, period in pairs}
    origins = {f"{item} ({period})": item for item, period in pairs}
    ordered = in_natural_order(periods)
    items = pd.Index(ordered).get_indexer(list(periods))[codes]
    return entries._replace(item_ids=ordered, items=items), periods, origins


def _worth_of_ranks(table: Table, entries: Entries) -> np.ndarray:
    """Without points, rank r of at most K is worth (K + 1 - r) / K."""
    ranks = entries.numbers
    lines = table.cells.index[entries.rows]
    points = table.layout.point_list()
    too_low = ranks < 1
    if too_low.any():
        place = too_low.argmax()
        answer = {"missing": ",".join([*table.layout.missing_list(), f"{ranks[place]:g}"])}
        raise table.grid.error(lines[place], f"ranks count from 1; found {ranks[place]:g}.", answer)
    if not points:
        last = ranks.max(initial=1)
        return (last + 1 - ranks) / last
    too_high = ranks > len(points)
    if too_high.any():
        place = too_high.argmax()
        problem = f"{table.layout.spell('points')} needs a number for each rank, and has none for {ranks[place]:g}."
        raise table.grid.error(lines[place], problem)
    return np.interp(ranks, np.arange(len(points)) + 1, points)


def _times(table: Table) -> np.ndarray | None:
    columns = table.given("time")
    if columns:
        return read_times(table.grid, table.cells[columns[0].place], table.layout)
    return None


def _prices(table: Table, entries: Entries) -> np.ndarray | None:
    if not table.given("price"):
        return None
    [price] = table.given("price")
    [bought] = table.given("bought")
    cells = table.cells.iloc[entries.rows]
    is_neither = (entries.numbers != 0) & (entries.numbers != 1)
    if is_neither.any():
        row = is_neither.argmax()
        cell = cells[bought.place].iloc[row]
        raise table.grid.error(cells.index[row], f"{bought.shown} must be 1 or 0, or yes or no; found {cell!r}.")
    column = cells[price.place]
    numbers = without_unit(column.mask(column == "")).fillna("").to_frame()
    return parse_numbers(table.grid, numbers, "price", table.layout)[:, 0]


def _propensities(table: Table, entries: Entries) -> np.ndarray | None:
    if not table.given("propensity"):
        return None
    cells = Distinct(table.grid, table.cells.iloc[entries.rows][[table.given("propensity")[0].place]])
    is_percent = cells.text.str.endswith("%").to_numpy(bool)
    cells.text = cells.text.str.removesuffix("%").str.strip()
    chances = cells.numbers("propensity", table.layout, cells.text.isin(GAPS)) / np.where(is_percent, 100, 1)
    cells.refuse((chances <= 0) | (chances > 1), "the propensity {} must be above 0 and at most 1, or empty.")
    return cells.expanded(chances)[:, 0]
