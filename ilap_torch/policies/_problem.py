"""This module holds what a policy is told about its markets."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.policies._pricing import Pricing


@dataclass(frozen=True)
class Problem:
    """This is what a policy is told about the B instances that it serves.

    Attributes:
        users: how many this process has.
        noise: the deviation of a reward, or None to estimate it.
        features: [B, M, R] item features, if any are known.
        user_features: [B, N, D] likewise, for a model that `takes_features`.
        unit: what a reward of 1 is in the caller's own units.
        instances: the instances' numbers, which with `seed` name their random streams.
        pricing: None for the algorithm's own rule.
        map: applies a function to each instance's LP; a pool's `map` solves them side by side.
        rounds: how many a run is to play, if that is known. A run may be extended later.
        single_demands: whether it is known that no user will ever want several items.
        shards: the processes that share the users.

    Example:
        >>> Cucb(problem=Problem(users=3, items=2, rank=1, instances=[0, 1])).history.shape
        (2, 3, 2)
    """

    users: int
    items: int
    rank: int
    noise: float | None = None
    features: np.ndarray | None = None
    instances: Sequence[int] = (0,)
    seed: int = 0
    pricing: Pricing | None = None
    solver: str = "auto"
    dtype: torch.dtype = torch.float32
    map: Callable[..., Iterable[Any]] = map
    user_features: np.ndarray | None = None
    unit: float = 1.0
    rounds: int | None = None
    single_demands: bool = False
    shards: Shards = ALONE
