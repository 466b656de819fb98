"""`ilap offer`."""

import logging
from argparse import Namespace
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ilap_torch.cli._inspect import read_options
from ilap_torch.cli._output import print_pairs
from ilap_torch.core.errors import InputError
from ilap_torch.core.ids import lookalikes
from ilap_torch.core.progress import showing_progress
from ilap_torch.data.tables import (
    Keyed,
    Ratings,
    natural_order,
    read_attributes,
    read_counts,
    read_features,
    read_ratings,
)

logger = logging.getLogger(__name__)


def execute(options: Namespace) -> None:
    feedback = read_ratings(options.feedback, read_options(options), timed=options.algorithm == "bayes")
    capacities = read_counts(options.capacities, "capacity", read_options(options, "capacity-columns"))
    demands = options.demands and read_counts(options.demands, "demand", read_options(options, "demand-columns"))
    _require_unswapped(feedback, capacities, "items", options)
    if demands:
        _require_unswapped(feedback, demands, "users", options)
    users = _joined(feedback.user_ids, demands, "users", options.demands)
    items = _joined(feedback.item_ids, capacities, "items", options.capacities)
    if not users:
        raise InputError(f"{options.feedback} has no ratings, so no user is known. List the users with --demands.")
    item_features = _features(options, "item", items)
    user_features = _features(options, "user", users)

    # Imported late, so that a mistake in a file is reported without waiting for torch.
    from ilap_torch.policies import usual_top
    from ilap_torch.provider import Provider

    max_reward, rewards = options.max_reward, feedback.rewards
    if max_reward is None:
        max_reward = (usual_top(rewards) if options.algorithm == "bayes" else np.abs(rewards).max(initial=0)) or 1.0
        logger.info("Taking %g as the top of the reward scale; --max-reward overrides that", max_reward)
    provider = Provider(
        users,
        items,
        options.algorithm,
        item_features=item_features,
        user_features=user_features,
        noise=options.noise,
        max_reward=max_reward,
        seed=options.seed,
        device=options.device,
        pricing=options.pricing,
        **{name: value for name in ("rank", "likelihood") if (value := getattr(options, name)) is not None},
    )
    user_ids, item_ids = (np.array(ids, dtype=object) for ids in (feedback.user_ids, feedback.item_ids))
    with showing_progress():
        provider.observe(user_ids[feedback.users], item_ids[feedback.items], rewards, times=feedback.times)
        offer = provider.offer(_mapping(capacities), _mapping(demands) if demands else 1)

    prices = dict(zip(provider.items, offer.prices, strict=True))
    print_pairs(
        "price", ((user, item, f"{prices[item]:.6g}") for user, item in zip(offer.users, offer.items, strict=True))
    )


def _require_unswapped(feedback: Ratings, listed: Keyed, side: str, options: Namespace) -> None:
    """Stop if a table of one side's ids fits the feedback's other side far better."""
    ids, users, items = set(listed.ids), set(feedback.user_ids), set(feedback.item_ids)
    own, other = (users, items) if side == "users" else (items, users)
    crossed = len(ids & other) > max(2 * len(ids & own), len(ids) / 2)
    if all(map(str.isdigit, ids)):
        # Numbers serve as ids on both sides, so only the very same ones tell.
        crossed = crossed and not feedback.named and len(ids & other) >= 0.9 * len(ids | other)
    if crossed and not options.columns:
        cure = "Name its columns with --columns, such as 2,1,3" if feedback.layout == "long" else "Give each user a row"
        raise InputError(
            f"The users and items in {options.feedback} seem to be swapped: {min(ids & other)!r} is listed among the "
            f"{side} elsewhere. {cure}."
        )


def _features(options: Namespace, side: str, ids: Sequence[str]) -> pd.DataFrame | np.ndarray | None:
    """One side's, for the ids in the market. A table may well describe others too."""
    path, flag = (options.features, "feature") if side == "item" else (options.user_features, "user-feature")
    if path is None:
        return None
    reading = read_options(options, f"{flag}-columns")
    if side == "item" and options.algorithm != "bayes":
        return read_features(path, reading).rows(ids, path)
    table = read_attributes(path, side, reading)
    if missing := set(ids) - set(table.index):
        if len(missing) == len(ids):
            raise InputError(f"{path} has no row for any {side}. Its ids are like {table.index[0]!r}, not {ids[0]!r}.")
        logger.info("%s: %d %ss have no features, such as %r", path, len(missing), side, min(missing))
    return table[table.index.isin(ids)]


def _joined(rated: Sequence[str], table: Keyed | None, side: str, source: object) -> list[str]:
    """The ids in the feedback or in the table. Those in only one are worth a note: they may be misspelt."""
    if table is None:
        return list(rated)
    for ids, remark in (
        (set(table.ids) - set(rated), "have no feedback yet"),
        (set(rated) - set(table.ids), "with feedback are not listed, and get no offers"),
    ):
        if ids:
            logger.info("%s: %d %s %s, such as %r", source, len(ids), side, remark, min(ids))
    joined = sorted({*rated, *table.ids}, key=natural_order)
    for pair in lookalikes(joined)[:1]:
        logger.info("%s: %r and %r look alike, but are different %s", source, *pair, side)
    return joined


def _mapping(table: Keyed) -> dict[str, float]:
    return dict(zip(table.ids, table.numbers, strict=True))
