"""This module makes a provider from a command's options."""

import logging
from argparse import Namespace
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ilap_torch.cli._files import Files
from ilap_torch.core.errors import InputError
from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.data.tables import Ratings, read_attributes, read_features

if TYPE_CHECKING:
    from ilap_torch.policies import Model
    from ilap_torch.provider import Provider

logger = logging.getLogger(__name__)


def feature_tables(files: Files, users: Sequence[str], items: Sequence[str]) -> dict[str, Any]:
    """Return both sides' features, as `Provider`'s arguments."""
    return {"item_features": _features(files, "item", items), "user_features": _features(files, "user", users)}


def fitted_provider(options: Namespace, feedback: Ratings, shards: Shards = ALONE, **arguments: Any) -> "Provider":
    """Return a provider for the feedback's ids, which has observed it."""
    # Imported late, so that a mistake in a file is reported without waiting for torch.
    from ilap_torch.provider import Provider

    model = _model(options.algorithm)
    max_reward = options.max_reward
    rewards = feedback.rewards
    prices = feedback.prices
    if max_reward is None:
        numbers = rewards if prices is None else prices
        usual = numbers[model.are_usual(numbers, feedback.items, shards)]
        max_reward = model.top_of_scale(usual, shards) or 1.0
        logger.info("Taking %g as the top of the reward scale; --max-reward overrides that", max_reward)
    for name in ("rank", "likelihood"):
        if getattr(options, name) is not None:
            arguments[name] = getattr(options, name)
    arguments.setdefault("device", options.device)
    provider = Provider(
        feedback.user_ids,
        feedback.item_ids,
        options.algorithm,
        noise=options.noise,
        max_reward=max_reward,
        seed=options.seed,
        group=shards,
        **arguments,
    )
    user_ids = np.array(feedback.user_ids, dtype=object)
    item_ids = np.array(feedback.item_ids, dtype=object)
    times = feedback.times if model.uses_times else None
    if prices is None:
        provider.observe(user_ids[feedback.users], item_ids[feedback.items], rewards, times=times)
        return provider
    provider.observe_purchases(user_ids[feedback.users], item_ids[feedback.items], prices, rewards, times)
    if shards.max(int(pd.Series(prices).groupby(feedback.items).nunique().to_numpy().max(initial=0))) == 1:
        logger.info(
            "Each item has had one price. That shows who is likelier to buy it, but not how much they would pay, so "
            "the prices rest on a guess. Offer each item at several."
        )
    return provider


def _model(algorithm: str) -> "Model":
    from ilap_torch.policies import choose_parts, find_algorithm

    return choose_parts(find_algorithm(algorithm), {}).model


def _features(files: Files, side: str, ids: Sequence[str]) -> pd.DataFrame | np.ndarray | None:
    """Return one side's features, for the ids in the market. A table may well describe others too."""
    options = files.options
    if side == "item":
        path = options.features
        flag = "feature"
    else:
        path = options.user_features
        flag = "user-feature"
    if path is None:
        return None
    file, reading = files.table(flag, path)
    if side == "item" and not _model(options.algorithm).takes_features:
        return read_features(file, reading).rows(ids, path)
    table = read_attributes(file, side, reading)
    missing = set(ids) - set(table.index)
    if missing:
        if len(missing) == len(ids):
            raise InputError(f"{path} has no row for any {side}. Its ids are like {table.index[0]!r}, not {ids[0]!r}.")
        logger.info("%s: %d %ss have no features, such as %r", path, len(missing), side, min(missing))
    return table[table.index.isin(ids)]
