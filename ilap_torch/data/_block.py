"""This module finds the users and items among whom ratings are densest."""

from typing import NamedTuple

import numpy as np

from ilap_torch.core.errors import InputError, check_whole
from ilap_torch.core.memory import require_memory

# The refinement ends as soon as the block gets no fuller. This limit only bounds its time.
_MOST_REFINEMENTS = 20
# Peak memory of the completion that follows.
_BYTES_PER_PAIR = 120


class DenseBlock(NamedTuple):
    """This holds mean `ratings` [N, M], with NaN where there are none, and the chosen `items`' indices [M]."""

    ratings: np.ndarray
    items: np.ndarray


def densest_block(
    users: np.ndarray, items: np.ndarray, rewards: np.ndarray, n_users: int | None, n_items: int | None
) -> DenseBlock:
    """Choose from the rows [K] the best users for the items and the best items for the users, in turn.

    A count of None keeps all. Finding the very densest block is NP-hard; this one cannot be improved by
    changing one side.
    """
    if not len(rewards):
        raise InputError("The data set has no ratings. Check dataset.path.")
    all_users = int(users.max()) + 1
    all_items = int(items.max()) + 1
    n_users = _count("users", n_users, all_users)
    n_items = _count("items", n_items, all_items)
    require_memory(
        n_users * n_items * _BYTES_PER_PAIR,
        f"Completing {n_users:,} users x {n_items:,} items",
        "Set dataset.users and dataset.items lower.",
    )
    pair_users, pair_items = np.divmod(np.unique(users.astype(np.int64) * all_items + items), all_items)
    kept_items = np.ones(all_items, dtype=bool)
    filled = 0
    for _ in range(_MOST_REFINEMENTS):
        kept_users = _most_frequent(pair_users[kept_items[pair_items]], all_users, n_users)
        kept_items = _most_frequent(pair_items[kept_users[pair_users]], all_items, n_items)
        before = filled
        filled = (kept_users[pair_users] & kept_items[pair_items]).sum()
        if filled == before:
            break

    inside = kept_users[users] & kept_items[items]
    cells = (np.cumsum(kept_users) - 1)[users[inside]] * n_items + (np.cumsum(kept_items) - 1)[items[inside]]
    counts = np.bincount(cells, minlength=n_users * n_items)
    sums = np.bincount(cells, rewards[inside], minlength=n_users * n_items)
    means = np.divide(sums, counts, out=np.full(len(counts), np.nan), where=counts > 0)
    return DenseBlock(means.reshape(n_users, n_items), np.flatnonzero(kept_items))


def _count(side: str, wanted: int | None, present: int) -> int:
    if wanted is not None and check_whole(f"dataset.{side}", wanted) > present:
        raise InputError(f"dataset.{side}={wanted}, but the data has {present} {side}. Set it to that or less.")
    return present if wanted is None else int(wanted)


def _most_frequent(indices: np.ndarray, length: int, count: int) -> np.ndarray:
    kept = np.zeros(length, dtype=bool)
    kept[np.argsort(-np.bincount(indices, minlength=length), kind="stable")[:count]] = True
    return kept
