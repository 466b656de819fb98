"""Under `ilap solve --order` and `--item-ranks`, places go by turns or by the items' own ranks, not by the total."""

import logging
from argparse import Namespace
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ilap_torch.cli._files import Files
from ilap_torch.cli._terms import Terms
from ilap_torch.core.errors import InputError, check_whole
from ilap_torch.core.seeding import stream
from ilap_torch.data.tables import Known, Ratings, listed, read_ratings
from ilap_torch.market import Allocation, Market, stable_matching

logger = logging.getLogger(__name__)
# These rules bind several users at once, or need a total.
_NOT_KEPT = (
    *("at_most", "at_least", "closable", "sizes", "together", "fair", "fill"),
    *("weights", "previous", "change_cost", "unlisted"),
)


class Priorities(NamedTuple):
    """These are the users' `turns` [N] from 1, and any `ranks` [N, M] that the items give those whom they accept."""

    turns: np.ndarray
    ranks: csr_array | None


def goes_by_priority(options: Namespace) -> bool:
    """Say whether it does. If so, refuse the rules that it cannot keep."""
    flag = "--item-ranks" if options.item_ranks else "--order"
    if not (options.item_ranks or options.order):
        return False
    for name in _NOT_KEPT:
        if getattr(options, name):
            rule = f"--{name.replace('_', '-')}"
            raise InputError(f"{flag} goes by who comes first, so it cannot keep {rule}. Leave out one of the two.")
    return True


def read_priorities(files: Files, terms: Terms) -> Priorities:
    """Equal numbers, and equal ranks, go by lottery."""
    options = files.options
    users = terms.ratings.user_ids
    if terms.minimums is not None and np.any(terms.minimums):
        raise InputError("Places that go by who comes first cannot keep minimums. To do without, give --minimums 0.")
    lottery = stream(check_whole("--seed", options.seed, 0), 0, "turns").permutation(len(users))
    numbers = np.zeros(len(users))
    if terms.order is not None:
        numbers = pd.Series(terms.order.numbers(), dtype=float).reindex(users).to_numpy()
        is_active = np.broadcast_to(terms.demands, len(users)) > 0
        unnumbered = np.flatnonzero(np.isnan(numbers) & is_active)
        if len(unnumbered):
            user = unnumbered[0]
            raise InputError(f"--order {options.order}: {users[user]!r} has no number. Give one to everybody.")
    turns = np.lexsort((lottery, numbers)).argsort() + 1
    item_ranks = None
    if options.item_ranks:
        item_ranks = _item_ranks(files, terms)
    return Priorities(turns, item_ranks)


def _item_ranks(files: Files, terms: Terms) -> csr_array:
    """An item that is in several periods has the same ranks in each."""
    ratings = terms.ratings
    names = [ratings.origins.get(item, item) for item in ratings.item_ids]
    file, layout = files.table("item-rank", files.options.item_ranks)
    columns = layout.column_list()
    layout = replace(layout, shape="long", scale="numbers", columns=[*columns[1::-1], *columns[2:]] or None)
    ranked = read_ratings(file, layout, items=names)
    rows = list(map(Known(ratings.user_ids).match, ranked.user_ids))
    unknown = sorted(set(ranked.item_ids) - set(names))
    if len(unknown):
        name = unknown[0]
        raise InputError(
            f"{file.path}: the item {name!r} is not in this market. The nearest is {Known(names).nearest(name)!r}."
        )
    strangers = [repr(name) for name, known in zip(ranked.user_ids, rows, strict=True) if known is None]
    if len(strangers) == len(rows):
        raise InputError(f"{file.path} ranks none of the users. It needs rows of item, user, rank.")
    if strangers:
        logger.info("%s: passed over %s, who did not apply", file.path, listed(strangers))

    found = pd.DataFrame({"user": np.array(rows, object)[ranked.users], "rank": ranked.rewards})
    found["item"] = np.array(ranked.item_ids, object)[ranked.items]
    found = found.merge(pd.DataFrame({"user": ratings.user_ids, "row": range(len(ratings.user_ids))}))
    repeated = found[found.duplicated(["user", "item"])]
    if len(repeated):
        user, item = repeated[["user", "item"]].iloc[0]
        raise InputError(f"{file.path}: {item!r} ranks {user!r} twice. Keep one row.")
    found = found.merge(pd.DataFrame({"item": names, "column": range(len(names))}))
    places = found["rank"].rank(method="dense").to_numpy()
    return csr_array((places, (found["row"], found["column"])), shape=(len(ratings.user_ids), len(names)))


def allocate(values: csr_array, market: Market, terms: Terms, priorities: Priorities, seed: int) -> Allocation:
    """Return the stable matching on these eligible values. Pinned pairs are given first."""
    periods = _period_numbers(terms.ratings)
    pinned = Allocation(*terms.rules.get("pinned", np.zeros((2, 0), np.int64)))
    capacities = market.capacities - np.bincount(pinned.items, minlength=values.shape[1])
    demands = market.demands - np.bincount(pinned.users, minlength=values.shape[0])

    users, items = (each.astype(np.int64) for each in values.tocoo().coords)
    settled = pinned.users * len(periods) + periods[pinned.items]
    is_wanted = (values.data > 0) & ~np.isin(users * len(periods) + periods[items], settled)
    ranks = np.ones(len(users))
    if priorities.ranks is not None and len(users):
        ranks = priorities.ranks[users, items]
    unranked = (is_wanted & (ranks == 0)).sum()
    if unranked:
        logger.info("%d wishes are passed over, since the item has not ranked that user", unranked)
    is_open = is_wanted & (ranks > 0)
    users = users[is_open]
    items = items[is_open]
    worths = values.data[is_open]
    ranks = ranks[is_open]

    ties = stream(seed, 0, "ties").permutation(len(users))
    by_users = np.lexsort((ties, -worths)).argsort() + 1
    by_items = np.lexsort((priorities.turns[users], ranks)).argsort()
    wishes = csr_array((by_users, (users, items)), shape=values.shape)
    matched = stable_matching(wishes, by_items, capacities, demands, periods)

    given = np.concatenate([pinned, matched], axis=1)
    return Allocation(*np.unique(given, axis=1))


def _period_numbers(ratings: Ratings) -> np.ndarray:
    """Return a number below M for each item [M], which only the items of one period share."""
    firsts: dict[str, int] = {}
    numbers = np.arange(len(ratings.item_ids))
    for place, item in enumerate(ratings.item_ids):
        if item in ratings.periods:
            numbers[place] = firsts.setdefault(ratings.periods[item], place)
    return numbers
