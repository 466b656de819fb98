"""This module holds regularised least squares for the factors.

With weights n + gamma and targets (reward sums + gamma * initial estimate), both [B, N, M], the paper's
loss L_2(Theta) + gamma ||Theta - Theta_0||^2 is sum(weights * Theta^2 - 2 targets * Theta) plus a constant.
Both are sparse but for their gamma part, whose products have a closed form. Under a learnt prior they have no such
part, and the penalties on the factors do its work.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ilap_torch.learning._history import total
from ilap_torch.learning._precision import Precision
from ilap_torch.learning.ilap._optimizers import Optimizer
from ilap_torch.matrices import Batch, Factors, OnPairs, Operator, Variance


class Penalty(NamedTuple):
    """Each row of one side adds sum(weights * (row - mean)^2) to the loss. Both are [B, 1, R]."""

    weights: Tensor
    mean: Tensor

    @classmethod
    def ridge(cls, weight: Tensor | float, like: Tensor) -> "Penalty":
        """Pull every factor toward zero with one `weight` [B, 1, 1]. `like` is any side's rows."""
        zeros = like.new_zeros(len(like), 1, like.shape[2])
        return cls(zeros + weight, zeros)


class Block:
    """This is the least squares of one side's rows, while their `partners` on the other side stay fixed."""

    def __init__(self, weights: OnPairs, targets: Operator, partners: Tensor, penalty: Penalty) -> None:
        self.precision = Precision(weights, partners, torch.diag_embed(penalty.weights[:, 0]))
        self.penalty = penalty
        self._targets = targets

    def minimise(self, start: Tensor, optimizer: Optimizer) -> Tensor:
        return optimizer.minimise(self.precision, self._moments(), start)

    def squared_gradient(self, rows: Tensor) -> Tensor:
        """Return the squared length [B, 1, 1] of the loss's gradient at these rows."""
        gradient = 2 * (self.precision.times(rows) - self._moments())
        return self.precision.shards.sum(total(gradient.square()))

    def cost(self, rows: Tensor) -> Tensor:
        """Return the penalty [B, 1, 1] on these rows."""
        squares = (rows - self.penalty.mean).square()
        return self.precision.shards.sum(total(self.penalty.weights * squares))

    def _moments(self) -> Tensor:
        moments = self._targets @ self.precision.partners
        return moments.add_(self.penalty.weights * self.penalty.mean)


@dataclass(frozen=True)
class Fit:
    """This holds the fitted `factors`, the `weights` behind them, and the block of each side that was fitted."""

    factors: Factors
    weights: OnPairs
    users: Block
    items: Block | None = None

    @cached_property
    def estimate(self) -> Batch:
        """Return the product of the factors [B, N, M]."""
        return self.factors.batch()

    @cached_property
    def entries(self) -> Tensor:
        """Return the estimate of each pair with feedback [K]."""
        return self.weights.pairs.dots(*self.factors)

    @property
    def sides(self) -> list[tuple[Block, Tensor]]:
        """Return each block that was fitted, with its rows."""
        both = zip((self.users, self.items), self.factors, strict=True)
        return [(block, rows) for block, rows in both if block is not None]

    def variance(self, noise_variance: Tensor) -> Variance:
        """Return each entry's variance under noise of this variance [B, 1, 1], taking the sides one at a time."""
        variance = Variance.of(self.users.precision.leverages.scaled(noise_variance))
        if self.items is None:
            return variance
        precision = self.items.precision
        return variance._replace(rows=precision.partners, forms=precision.inverse * noise_variance)

    def deviations(self, noise_variance: Tensor) -> Batch:
        return self.variance(noise_variance).deviations(torch.zeros_like(noise_variance))

    def mean_leverage(self) -> Tensor:
        """Return the mean over all entries of their variance, as a share [B, 1, 1] of the noise's."""
        return torch.stack([block.precision.mean_leverage() for block, _ in self.sides]).sum(0)

    def gradient_norm(self) -> Tensor:
        """Return the length [B, 1, 1] of the loss's gradient, with each side's part taken where its steps ended."""
        return torch.stack([block.squared_gradient(rows) for block, rows in self.sides]).sum(0).sqrt()

    def penalty(self) -> Tensor:
        """Return what the penalties on the factors add to the loss [B, 1, 1]."""
        return torch.stack([block.cost(rows) for block, rows in self.sides]).sum(0)


def fit_users(weights: OnPairs, targets: Operator, start: Factors, optimizer: Optimizer) -> Fit:
    """Fit F to known item features.

    Args:
        weights, targets: [B, N, M], as above.
        start: the last F, and the features Phi.
        optimizer: takes the gradient steps.

    Example:
        >>> pairs = Pairs(torch.arange(2), (1, 1, 2))
        >>> counts, sums = OnPairs(pairs, torch.tensor([2.0, 4.0])), OnPairs(pairs, torch.tensor([1.0, 3.0]))
        >>> start = Factors(torch.zeros(1, 1, 2), torch.eye(2)[None])
        >>> fit_users(counts, sums, start, Gradient(steps=2)).factors.users
        tensor([[[0.5000, 0.7500]]])
    """
    block = Block(weights, targets, start.items, Penalty.ridge(0, start.items))
    users = block.minimise(start.users, optimizer)
    return Fit(Factors(users, start.items), weights, block)


def fit_both(
    weights: OnPairs,
    targets: Operator,
    start: Factors,
    optimizer: Optimizer,
    penalties: tuple[Penalty, Penalty],
    sweeps: int,
) -> Fit:
    """Fit F and Phi by alternating least squares.

    Args:
        weights, targets: [B, N, M], as above.
        start: the last F and Phi.
        optimizer: takes the gradient steps.
        penalties: those on F and on Phi.
        sweeps: how often each side is fitted.

    Example:
        >>> pairs, start = Pairs(torch.arange(4), (1, 2, 2)), Factors(torch.ones(1, 2, 1), torch.ones(1, 2, 1))
        >>> counts, sums = OnPairs(pairs, torch.ones(4)), OnPairs(pairs, torch.tensor([0.1, 0.2, 0.3, 0.6]))
        >>> free = Penalty.ridge(0, start.users)
        >>> fit_both(counts, sums, start, Gradient(steps=1), (free, free), sweeps=2).entries
        tensor([0.1000, 0.2000, 0.3000, 0.6000])
    """
    users, items = start
    on_users, on_items = penalties
    for _ in range(sweeps):
        user_block = Block(weights, targets, items, on_users)
        users = user_block.minimise(users, optimizer)
        item_block = Block(weights.mT, targets.mT, users, on_items)
        items = item_block.minimise(items, optimizer)
    return Fit(Factors(users, items), weights, user_block, item_block)
