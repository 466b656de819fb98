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
from ilap_torch.learning._metric import Metric, root
from ilap_torch.learning._optimizers import Optimizer
from ilap_torch.matrices import Batch, Factors, OnPairs, Operator


@dataclass(frozen=True)
class Fit:
    """Fitted factors, the weights behind them, and the metric of each side that was fitted."""

    factors: Factors
    weights: OnPairs
    user_metric: Metric
    item_metric: Metric | None = None

    @cached_property
    def entries(self) -> Tensor:
        """The estimate of each pair with feedback [K]."""
        return self.weights.pairs.dots(*self.factors)

    def deviations(self, noise_variance: Tensor) -> Batch:
        """Each entry's deviation under noise of this variance [B, 1, 1], taking the sides one at a time."""
        leverages = self.user_metric.leverages()
        if self.item_metric is not None:
            leverages = leverages.plus(self.item_metric.leverages().mT)
        return leverages.scaled(noise_variance).batch().map(root)


def fit_users(weights: OnPairs, targets: Operator, start: Factors, optimizer: Optimizer) -> Fit:
    """Fit F to known item features."""
    metric = Metric(weights, start.items)
    return Fit(Factors(optimizer.minimise(metric, targets @ start.items, start.users), start.items), weights, metric)


def fit_both(
    weights: OnPairs, targets: Operator, start: Factors, optimizer: Optimizer, ridge: Tensor, sweeps: int
) -> Fit:
    """Fit F and Phi in turn, with a penalty of `ridge` [B, 1, 1] times their squared norms."""
    users, items = start
    prior = ridge * torch.eye(items.shape[-1], dtype=items.dtype, device=items.device)
    for _ in progress(range(sweeps), "Learning"):
        user_metric = Metric(weights, items, prior)
        users = optimizer.minimise(user_metric, targets @ items, users)
        item_metric = Metric(weights.mT, users, prior)
        items = optimizer.minimise(item_metric, targets.mT @ users, items)
    return Fit(Factors(users, items), weights, user_metric, item_metric)
