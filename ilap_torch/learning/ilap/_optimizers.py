"""This module holds projected gradient steps on one side's factors, and the direct solutions to which they converge.

The steps work on blocks of rows, laid out as `Precision.blockwise` gives them: matrices are [R, R, n], vectors are
[R, n], and each row's own numbers are [n].
"""

from dataclasses import dataclass
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from ilap_torch.core.fused import fused
from ilap_torch.learning._precision import Precision, stack_times
from ilap_torch.learning.ilap._ellipsoid import Ellipsoid, ratio

# A gradient of fewer roundings than this is mostly the rounding in G x, which further steps would only chase.
ROUNDINGS = 16


class Optimizer(Protocol):
    """An optimizer solves the two problems of one side's rows [B, N, R], from a feasible `start`."""

    def minimise(self, precision: Precision, moments: Tensor, start: Tensor) -> Tensor:
        """Minimise x^T G x / 2 - <moments, x> for each row."""

    def maximise(self, region: Ellipsoid, gradient: Tensor, start: Tensor) -> Tensor:
        """Maximise <gradient, x> over the region."""


class Preconditioned:
    """Step along G^-1 times the gradient, and project in the G norm. One such step is exact."""

    def minimise(self, precision: Precision, moments: Tensor, start: Tensor) -> Tensor:
        return precision.solve(moments)

    def maximise(self, region: Ellipsoid, gradient: Tensor, start: Tensor) -> Tensor:
        step = region.precision.solve(gradient)
        return region.onto_surface(step, region.dot(step, gradient))


@dataclass(frozen=True)
class Gradient:
    """Take a fixed number of gradient `steps` from the start, which only ever multiply by G.

    Each row's gradient is scaled by G's diagonal and made conjugate to its last step, and the step's length is the
    best on that line. A row that has converged to rounding stays where it is, so the host never has to look.
    """

    steps: int

    def minimise(self, precision: Precision, moments: Tensor, start: Tensor) -> Tensor:
        return precision.blockwise(partial(_gradient_steps, steps=self.steps, is_ascent=False), moments, start)

    def maximise(self, region: Ellipsoid, gradient: Tensor, start: Tensor) -> Tensor:
        """Climb the constraint's Lagrangian, and project onto the ellipsoid in the G norm.

        That projection only rescales the offset from the centre, as does the Lagrange multiplier. So the steps take
        the multiplier as 1, and one projection after the last step gives what one after each step would.
        """
        ascend = partial(_gradient_steps, steps=self.steps, is_ascent=True)
        step = region.precision.blockwise(ascend, gradient, start - region.centre)
        return region.onto_surface(step, region.dot(step, gradient))


@fused("ilap_torch.learning.ilap._triton_steps", "gradient_steps")
def _gradient_steps(gram: Tensor, moments: Tensor, rows: Tensor, steps: int, is_ascent: bool) -> Tensor:
    """Lower x^T G x / 2 - <moments, x> from these `rows` x. An ascent begins and ends with the best multiple."""
    pushed = stack_times(gram, rows)
    if is_ascent:
        rows, pushed = _best_multiple(moments, rows, pushed)

    scales = gram.diagonal().T.reciprocal()
    tolerance = (ROUNDINGS * torch.finfo(gram.dtype).eps) ** 2 * _dot(moments, moments * scales)
    downhill = moments - pushed
    direction = torch.zeros_like(rows)
    last_slope = torch.ones_like(tolerance)
    for _ in range(steps):
        scaled = downhill * scales
        slope = _dot(downhill, scaled)
        slope *= slope > tolerance
        direction = scaled.addcmul_(direction, ratio(slope, last_slope))
        change = stack_times(gram, direction)
        stride = ratio(slope, _dot(direction, change))
        rows = rows.addcmul(direction, stride)
        downhill.addcmul_(change, stride, value=-1)
        last_slope = slope

    if is_ascent:
        rows, _ = _best_multiple(moments, rows, moments - downhill)
    return rows


def _best_multiple(gradient: Tensor, rows: Tensor, pushed: Tensor) -> tuple[Tensor, Tensor]:
    """Scale each row x, and its product G x, so that x^T G x equals <gradient, x>. No other multiple gains more."""
    scale = ratio(_dot(gradient, rows), _dot(rows, pushed))
    return rows * scale, pushed * scale


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(0)
