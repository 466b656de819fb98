"""This module holds optimizers that also keep the bounds which the paper's main text puts on the model."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ilap_torch.learning._precision import Precision, apply
from ilap_torch.learning.ilap._ellipsoid import Ellipsoid, ratio
from ilap_torch.learning.ilap._optimizers import Preconditioned
from ilap_torch.matrices import matmul

# So many halvings narrow an interval to 1e-12 of its length.
_BISECTIONS = 40
# Newton's method doubles its digits once it is near, so most of these steps are to spare.
_NEWTON_STEPS = 20
# The weight of the box against the objective in each ADMM step.
_PENALTY = 4.0


class UnitBall:
    """This keeps rows to a length of at most 1: the set F of CX-ILAP. Both problems are solved in G's eigenbasis."""

    def minimise(self, precision: Precision, moments: Tensor, start: Tensor) -> Tensor:
        values, vectors = precision.eigen()
        return apply(vectors, _damped(apply(vectors.mT, moments) / values, 1 / values))

    def maximise(self, region: Ellipsoid, gradient: Tensor, start: Tensor) -> Tensor:
        """A blend of the two constraints is one ellipsoid. Bisect for the blend whose maximum meets both."""
        values, vectors = region.precision.eigen()
        values = values / (region.radius + 1e-20)
        centre = apply(vectors.mT, region.centre)
        gradient = apply(vectors.mT, gradient)
        log_odds = torch.zeros_like(centre[..., :1])
        stride = 16.0
        for _ in range(_BISECTIONS):
            ellipsoid = log_odds.sigmoid()
            ball = (-log_odds).sigmoid()
            curvature = ellipsoid * values + ball
            shrinkage = ellipsoid * values / curvature
            room = (1 - ball * region.dot(shrinkage * centre, centre)).clamp(min=0)
            step = gradient / curvature
            rows = shrinkage * centre + step * ratio(room, region.dot(step, gradient)).sqrt()
            offset = rows - centre
            log_odds = log_odds + stride * (region.dot(offset, values * offset) - region.dot(rows, rows)).sign()
            stride /= 2
        # A row with no gradient has no reason to move.
        return torch.where(region.dot(gradient, gradient) > 0, apply(vectors, rows), region.centre)


def _damped(points: Tensor, rates: Tensor) -> Tensor:
    """Return points / (1 + multiplier * rates), with the least multiplier that gives each row a length of 1 or less.

    Newton's method on the reciprocal of the length, which is concave, rises to the root from zero.
    """
    multiplier = torch.zeros_like(points[..., :1])
    for _ in range(_NEWTON_STEPS):
        damping = 1 + multiplier * rates
        squares = (points / damping).square()
        length = squares.sum(2, keepdim=True)
        slope = (ratio(squares, length) * rates / damping).sum(2, keepdim=True)
        excess = (length.sqrt() - 1).clamp(min=0)
        multiplier = multiplier + ratio(excess, slope)
    return points / (1 + multiplier * rates)


@dataclass(frozen=True)
class UnitEntries:
    """This keeps the rows' products with all partners within -1..1, by ADMM: the set L of LR-ILAP.

    After any number of `steps` the answer is feasible; more steps bring it closer to the optimum. The box binds
    each pair on its own, so this alone of the optimizers holds dense arrays.
    """

    steps: int

    def minimise(self, precision: Precision, moments: Tensor, start: Tensor) -> Tensor:
        free = precision.solve(moments)
        return self._split(precision, free, lambda boxed: torch.lerp(boxed, free, 1 / (1 + _PENALTY)))

    def maximise(self, region: Ellipsoid, gradient: Tensor, start: Tensor) -> Tensor:
        step = (Preconditioned().maximise(region, gradient, start) - region.centre) / _PENALTY
        move = self._split(region.precision, start, lambda boxed: region.project(boxed + step)) - start

        # Rescaling into the box may leave the ellipsoid, so go only as far as its surface.
        pushed = region.precision.times(move)
        length = region.dot(move, pushed)
        lean = region.dot(start - region.centre, pushed)
        room = (region.radius - region.distance(start)).clamp(min=0)
        share = ratio((lean.square() + length * room).sqrt() - lean, length).clamp(max=1)
        return start + move * share * (region.dot(gradient, move) > 0)

    def _split(self, precision: Precision, rows: Tensor, update: Callable[[Tensor], Tensor]) -> Tensor:
        """Alternate between the box and `update`, which takes the rows that the box asks for."""
        weights = precision.weights.to_dense()
        multipliers = torch.zeros_like(weights)
        for _ in range(self.steps):
            entries = matmul(rows, precision.partners.mT)
            wanted = entries + multipliers
            clipped = wanted.clamp(-1, 1)
            multipliers = wanted - clipped
            gradient = matmul(weights * (clipped - multipliers - entries), precision.partners)
            rows = update(rows + precision.solve(gradient))
        return rows / matmul(rows, precision.partners.mT).abs().amax(2, keepdim=True).clamp(min=1)
