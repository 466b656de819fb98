"""This module holds simple predictors of rewards, which a model must beat to be of any use."""

from collections.abc import Iterator

import numpy as np

from ilap_torch.policies import Events

# An average is drawn toward the overall mean as if by so many more rewards there. The best of these is taken.
_SHRINKAGES = 1, 4, 16, 64
# Users' and items' averages are fitted in turn so many times.
_TURNS = 4


def baselines(shown: Events, users: np.ndarray, items: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Yield what each predictor is called, and its predictions for these pairs [K] from the rewards that were shown."""
    mean = shown.rewards.mean()
    errors = shown.rewards - mean
    user_count = max(shown.users.max(), users.max()) + 1
    item_count = max(shown.items.max(), items.max()) + 1
    yield "the overall mean", np.full(len(users), mean)
    for shrinkage in (0, *_SHRINKAGES):
        yield "each item's mean", mean + _offsets(shown.items, item_count, errors, shrinkage)[items]
        yield "each user's mean", mean + _offsets(shown.users, user_count, errors, shrinkage)[users]
    for shrinkage in _SHRINKAGES:
        of_users = np.zeros(user_count)
        for _ in range(_TURNS):
            of_items = _offsets(shown.items, item_count, errors - of_users[shown.users], shrinkage)
            of_users = _offsets(shown.users, user_count, errors - of_items[shown.items], shrinkage)
        yield "each user's and item's mean together", mean + of_users[users] + of_items[items]


def _offsets(groups: np.ndarray, count: int, errors: np.ndarray, shrinkage: float) -> np.ndarray:
    return np.bincount(groups, errors, count) / np.maximum(np.bincount(groups, minlength=count) + shrinkage, 1)
