"""This module hands each process its own users' feedback, from the parts of a log that all of them have read."""

import logging
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ilap_torch.core.errors import InputError
from ilap_torch.core.shards import Shards
from ilap_torch.data.tables import File, Ratings, in_natural_order

logger = logging.getLogger(__name__)
_COLUMNS = "users", "items", "rewards", "times", "prices", "propensities"


def under_all_ids(ratings: Ratings, file: File, group: Shards) -> Ratings:
    """Return this part's ratings by their places among all parts' ids. Only the first part keeps the head's."""
    name = file.held.name
    if file.held.lines is None:
        logger.info("%s is short, or in a format that cannot be read in parts, so every process reads all of it", name)
    elif ratings.layout != "long":
        group.refuse(f"{name}, which is long and has no row for each rating,")
    else:
        for note in group.gather_list([file.taken[""].note()])[1:]:
            logger.info("%s, in another process's part: %s", name, note)
    if ratings.lines is None:
        in_head = np.zeros(0, bool)
    else:
        in_head = ratings.lines <= file.held.head
    ratings = ratings._replace(lines=None)
    for side, ids in (("users", "user_ids"), ("items", "item_ids")):
        own = getattr(ratings, ids)
        known = in_natural_order(group.gather_list(own))
        places = pd.Index(known, dtype="str").get_indexer(own).astype(np.int64)
        ratings = ratings._replace(**{ids: known, side: places[getattr(ratings, side)]})
    # What a rank is worth depends on the last rank.
    columns = _columns(ratings)
    last = ratings.scale == "ranks" and ratings.rewards.min()
    try:
        # Each part is read by its own evidence, and the head shows whether that came to the same.
        group.require_same("", list(columns), ratings.periods, last, *(each[in_head] for each in columns.values()))
    except InputError:
        raise InputError(
            f"The parts of {name} read differently in different processes. Say how to read it, with --columns, "
            "--decimal, --encoding or --scale, and write dates as 2024-12-31. Or save it as Parquet."
        ) from None
    if group.is_first:
        return ratings
    return _changed(ratings, lambda each: each[~in_head])


def by_owner(ratings: Ratings, group: Shards) -> Ratings:
    """Return all processes' ratings of this one's share of the users."""
    count = len(ratings.user_ids)
    if group.size == 1:
        return ratings
    edges = [*group.gather(np.array([group.share(count).start])), count]
    theirs = [(ratings.users >= start) & (ratings.users < end) for start, end in pairwise(edges)]
    return _changed(ratings, lambda each: np.concatenate(group.exchange([each[some] for some in theirs])))


def _changed(ratings: Ratings, change: Callable[[np.ndarray], Any]) -> Ratings:
    return ratings._replace(**{key: change(each) for key, each in _columns(ratings).items()})


def _columns(ratings: Ratings) -> dict[str, np.ndarray]:
    columns = {key: getattr(ratings, key) for key in _COLUMNS}
    return {key: column for key, column in columns.items() if column is not None}
