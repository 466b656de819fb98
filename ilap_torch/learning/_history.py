"""All the feedback so far is kept as sufficient statistics of the pairs that have any."""

from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ilap_torch.core.devices import device_memory, empty
from ilap_torch.core.memory import require_memory
from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.learning._table import PairTable
from ilap_torch.matrices import OnPairs

# Before any feedback, on the reward scale 0..1. Each counts as one observation.
GUESSED_REWARD = 0.5
_GUESSED_VARIANCE = 0.2**2
# How many repeated observations the noise level from unrepeated ones is worth.
_UNREPEATED_WEIGHT = 20
# Less noise than this would leave float32 nothing of the prior.
SMALLEST_VARIANCE = 0.005**2
# A policy that reads one dense array will make several more.
_DENSE_ARRAYS = 8


class Tally(NamedTuple):
    """This sums up rewards by ascending flat `keys` [K]: their `counts`, `sums`, `scatter` about the means and `zeros`.

    Purchases also come `singly`: their ascending keys, which may repeat, their prices, and whether they were bought.
    """

    keys: Tensor
    counts: Tensor
    sums: Tensor
    scatter: Tensor
    zeros: Tensor
    singly: tuple[Tensor, ...] = ()


class History(PairTable):
    """A history has the `pairs` with feedback, and their `pair_counts` (n) and reward `pair_sums` [K].

    `scatter` [B] is that of the rewards about their pairs' means.

    Args:
        instances, users, items: B, N and M.
        dtype: of the numbers.
        more: the names of a subclass's further columns.
        shards: the processes that share the users.
    """

    pair_counts: Tensor
    pair_sums: Tensor
    scatter: Tensor

    def __init__(
        self, instances: int, users: int, items: int, dtype: torch.dtype, *more: str, shards: Shards = ALONE
    ) -> None:
        super().__init__((instances, users, items), dtype, "pair_counts", "pair_sums", *more, shards=shards)
        self.register_buffer("scatter", torch.zeros(instances, dtype=dtype))

    def pair_means(self) -> Tensor:
        """Return each pair's mean reward [K]."""
        return torch.div(self.pair_sums, self.pair_counts, out=empty(self.pair_sums, len(self.keys)))

    @property
    def counts(self) -> Tensor:
        """Return the counts as a dense [B, N, M]. It is made on request, as are `sums` and `means()`."""
        return self._dense(self.pair_counts)

    @property
    def sums(self) -> Tensor:
        return self._dense(self.pair_sums)

    def means(self) -> Tensor:
        return self._dense(self.pair_means())

    def add(self, tally: Tally) -> None:
        """Merge in more rewards."""
        self.update(tally.keys, partial(self._added, tally))

    def _added(self, tally: Tally, *columns: Tensor) -> list[Tensor]:
        """Return the tally's pairs' new numbers, from their old ones in each column."""
        counts, sums = columns
        added = self.pairs.others(tally.keys).totals(added_scatter(counts, sums, tally))
        self.scatter = self.scatter + added.flatten()
        return [counts + tally.counts, sums + tally.sums]

    def inherit(self, other: PairTable, users: Tensor | None = None, items: Tensor | None = None) -> None:
        super().inherit(other, users, items)
        if self.shards.any(len(self.keys) < len(other.keys)):
            # No pair's own scatter is kept, so those that go take their share of it.
            now = self.pairs.totals(self.get_buffer("pair_counts") - 1).flatten()
            then = other.pairs.totals(other.get_buffer("pair_counts") - 1).flatten()
            self.scatter = self.scatter * now / then.clamp(min=1)

    def mean_reward(self) -> Tensor:
        """Return the mean of all rewards [B, 1, 1]."""
        return (self.pairs.totals(self.pair_sums) + GUESSED_REWARD) / (self.pairs.totals(self.pair_counts) + 1)

    def range_of_means(self) -> tuple[float, float]:
        """Return the ends of the scale 0..1, or the least and the greatest mean of a pair if those are beyond it."""
        means = torch.cat([self.pair_means(), torch.arange(2).to(self.pair_sums)])
        below, above = self.shards.max(torch.stack([-means.min(), means.max()]).cpu().numpy()).tolist()
        return -below, above

    def noise_variance(self, known: float | None = None) -> Tensor:
        """Return the variance of a reward about its pair's true mean [B, 1, 1], given its deviation if `known`."""
        if known is None:
            variance = self._noise
        else:
            variance = self.scatter.new_full((len(self.scatter), 1, 1), known**2)
        return variance.clamp(min=SMALLEST_VARIANCE)

    @cached_property
    def _noise(self) -> Tensor:
        """Return the pooled variance within pairs.

        Repeated pairs measure it whatever the model. Until there are some, the variance left after removing
        user and item means stands in; that is an overestimate, which errs toward exploring.
        """
        pairs = self.pairs
        residuals = self.pair_means()
        of_users = pairs.row_lengths().to(residuals.dtype)
        of_items = pairs.column_lengths().to(residuals.dtype)
        residuals -= pairs.of_columns(OnPairs(pairs, residuals).mT.sums() / of_items.clamp(min=1))
        residuals -= pairs.of_rows(OnPairs(pairs, residuals).sums() / of_users.clamp(min=1))
        freedom = self.shards.sum(total(of_users) - total(of_users.clamp(max=1))) - total(of_items.clamp(max=1))
        unrepeated = (pairs.totals(residuals.square_()) + _GUESSED_VARIANCE) / (freedom.clamp(min=0) + 1)
        scatter = self.scatter[:, None, None] + _UNREPEATED_WEIGHT * unrepeated
        [repeats] = pairs.map(lambda part, counts: [part.totals(counts - 1)], self.pair_counts)
        return scatter / (repeats + _UNREPEATED_WEIGHT)

    def _dense(self, numbers: Tensor) -> Tensor:
        instances, users, items = self.shape
        require_memory(
            _DENSE_ARRAYS * instances * users * items * numbers.itemsize,
            f"A policy that reads dense arrays of {users:,} users and {items:,} items",
            "Read `pairs`, `pair_counts` and `pair_sums` of the history instead.",
            device_memory(numbers.device),
        )
        return self.pairs.dense(numbers)


def added_scatter(counts: Tensor, sums: Tensor, tally: Tally) -> Tensor:
    """Return how much the scatter of pairs with these counts and sums [K] grows by the tally."""
    shift = sums / counts.clamp(min=1e-20) - tally.sums / tally.counts
    return tally.scatter + shift.square() * counts * tally.counts / (counts + tally.counts)


def total(values: Tensor) -> Tensor:
    """Return each instance's sum: [B, N, R] to [B, 1, 1]."""
    return values.sum((1, 2), keepdim=True)


def user_mean(rows: Tensor, shards: Shards) -> Tensor:
    """Return the mean over the users of all processes: [B, N, R] to [B, 1, R]."""
    return shards.mean(rows.mean(1, keepdim=True), rows.shape[1])
