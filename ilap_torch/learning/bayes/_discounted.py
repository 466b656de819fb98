"""This module holds a history whose rewards may count for less than they did."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ilap_torch.core.devices import empty
from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.learning._history import History, Tally, added_scatter, total
from ilap_torch.learning.bayes._links import Links, Log
from ilap_torch.matrices import OnPairs, Pairs

# Weights never reach zero, so that every pair keeps a mean.
_LEAST_WEIGHT = 1e-4
_LEAST_WEIGHT_OF_ZERO = 0.05


class Weighted(NamedTuple):
    """For some pairs [K], this holds their rewards' weight, mean and scatter about it, and the weight of zeros.

    Amounts have a `lump` [B, 1, 1], as their link says, and a `zero_share` of their weight. For others both are 0.
    Purchases also come `singly`, as in a `Tally`, and with their weights.
    """

    weights: Tensor
    means: Tensor
    scatter: Tensor
    zeros: Tensor
    lump: Tensor
    zero_share: Tensor
    singly: tuple[Tensor, ...] = ()


class DiscountedHistory(History):
    """This history also keeps each pair's discounted count, count of zeros, sum and scatter [K]."""

    pair_weights: Tensor
    pair_zeros: Tensor
    pair_totals: Tensor
    pair_scatter: Tensor

    def __init__(self, instances: int, users: int, items: int, dtype: torch.dtype, shards: Shards = ALONE) -> None:
        columns = "pair_weights", "pair_zeros", "pair_totals", "pair_scatter"
        super().__init__(instances, users, items, dtype, *columns, shards=shards)

    def weighted(self, links: Links, tally: Tally | None = None) -> Weighted:
        """Return the rewards so far, or else those of a `tally`, as each instance's link takes them."""
        if tally is None:
            pairs = self.pairs
        else:
            pairs = self.pairs.others(tally.keys)
        columns = self.pair_weights, self.pair_totals, self.pair_scatter, self.pair_zeros
        weights, sums, scatter, zeros = columns if tally is None else tally[1:5]
        nothing = self.scatter.new_zeros(self.shape[0], 1, 1)
        means = torch.div(sums, weights, out=empty(sums, len(sums)))
        rewards = Weighted(weights, means, scatter, zeros, nothing, nothing)
        if Log() not in links:
            return rewards
        zero_weight, factor = self.zero_weight()
        amounts = _with_lighter_zeros(pairs, rewards, zero_weight, factor)
        weights, means, scatter, zeros = links.each(
            lambda link: (amounts if link == Log() else rewards)[:4], pairs.sizes
        )
        lumps = self._lumps(zero_weight)
        lump, zero_share = links.each(lambda link: lumps if link == Log() else (nothing, nothing))
        return Weighted(weights, means, scatter, zeros, lump, zero_share)

    def _lumps(self, zero_weight: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean reward times the odds of a zero [B, 1, 1], and the share of zeros, if zeros weigh so much."""
        count, zeros, total = map(self.pairs.totals, (self.pair_weights, self.pair_zeros, self.pair_totals))
        odds = zero_weight * zeros / (count - zeros).clamp(min=1)
        return odds * total.clamp(min=0) / count.clamp(min=1), odds / (1 + odds)

    def discount(self, places: Tensor, weight: float) -> None:
        """Let all the rewards of each pair in these `places` count as this share of one."""
        weights = self.pair_weights.index_select(0, places)
        kept = torch.maximum(weight / weights.clamp(min=1), _LEAST_WEIGHT / weights).clamp_(max=1)
        for column in self.read()[3:]:
            column.index_copy_(0, places, column.index_select(0, places).mul_(kept))

    def clear(self, instances: Tensor) -> None:
        """Drop all the rewards of the chosen `instances` [B, 1, 1]."""
        self.keep(self.pairs.of_instances(~instances))
        self.scatter = self.scatter * ~instances.flatten()

    def zero_weight(self) -> tuple[Tensor, Tensor]:
        """Return what a reward of zero should count for [B, 1, 1], and the factor that then keeps the means right.

        Where zeros strike all users, items and pairs alike they are noise, and the other rewards tell far more
        without them. Their weight is the share of their variation that chance does not explain.
        """
        pairs = self.pairs
        weights = self.pair_weights
        zeros = self.pair_zeros
        count = pairs.totals(weights)
        missed = pairs.totals(zeros)
        chance = (missed + 0.5) / (count + 1)
        excess = zeros - weights * pairs.of_instances(chance)
        repeated = (weights > 1).to(weights.dtype)
        tests: list[Sequence[Tensor]] = [(pairs.totals(repeated * excess.square() / weights), pairs.totals(repeated))]
        for of_users in (True, False):
            sides = [OnPairs(pairs, weights), OnPairs(pairs, excess)]
            if not of_users:
                sides = [each.mT for each in sides]
            counts, excesses = map(OnPairs.sums, sides)
            repeated = (counts > 1).to(weights.dtype)
            tests.append(
                self.shards.for_side(of_users).sums(
                    total(repeated * excesses.square() / counts.clamp(min=1)), total(repeated)
                )
            )
        weight = torch.full_like(count, _LEAST_WEIGHT_OF_ZERO)
        for squares, groups in tests:
            # One standard error is added, so that uncertainty favours the zeros.
            dispersion = (squares / (chance * (1 - chance)) + 1) / (groups + 1) + (2 / (groups + 1)).sqrt()
            weight = torch.maximum(weight, 1 - 1 / dispersion)
        return weight, 1 - (1 - weight) * missed / count.clamp(min=1)

    def _added(self, tally: Tally, *columns: Tensor) -> list[Tensor]:
        weights, zeros, totals, scatter = columns[2:]
        return [
            *super()._added(tally, *columns[:2]),
            weights + tally.counts,
            zeros + tally.zeros,
            totals + tally.sums,
            scatter + added_scatter(weights, totals, tally),
        ]


def _with_lighter_zeros(pairs: Pairs, rewards: Weighted, weight: Tensor, factor: Tensor) -> Weighted:
    """Return the rewards with their zeros at this `weight`, and all times this `factor` [B, 1, 1]."""
    weights = rewards.weights - rewards.zeros * pairs.of_instances(1 - weight)
    factor = pairs.of_instances(factor)
    sums = rewards.weights * rewards.means
    scatter = (rewards.scatter + sums * (rewards.means - sums / weights)).clamp_(min=0)
    return rewards._replace(weights=weights, means=sums / weights * factor, scatter=scatter * factor.square())
