"""This module reads the tables that set a round's terms: capacities, demands, minimums, eligibility and rules."""

import logging
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ilap_torch.cli._files import Files
from ilap_torch.cli._rules import named_columns, read_rules, users_column
from ilap_torch.core.errors import InputError
from ilap_torch.core.ids import lookalikes
from ilap_torch.data.tables import (
    MOST_SHOWN,
    Keyed,
    Known,
    Listing,
    NamedColumn,
    Ratings,
    in_natural_order,
    listed,
    read_listing,
    read_pairs,
)
from ilap_torch.market import Allowed, Limit, Market, Positions, build_market

logger = logging.getLogger(__name__)
Listed = tuple[np.ndarray, np.ndarray]


class Terms(NamedTuple):
    """This holds the `ratings` under the ids of the whole market, and all else by place among those."""

    ratings: Ratings
    capacities: np.ndarray | float
    demands: np.ndarray | float
    minimums: np.ndarray | float | None
    eligible: Listed | None
    excluded: Listed | None
    fill: bool
    rules: dict[str, Any]
    order: NamedColumn | None

    def market(self, repeats: bool = True, unit: float = 1.0) -> Market:
        """Build the market for values that are in this `unit`."""
        ratings = self.ratings
        items = len(self.ratings.item_ids)

        def keys(pairs: Listed) -> np.ndarray:
            return np.unique(pairs[0] * items + pairs[1])

        allowed = self.eligible and Allowed(np.unique(self.eligible[0]), keys(self.eligible))
        rated = None if repeats else (ratings.users, ratings.items)
        barred = self.excluded, rated
        return build_market(
            Positions("user", ratings.user_ids),
            Positions("item", ratings.item_ids),
            self.capacities,
            self.demands,
            allowed,
            excluded=tuple(keys(pairs) for pairs in barred if pairs),
            minimums=self.minimums,
            fill=self.fill,
            **self.rules | {"change_cost": self.rules["change_cost"] / unit},
        )


def read_terms(files: Files, stated: bool) -> Terms:
    """Read the ratings and all the tables that go with them.

    Values that are `stated` are all there will be, so ids that do not match up are mistakes rather than news.
    """
    options = files.options
    ruled = {side: named_columns(files, side) for side in ("user", "item")}
    ratings, seats = files.ratings(not stated, ruled)
    if stated and not len(ratings.stated().rewards):
        raise InputError(f"{options.file} has no values. It needs rows of user, item, value.")
    if seats:
        seats = seats.copied(ratings.origins)
    wants = None
    if isinstance(options.demands, Path):
        file, reading = files.table("demand", options.demands)
        wants = read_listing(file, "demand", reading, ruled["user"], {"": ratings.user_ids})
    ratings = _with_listed_ids(ratings, wants, seats, options, stated)

    minimums = _minimums(files, ratings, seats)
    eligible = _pairs(files, "eligible", ratings)
    excluded = _pairs(files, "exclude", ratings)
    rules = read_rules(files, ratings, {"item": seats, "user": wants})
    if ratings.periods:
        rules["limits"].append(Limit("each", pd.Series(ratings.periods, dtype=object, name="period"), at_most=1))
    demands = _demands(options, ratings, wants)
    capacities = options.capacities
    if seats:
        capacities = _spread(seats.counts, ratings.item_ids, options.capacities)
    fill = _fills(options, stated and ratings.scale == "ranks")
    order = None
    if getattr(options, "order", None) not in (None, "lottery"):
        order = users_column(files, "order", wants)
    return Terms(ratings, capacities, demands, minimums, eligible, excluded, fill, rules, order)


def _with_listed_ids(
    ratings: Ratings, wants: Listing | None, seats: Listing | None, options: Namespace, stated: bool
) -> Ratings:
    """Return the ratings under the ids of the whole market, which also has those that only a table lists."""
    for side, table in (("items", seats), ("users", wants)):
        if table:
            _require_unswapped(ratings, table.counts, side, options)
    remark = None
    if stated:
        remark = "have no values"
        if options.unlisted is None:
            remark += ", and are left out"
    users = _joined(ratings.user_ids, wants, "user", options.demands, remark)
    items = _joined(ratings.item_ids, seats, "item", options.capacities, remark)
    if not items:
        raise InputError(f"{options.file} has no ratings, so no item is known. List the items with --capacities.")
    if not users:
        raise InputError(f"{options.file} has no ratings, so no user is known. List the users with --demands.")
    return ratings._replace(
        user_ids=users,
        item_ids=items,
        users=_places(ratings.user_ids, users)[ratings.users],
        items=_places(ratings.item_ids, items)[ratings.items],
    )


def _minimums(files: Files, ratings: Ratings, seats: Listing | None) -> np.ndarray | float | None:
    """Return those of --minimums, or else those that stand beside the capacities."""
    options = files.options
    if options.minimums is None and seats and seats.has_minimums:
        logger.info("Keeping the minimums in %s. To do without them, give --minimums 0", options.capacities)
        options.minimums = options.capacities
        options.minimum_sheet = options.capacity_sheet
    if not isinstance(options.minimums, Path):
        return options.minimums
    file, reading = files.table("minimum", options.minimums)
    least = read_listing(file, "minimum", reading, (), {"": [*ratings.item_ids, *ratings.origins.values()]})
    return _spread(least.copied(ratings.origins).counts, ratings.item_ids, options.minimums)


def _pairs(files: Files, flag: str, ratings: Ratings) -> Listed | None:
    """Return the pairs in the table of this flag, if it was given."""
    path = getattr(files.options, flag)
    if not path:
        return None
    return read_pairs(*files.table(flag, path), ratings.user_ids, ratings.item_ids)


def _demands(options: Namespace, ratings: Ratings, wants: Listing | None) -> np.ndarray | float:
    """Return how many items each user wants. Whoever states no number wants one in each period."""
    periods = len(set(ratings.periods.values())) or 1
    if wants:
        listed_demands = _spread(wants.counts, ratings.user_ids, options.demands)
        if wants.counted:
            return listed_demands
        return listed_demands * periods
    if options.demands is None:
        return periods
    return options.demands


def _fills(options: Namespace, ranked: bool) -> bool:
    """Say whether to place as many users as possible.

    Ranks say nothing of what a place is worth beside none, so by default nobody loses one to better another's.
    """
    if options.fill is False and options.fair:
        raise InputError("--fair places as many as possible first, so it cannot go with --no-fill.")
    return ranked if options.fill is None else options.fill


def _places(some: Sequence[str], ids: Sequence[str]) -> np.ndarray:
    return pd.Index(ids, dtype="str").get_indexer(some).astype(np.int64)


def _spread(table: Keyed, ids: Sequence[str], source: object) -> np.ndarray:
    """Return a number for each id. Those that the table leaves out get 0."""
    places = _places(table.ids, ids)
    numbers = np.zeros(len(ids))
    absent = np.flatnonzero(places < 0)
    if len(absent):
        row = absent[0]
        raise InputError(
            f"{source}: {table.ids[row]!r} is not in this market; the nearest item is "
            f"{Known(ids).nearest(table.ids[row])!r}. Correct it, or remove the row."
        )
    numbers[places] = table.numbers
    return numbers


def _require_unswapped(feedback: Ratings, listed: Keyed, side: str, options: Namespace) -> None:
    """Stop if a table of one side's ids fits the feedback's other side far better."""
    ids = set(listed.ids)
    users = set(feedback.user_ids)
    items = set(feedback.item_ids)
    own, other = (users, items) if side == "users" else (items, users)
    crossed = len(ids & other) > max(2 * len(ids & own), len(ids) / 2)
    if all(map(str.isdigit, ids)):
        # Numbers serve as ids on both sides, so only the very same ones tell.
        crossed = crossed and not feedback.named and len(ids & other) >= 0.9 * len(ids | other)
    if crossed and not options.columns:
        if feedback.layout == "long":
            cure = "Name its columns with --columns, such as 2,1,3"
        else:
            cure = "Give --transpose"
        raise InputError(
            f"The users and items in {options.file} seem to be swapped: {min(ids & other)!r} is listed among the "
            f"{side} elsewhere. {cure}."
        )


def _joined(
    rated: Sequence[str], listing: Listing | None, side: str, source: object, unvalued: str | None
) -> list[str]:
    """Return the ids in the ratings or in the table. Those in only one are worth a note: they may be misspelt.

    Where values are stated, `unvalued` is the remark on ids that have none.
    """
    stated = unvalued is not None
    if listing is None:
        return list(rated)
    table = listing.counts
    unrated = set(table.ids) - set(rated)
    unlisted = set(rated) - set(table.ids)
    known = Known(table.ids)
    unknown = sorted(unlisted)
    unknown[:MOST_SHOWN] = [f"{name!r} (nearest: {known.nearest(name)!r})" for name in unknown[:MOST_SHOWN]]
    if stated and unrated and unlisted:
        name = min(unlisted)
        raise InputError(
            f"{source}: the {side} {Known(unrated).nearest(name)!r} has no values, and {name!r} has values but is not "
            f"listed. Spell each {side} alike in both files, and list with 0 those that are to be left out. "
            f"Not listed: {listed(unknown)}."
        )
    if unrated:
        logger.info(
            "%s: %d %ss %s, such as %r", source, len(unrated), side, unvalued or "have no feedback yet", min(unrated)
        )
    if unlisted:
        remark = f"with {'values' if stated else 'feedback'} are not listed, and get no offers"
        logger.info("%s: %d %ss %s: %s", source, len(unlisted), side, remark, listed(unknown))
    joined = in_natural_order([*rated, *table.ids])
    alike = lookalikes(joined)
    if alike:
        logger.info("%s: %r and %r look alike, but are different %ss", source, *alike[0], side)
    return joined
