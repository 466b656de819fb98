"""Regularised least squares for the factors.

With weights n + gamma and targets (reward sums + gamma * initial estimate), both [B, N, M], the paper's
loss L_2(Theta) + gamma ||Theta - Theta_0||^2 is sum(weights * Theta^2 - 2 targets * Theta) plus a constant.
Both are sparse but for their gamma part, whose products have a closed form.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ilap_torch.core.progress import progress
from ilap_torch.learning._precision import Precision
from ilap_torch.learning.ilap._optimizers import Optimizer
from ilap_torch.matrices import Batch, Factors, OnPairs, Operator, Variance


@dataclass(frozen=True)
class Fit:
    """Fitted factors, the weights behind them, and the precision of each side that was fitted.

    Example:
        >>> pairs, start = Pairs(torch.arange(1), (1, 1, 1)), Factors(torch.zeros(1, 1, 1), torch.ones(1, 1, 1))
        >>> fit = fit_users(OnPairs(pairs, torch.tensor([4.0])), torch.full((1, 1, 1), 2.0), start, Preconditioned())
        >>> fit.entries, fit.deviations(torch.ones(1, 1, 1)).dense()
        (tensor([0.5000]), tensor([[[0.5000]]]))
    """

    factors: Factors
    weights: OnPairs
    user_precision: Precision
    item_precision: Precision | None = None

    @cached_property
    def entries(self) -> Tensor:
        """The estimate of each pair with feedback [K]."""
        return self.weights.pairs.dots(*self.factors)

    def deviations(self, noise_variance: Tensor) -> Batch:
        """Each entry's deviation under noise of this variance [B, 1, 1], taking the sides one at a time."""
        variance = Variance.of(self.user_precision.leverages().scaled(noise_variance))
        if (items := self.item_precision) is not None:
            variance = variance._replace(rows=items.partners, forms=items.inverse * noise_variance)
        return variance.deviations(torch.zeros_like(noise_variance))


def fit_users(weights: OnPairs, targets: Operator, start: Factors, optimizer: Optimizer) -> Fit:
    """Fit F to known item features.

    Args:
        weights, targets: [B, N, M], as above.
        start: the last F, and the features Phi.
        optimizer: takes the gradient steps.

    Returns:
        The fit, with the users' precision.

    Example:
        >>> pairs = Pairs(torch.arange(2), (1, 1, 2))
        >>> counts, sums = OnPairs(pairs, torch.tensor([2.0, 4.0])), OnPairs(pairs, torch.tensor([1.0, 3.0]))
        >>> start = Factors(torch.zeros(1, 1, 2), torch.eye(2)[None])
        >>> fit_users(counts, sums, start, Preconditioned()).factors.users
        tensor([[[0.5000, 0.7500]]])
    """
    precision = Precision(weights, start.items)
    return Fit(
        Factors(optimizer.minimise(precision, targets @ start.items, start.users), start.items), weights, precision
    )


def fit_both(
    weights: OnPairs, targets: Operator, start: Factors, optimizer: Optimizer, ridge: Tensor, sweeps: int
) -> Fit:
    """Fit F and Phi by alternating least squares.

    Args:
        weights, targets: [B, N, M], as above.
        start: the last F and Phi.
        optimizer: takes the gradient steps.
        ridge: the penalty [B, 1, 1] on their squared norms.
        sweeps: how often each side is fitted.

    Returns:
        The fit, with both sides' precisions.

    Example:
        >>> pairs, start = Pairs(torch.arange(4), (1, 2, 2)), Factors(torch.ones(1, 2, 1), torch.ones(1, 2, 1))
        >>> counts, sums = OnPairs(pairs, torch.ones(4)), OnPairs(pairs, torch.tensor([0.1, 0.2, 0.3, 0.6]))
        >>> fit_both(counts, sums, start, Preconditioned(), torch.zeros(1, 1, 1), sweeps=2).entries
        tensor([0.1000, 0.2000, 0.3000, 0.6000])
    """
    users, items = start
    prior = ridge * torch.eye(items.shape[-1], dtype=items.dtype, device=items.device)
    for _ in progress(range(sweeps), "Learning"):
        user_precision = Precision(weights, items, prior)
        users = optimizer.minimise(user_precision, targets @ items, users)
        item_precision = Precision(weights.mT, users, prior)
        items = optimizer.minimise(item_precision, targets.mT @ users, items)
    return Fit(Factors(users, items), weights, user_precision, item_precision)
