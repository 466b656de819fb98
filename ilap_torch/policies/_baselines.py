"""The baselines of the paper's section 4."""

from collections.abc import Sequence
from math import log, sqrt

import numpy as np
import torch
from torch import Tensor

from ilap_torch.core.devices import to_device, to_host
from ilap_torch.core.errors import check_number
from ilap_torch.core.seeding import stream
from ilap_torch.learning import Belief
from ilap_torch.market import Allocation, Market
from ilap_torch.policies._estimators import Contextual, LeastSquares, LowRank, Regularised
from ilap_torch.policies._feedback import padded


class CxRwe(Contextual):
    """Recommendations without exploration: allocate on the estimate, with known item features."""


class LrRwe(LowRank):
    """Recommendations without exploration: allocate on the low-rank estimate."""

    ridge: float = 2.0


class Cucb(Regularised):
    """Combinatorial UCB: each pair is an arm of its own.

    Options:
        exploration: the bonus, in deviations times the square root of the log of the round.
    """

    gamma: float = 1.0
    exploration: float = 0.02

    def prepare(self) -> None:
        super().prepare()
        check_number("exploration", self.exploration, 0)

    def believe(self) -> Belief:
        weights, targets = self.evidence()
        return Belief(targets / weights, (self.noise_variance() / weights).sqrt_())

    def scores(self, belief: Belief) -> Tensor:
        return belief.mean.add(belief.deviation, alpha=self.exploration * sqrt(log(self.round + 2)))


class Interactive(LeastSquares):
    """Interactive recommendations: each user's best items, whatever their capacity, and no prices.

    An item with too many takers goes to a random subset. The others count as rewards of zero.

    Options:
        exploration: the bonus, in deviations.
    """

    exploration: float = 0.35

    def prepare(self) -> None:
        super().prepare()
        check_number("exploration", self.exploration, 0)
        # Kept apart from the history, so that the noise and the mean reward come from real feedback.
        self.turned_away: Tensor
        self.register_buffer("turned_away", torch.zeros_like(self.history.counts))

    def evidence(self) -> tuple[Tensor, Tensor]:
        weights, targets = super().evidence()
        return weights + self.turned_away, targets

    def scores(self, belief: Belief) -> Tensor:
        return belief.mean.add(belief.deviation, alpha=self.exploration)

    def allocate(self, belief: Belief, markets: Sequence[Market]) -> list[tuple[Allocation, np.ndarray]]:
        problem, cleared, lost = self.problem, [], []
        for instance, scores, market in zip(problem.instances, to_host(self.scores(belief)), markets, strict=True):
            users, items = _favourites(scores, market)
            served = _lottery(items, market.capacities, stream(problem.seed, instance, "lottery", self.round))
            cleared.append((Allocation(users[served], items[served]), np.zeros(problem.items)))
            lost.append(np.stack([users * problem.items + items, ~served]))
        pairs, counts = to_device(padded(lost), self.turned_away).unbind(1)
        self.turned_away.flatten(1).scatter_add_(1, pairs, counts.to(problem.dtype))
        return cleared


class CxIr(Interactive, Contextual):
    """Interactive recommendations with known item features."""


class LrIr(Interactive, LowRank):
    """Interactive recommendations with learnt factors."""

    gamma: float = 0.01
    ridge: float = 4.0
    exploration: float = 0.2


def _favourites(scores: np.ndarray, market: Market) -> Allocation:
    """As many of each user's best eligible items as the user demands."""
    if np.isnan(scores).any():
        raise FloatingPointError("The values to allocate on contain NaN.")
    scores = market.masked(scores)
    depth = min(market.demands.max(), scores.shape[1])
    best = scores.argmax(axis=1)[:, None] if depth == 1 else np.argsort(-scores, kind="stable")[:, :depth]
    wanted = (np.arange(depth) < market.demands[:, None]) & np.isfinite(np.take_along_axis(scores, best, 1))
    return Allocation(np.nonzero(wanted)[0], best[wanted])


def _lottery(items: np.ndarray, capacities: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Which requests [K] for these items are served."""
    order = np.lexsort((generator.random(len(items)), items))
    place = np.empty_like(order)
    place[order] = np.arange(len(order)) - np.searchsorted(items[order], items[order])
    return place < capacities[items]
