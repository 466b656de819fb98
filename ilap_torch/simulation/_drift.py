"""Tastes may change during a run."""

from dataclasses import dataclass

import numpy as np

from ilap_torch.core.errors import check_number, check_whole
from ilap_torch.core.low_rank import LowRank


@dataclass(frozen=True)
class Drift:
    """After `every` so many rounds, a share of the `items` and of the `users` trade natures among themselves.

    So each becomes something else under the same name and features, while the market as a whole stays alike.
    """

    every: int | None = None
    items: float = 0.5
    users: float = 0.0

    def __post_init__(self) -> None:
        if self.every is not None:
            check_whole("drift.every", self.every)
        check_number("drift.items", self.items, 0, 1)
        check_number("drift.users", self.users, 0, 1)

    def season(self, round_number: int) -> int:
        """Return how many changes have come by this round."""
        if self.every is None:
            return 0
        return max(round_number - 1, 0) // int(self.every)

    def changed(self, means: np.ndarray | LowRank, generator: np.random.Generator) -> np.ndarray | LowRank:
        """Return the next season's means [N, M]."""
        users = _traded(means.shape[0], self.users, generator)
        items = _traded(means.shape[1], self.items, generator)
        if isinstance(means, LowRank):
            return LowRank(means.user_factors[users], means.item_factors[items])
        return means[np.ix_(users, items)]


def _traded(count: int, share: float, generator: np.random.Generator) -> np.ndarray:
    """Return the order in which a random share of the places pass their contents round a ring."""
    order = np.arange(count)
    ring = generator.choice(count, round(share * count), replace=False)
    order[ring] = np.roll(ring, 1)
    return order
