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
    """Fitted factors, the weights behind them, and the precision of each side that was fitted."""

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
    """Fit F to known item features."""
    precision = Precision(weights, start.items)
    return Fit(
        Factors(optimizer.minimise(precision, targets @ start.items, start.users), start.items), weights, precision
    )


def fit_both(
    weights: OnPairs, targets: Operator, start: Factors, optimizer: Optimizer, ridge: Tensor, sweeps: int
) -> Fit:
    """Fit F and Phi in turn, with a penalty of `ridge` [B, 1, 1] times their squared norms."""
    users, items = start
    prior = ridge * torch.eye(items.shape[-1], dtype=items.dtype, device=items.device)
    for _ in progress(range(sweeps), "Learning"):
        user_precision = Precision(weights, items, prior)
        users = optimizer.minimise(user_precision, targets @ items, users)
        user_precision.release()
        item_precision = Precision(weights.mT, users, prior)
        items = optimizer.minimise(item_precision, targets.mT @ users, items)
    return Fit(Factors(users, items), weights, user_precision, item_precision)
