"""The users, or the items, in a Gibbs chain. A row holds a bias and then R factors."""

from math import sqrt
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ilap_torch.learning._metric import Metric
from ilap_torch.learning._regression import FeatureRegression
from ilap_torch.matrices import Factors, OnPairs

# How many rows the guess of their variances is worth.
_GUESS_WEIGHT = 3.0
# The least share of that guess which features are taken to leave unexplained.
_LEAST_OWN = 0.02


class Conditional(NamedTuple):
    """The rows' precision given the other side. `departures` are their conditional means less their prior ones."""

    metric: Metric
    departures: Tensor


class Side(nn.Module):
    """The chain's `draw` [B, N, 1 + R], its conditional `mean`, and the `variances` [B, 1, 1 + R] of its prior."""

    draw: Tensor
    mean: Tensor
    variances: Tensor

    def __init__(
        self, instances: int, count: int, rank: int, dtype: torch.dtype, regression: FeatureRegression | None
    ) -> None:
        super().__init__()
        self.regression = regression
        # How many rows of standard normals a sweep takes.
        self.size = count + (regression.features.shape[2] if regression else 0)
        self.register_buffer("draw", torch.zeros(instances, count, 1 + rank, dtype=dtype))
        self.register_buffer("mean", torch.zeros(instances, count, 1 + rank, dtype=dtype))
        self.register_buffer("variances", torch.ones(instances, 1, 1 + rank, dtype=dtype))

    def reset(self, guess: Tensor) -> None:
        if self.regression:
            self.regression.reset(guess)
        self.variances = guess
        self.draw, self.mean = self.prior_means(), self.prior_means()

    def release(self, rows: Tensor) -> None:
        """Start the draws of these `rows` [B, N, 1] from their prior means again."""
        self.draw = torch.where(rows, self.prior_means(), self.draw)

    def prior_means(self) -> Tensor:
        return self.regression.prior_means() if self.regression else torch.zeros_like(self.draw)

    def forward(self, weights: OnPairs, targets: OnPairs, other: Tensor, normals: Tensor, swing: float) -> Conditional:
        """Draw the rows, given the `other` side's. `targets` are what is left to explain, times the `weights`.

        A `swing` in 0..1 is Adler's overrelaxation: the new draw leans that far to the opposite side of the mean from
        the last one. Its distribution is the same, but the two draws' errors largely cancel in an average.
        """
        metric = Metric(weights, partners(other), torch.diag_embed(1 / self.variances[:, 0]))
        moments, count = targets @ metric.partners, self.draw.shape[1]
        if not self.regression:
            self.mean = metric.solve(moments)
            self._swing(metric.spread(normals), swing)
            return Conditional(metric, self.mean)
        self.mean, shift = self.regression(metric, moments, self.variances, normals[:, count:])
        drawn_means = metric.solve(shift / self.variances).add_(self.mean)
        self._swing(metric.spread(normals[:, :count]).add_(drawn_means).sub_(self.mean), swing)
        return Conditional(metric, drawn_means.sub_(shift).sub_(self.prior_means()))

    def _swing(self, departures: Tensor, swing: float) -> None:
        self.draw = departures.mul_(sqrt(1 - swing**2)).add_(self.mean, alpha=1 + swing).sub_(self.draw, alpha=swing)

    def learn(self, conditional: Conditional, seen: Tensor, guess: Tensor) -> Tensor:
        """Learn the prior from the rows that have been `seen` [B, N, 1], since the others would only slow it.

        Returns the mean bias [B, 1, 1], which is taken out of the rows.
        """
        count, own = seen.sum(1, keepdim=True), conditional.departures if self.regression else self.draw
        shift = (own[..., :1] * seen).sum(1, keepdim=True) / (count + 1)
        squares = seen.mT @ own.square()
        squares[..., :1] -= (count + 2) * shift.square()
        self.draw[..., :1] -= shift
        self.mean[..., :1] -= shift
        if self.regression:
            # Features may leave the rows next to nothing, where plain EM would never arrive. MacKay's step does.
            count = seen.mT @ (1 - conditional.metric.variances() / self.variances).clamp_(min=0)
            self.regression.learn(guess)
            guess = guess * (1 - self.explained()).clamp(min=_LEAST_OWN)
        target = (squares + _GUESS_WEIGHT * guess) / (count + _GUESS_WEIGHT)
        self.variances = self.variances * (target / self.variances).clamp(0.5, 2)
        return shift

    def explained(self) -> Tensor:
        """The share of the bias's variance, and of all the factors', that features explain [B, 1, 1 + R]."""
        explained = _pooled(self.prior_means().square_().mean(1, keepdim=True))
        return explained / (explained + _pooled(self.variances))

    def leverages(self, conditional: Conditional) -> Factors:
        """The variance of each pair's value [B, N, M] that comes from doubt about this side."""
        leverages, metric = conditional.metric.leverages(), conditional.metric
        if not self.regression:
            return leverages
        # Doubt about the coefficients reaches a row as far as it still rests on its prior.
        inherited = self.regression.features.square() @ self.regression.uncertainty
        return leverages.plus(Factors(inherited * (metric.variances() / self.variances).square(), metric.partners**2))


def partners(rows: Tensor) -> Tensor:
    """What the other side's bias and factors are multiplied by."""
    rows = rows.clone()
    rows[..., 0] = 1
    return rows


def unexplained(weights: OnPairs, means: Tensor, biases: Tensor) -> OnPairs:
    """The pairs' `means` less their `biases` [K], which it overwrites, times their weights."""
    return OnPairs(weights.pairs, torch.sub(means, biases, out=biases).mul_(weights.numbers))


def product(level: Tensor, users: Tensor, items: Tensor) -> Factors:
    """The model's values, with the level and the biases among the factors."""
    return Factors(
        torch.cat([users[..., :1] + level, partners(users)], dim=2),
        torch.cat([torch.ones_like(items[..., :1]), items], dim=2),
    )


def _pooled(variances: Tensor) -> Tensor:
    """The bias's variance, and for each factor the mean of all the factors'."""
    factors = variances[..., 1:]
    return torch.cat([variances[..., :1], factors.mean(2, keepdim=True).expand_as(factors)], dim=2)
