"""The confidence sets, and the projections onto them. Rows are one side's factors [B, N, R]."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ilap_torch.learning._history import total
from ilap_torch.learning._precision import Precision, apply

_NEWTON_STEPS = 20


@dataclass(frozen=True)
class Ellipsoid:
    """Rows whose squared G-distance from `centre` is at most `radius` [B, 1, 1].

    Each row has the radius to itself (the paper's E_{2,inf}), or all rows have it `shared` (E_2).

    Example:
        >>> precision = Precision(OnPairs(Pairs(torch.arange(1), (1, 1, 1)), torch.tensor([4.0])), torch.ones(1, 1, 1))
        >>> region = Ellipsoid(precision, torch.zeros(1, 1, 1), radius=torch.ones(1, 1, 1), shared=False)
        >>> region.project(torch.full((1, 1, 1), 3.0))
        tensor([[[0.5000]]])
    """

    precision: Precision
    centre: Tensor
    radius: Tensor
    shared: bool

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        """The inner product over whatever shares one radius: [B, N, 1] or [B, 1, 1]."""
        return self.total(left * right)

    def total(self, rows: Tensor) -> Tensor:
        """Likewise the sum."""
        return self.precision.shards.sum(total(rows)) if self.shared else row_sums(rows)

    def distance(self, rows: Tensor) -> Tensor:
        """The squared G-distance from the centre, to compare with `radius`."""
        offset = rows - self.centre
        return self.dot(offset, self.precision.times(offset))

    def project(self, rows: Tensor) -> Tensor:
        """The nearest point in the G norm, in which the set is a ball."""
        shrink = ratio(self.radius, self.distance(rows)).sqrt().clamp(max=1)
        return self.centre + shrink * (rows - self.centre)

    def project_euclidean(self, rows: Tensor) -> Tensor:
        """The nearest point in the ordinary norm: centre + (I + multiplier G)^-1 (rows - centre)."""
        values, vectors = self.precision.eigen()
        offset = apply(vectors.mT, rows - self.centre)
        damped = damp(offset * values.sqrt(), values, self.radius, self.total)
        return self.centre + apply(vectors, damped / values.sqrt())


def row_sums(rows: Tensor) -> Tensor:
    return rows.sum(2, keepdim=True)


def damp(
    points: Tensor, rates: Tensor, radius: Tensor | float, summed: Callable[[Tensor], Tensor] = row_sums
) -> Tensor:
    """points / (1 + multiplier * rates), with the least multiplier for a squared length of `radius` or less.

    Newton's method on the reciprocal of the length, which is concave, rises to the root from zero.
    """
    multiplier = torch.zeros_like(summed(points))
    for _ in range(_NEWTON_STEPS):
        damping = 1 + multiplier * rates
        squares = (points / damping).square()
        length = summed(squares)
        slope = summed(ratio(squares, length) * rates / damping)
        excess = ((length / (radius + 1e-30)).sqrt() - 1).clamp(min=0)
        multiplier = multiplier + ratio(excess, slope)
    return points / (1 + multiplier * rates)


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """A quotient of non-negative numbers that stays finite when the denominator is 0."""
    return numerator / denominator.clamp(min=1e-20)
