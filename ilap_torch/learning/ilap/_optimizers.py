"""Projected gradient steps on one side's factors, in two metrics that reach the same answers."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from ilap_torch.learning._precision import Precision
from ilap_torch.learning.ilap._ellipsoid import Ellipsoid, ratio

# An ascent step this many times the ellipsoid's longest axis lands almost on the maximum.
_STRIDE = 30
_ASCENT_STEPS = 6


class Optimizer(Protocol):
    """Solves the two problems of a block of rows [B, N, R]. `start` is feasible."""

    def minimise(self, precision: Precision, moments: Tensor, start: Tensor) -> Tensor:
        """Minimise x^T G x / 2 - <moments, x> for each row."""

    def maximise(self, region: Ellipsoid, gradient: Tensor, start: Tensor) -> Tensor:
        """Maximise <gradient, x> over the region."""


class Preconditioned:
    """Step along G^-1 times the gradient and project in the G norm. One full step is exact.

    Example:
        >>> precision = Precision(OnPairs(Pairs(torch.arange(1), (1, 1, 1)), torch.tensor([4.0])), torch.ones(1, 1, 1))
        >>> Preconditioned().minimise(precision, torch.full((1, 1, 1), 8.0), torch.zeros(1, 1, 1))
        tensor([[[2.0000]]])
    """

    def minimise(self, precision: Precision, moments: Tensor, start: Tensor) -> Tensor:
        return precision.solve(moments)

    def maximise(self, region: Ellipsoid, gradient: Tensor, start: Tensor) -> Tensor:
        step = region.precision.solve(gradient)
        return region.centre + step * ratio(region.radius, region.dot(step, gradient)).sqrt()


@dataclass(frozen=True)
class Gradient:
    """Plain gradient steps: with Nesterov's momentum downhill, with the Euclidean projection uphill.

    Example:
        >>> precision = Precision(OnPairs(Pairs(torch.arange(1), (1, 1, 1)), torch.tensor([4.0])), torch.ones(1, 1, 1))
        >>> Gradient(steps=3).minimise(precision, torch.full((1, 1, 1), 8.0), torch.zeros(1, 1, 1))
        tensor([[[2.0000]]])
    """

    steps: int

    def minimise(self, precision: Precision, moments: Tensor, start: Tensor) -> Tensor:
        values, _ = precision.eigen()
        flattest, steepest = values[..., :1], values[..., -1:]
        momentum = (steepest.sqrt() - flattest.sqrt()) / (steepest.sqrt() + flattest.sqrt())
        rows = ahead = start
        for _ in range(self.steps):
            before, rows = rows, ahead + (moments - precision.times(ahead)) / steepest
            ahead = rows + momentum * (rows - before)
        return rows

    def maximise(self, region: Ellipsoid, gradient: Tensor, start: Tensor) -> Tensor:
        flattest = region.precision.eigen()[0][..., :1]
        if region.shared:
            flattest = -region.precision.shards.max(-flattest.amin(1, keepdim=True))
        step = gradient * _STRIDE * ratio(region.radius / flattest, region.dot(gradient, gradient)).sqrt()
        # From the centre, a row with no gradient stays there, as it does under `Preconditioned`.
        rows = region.centre
        for _ in range(_ASCENT_STEPS):
            rows = region.project_euclidean(rows + step)
        return rows
