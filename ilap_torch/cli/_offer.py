"""`ilap offer`."""

import csv
import io
import logging
import sys
from argparse import Namespace
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ilap_torch.cli._inspect import read_options
from ilap_torch.core.errors import InputError
from ilap_torch.core.progress import showing_progress
from ilap_torch.data.tables import (
    Keyed,
    natural_order,
    read_attributes,
    read_counts,
    read_features,
    read_ratings,
    spreadsheet_safe,
)

logger = logging.getLogger(__name__)


def execute(options: Namespace) -> None:
    feedback = read_ratings(options.feedback, read_options(options), timed=options.algorithm == "bayes")
    capacities = read_counts(options.capacities, "capacity", read_options(options, "capacity-columns"))
    demands = options.demands and read_counts(options.demands, "demand", read_options(options, "demand-columns"))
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

    prices = dict(zip(items, offer.prices, strict=True))
    # Ids must come out as they went in, whatever the terminal's encoding.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    plain, quoted = (csv.writer(sys.stdout, lineterminator="\n", quoting=q) for q in (csv.QUOTE_MINIMAL, csv.QUOTE_ALL))
    plain.writerow(["user", "item", "price"])
    for user, item in zip(map(str, offer.users), map(str, offer.items), strict=True):
        # Some spreadsheets split on these too, which would expose a formula inside an id.
        writer = quoted if set(user + item) & set(";\t") else plain
        writer.writerow([spreadsheet_safe(user), spreadsheet_safe(item), f"{prices[item]:.6g}"])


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
    return sorted({*rated, *table.ids}, key=natural_order)


def _mapping(table: Keyed) -> dict[str, float]:
    return dict(zip(table.ids, table.numbers, strict=True))
