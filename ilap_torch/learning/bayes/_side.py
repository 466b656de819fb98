"""A side is the users, or the items, in a Gibbs chain. A row holds a bias and then R factors."""

from math import sqrt

import torch
from torch import Tensor, nn

from ilap_torch.learning.bayes._conditional import Conditional, conditional
from ilap_torch.learning.bayes._regression import FeatureRegression
from ilap_torch.matrices import OnPairs, block_rows, matmul, triangle

# How many rows the guess of their variances is worth.
_GUESS_WEIGHT = 3.0
# The least share of that guess which features are taken to leave unexplained.
_LEAST_OWN = 0.02


class Side(nn.Module):
    """A side has the chain's `draw` [B, N, 1 + R], its conditional `mean`, and its prior's `variances` [B, 1, 1 + R].

    The prior's mean is 0, or with features a `regression` on them.
    """

    draw: Tensor
    mean: Tensor
    variances: Tensor

    def __init__(
        self, instances: int, count: int, rank: int, dtype: torch.dtype, regression: FeatureRegression | None
    ) -> None:
        super().__init__()
        self.regression = regression
        # How many rows of standard normals a sweep takes.
        feature_count = regression.features.shape[2] if regression else 0
        self.size = count + feature_count
        self.register_buffer("draw", torch.zeros(instances, count, 1 + rank, dtype=dtype))
        self.register_buffer("mean", torch.zeros(instances, count, 1 + rank, dtype=dtype))
        self.register_buffer("variances", torch.ones(instances, 1, 1 + rank, dtype=dtype))

    def reset(self, guess: Tensor) -> None:
        """Start from the `guess` [B, 1, 1 + R] of the variances."""
        if self.regression:
            self.regression.reset(guess)
        self.variances = guess
        self.draw = self.prior_means()
        self.mean = self.prior_means()

    def restart(self, rows: Tensor) -> None:
        """Start the draws of these `rows` [B, N, 1] from their prior means again."""
        self.draw = torch.where(rows, self.prior_means(), self.draw)

    def prior_means(self) -> Tensor:
        """Return each row's prior mean [B, N, 1 + R]."""
        if self.regression:
            return self.regression.prior_means()
        return torch.zeros_like(self.draw)

    def forward(
        self, weights: OnPairs, means: Tensor, level: Tensor, other: Tensor, normals: Tensor, overrelaxation: float
    ) -> tuple[Conditional, Tensor]:
        """Draw the rows, given the `other` side's. See `Conditional` for the first arguments.

        With Adler's `overrelaxation` in 0..1, the new draw leans that far to the opposite side of the mean from the
        last one. Its distribution is the same, but the two draws' errors largely cancel in an average.

        Returns:
            The rows' conditional, and their departures from their prior means, from which `learn` goes on.
        """
        rows = conditional(weights, means, level, other, self.variances)
        count = self.draw.shape[1]
        departures = None
        if self.regression:
            self.mean, shift = self.regression(rows, rows.moments, self.variances, normals[:, count:])
            moved = rows.solve(shift / self.variances)
            sample = rows.sample(normals[:, :count]).add_(moved)
            departures = moved.add_(self.mean).sub_(shift).sub_(self.prior_means())
        else:
            self.mean, sample = rows.mean_and_sample(normals)
        if overrelaxation:
            sample.mul_(sqrt(1 - overrelaxation**2)).sub_(self.draw, alpha=overrelaxation)
        self.draw = sample.add_(self.mean, alpha=1 + overrelaxation)
        return rows, self.draw if departures is None else departures

    def learn(self, rows: Conditional, departures: Tensor, seen: Tensor, guess: Tensor) -> Tensor:
        """Learn the prior from the rows that have been `seen` [B, N, 1], since the others would only slow it.

        Returns the mean bias [B, 1, 1], which is taken out of the rows.
        """
        size = block_rows(departures.shape[2], seen.device)
        blocks = zip(seen.split(size, 1), departures.split(size, 1), strict=True)
        count, biases, squares = rows.shards.sums(
            seen.sum(1, keepdim=True),
            (departures[..., :1] * seen).sum(1, keepdim=True),
            torch.stack([matmul(flags.mT, some.square()) for flags, some in blocks]).sum(0),
        )
        shift = biases / (count + 1)
        squares[..., :1] -= (count + 2) * shift.square()
        self.draw[..., :1] -= shift
        self.mean[..., :1] -= shift
        if self.regression:
            # Features may leave the rows next to nothing, where plain EM would never arrive. MacKay's step does.
            count = matmul(seen.mT, (1 - rows.variances() / self.variances).clamp_(min=0))
            self.regression.learn(guess)
            guess = guess * (1 - self.explained()).clamp(min=_LEAST_OWN)
        target = (squares + _GUESS_WEIGHT * guess) / (count + _GUESS_WEIGHT)
        self.variances = self.variances * (target / self.variances).clamp(0.5, 2)
        return shift

    def total_variances(self) -> Tensor:
        """Return the variances of the columns [B, 1, 1 + R], including what features explain."""
        if self.regression:
            return self.variances + self._explained_variances()
        return self.variances

    def explained(self) -> Tensor:
        """Return the share of the bias's variance, and of all the factors', that features explain [B, 1, 1 + R]."""
        explained = _pooled(self._explained_variances())
        return explained / (explained + _pooled(self.variances))

    def _explained_variances(self) -> Tensor:
        return self.prior_means().square_().mean(1, keepdim=True)

    def covariances(self, rows: Conditional) -> Tensor:
        """Return each row's posterior covariance [B, N, P], packed as `Precision.inverse` is."""
        if not self.regression:
            return rows.inverse
        # The coefficients' variance is passed on to a row as far as it still rests on its prior.
        inherited = matmul(self.regression.features.square(), self.regression.uncertainty)
        inherited *= (rows.variances() / self.variances).square()
        size = inherited.shape[2]
        covariances = rows.inverse.clone()
        diagonal = triangle(size, inherited.dtype, inherited.device).places
        return covariances.index_copy_(2, diagonal[:: size + 1], inherited.add_(rows.variances()))


def _pooled(variances: Tensor) -> Tensor:
    """Return the bias's variance, and for each factor the mean of all the factors'."""
    factors = variances[..., 1:]
    return torch.cat([variances[..., :1], factors.mean(2, keepdim=True).expand_as(factors)], dim=2)
