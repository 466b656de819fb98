"""Regularised least squares for the factors.

With weights n + gamma and targets (reward sums + gamma * initial estimate), both [B, N, M], the paper's
loss L_2(Theta) + gamma ||Theta - Theta_0||^2 is sum(weights * Theta^2 - 2 targets * Theta) plus a constant.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ilap_torch.learning._metric import Metric
from ilap_torch.learning._optimizers import Optimizer


class Factors(NamedTuple):
    """The paper's F [B, N, R] and Phi [B, M, R]."""

    users: Tensor
    items: Tensor

    def matrix(self) -> Tensor:
        """Theta = F Phi^T [B, N, M]."""
        return self.users @ self.items.mT


@dataclass(frozen=True)
class Fit:
    """Fitted factors, their product, and the metric of each side that was fitted."""

    factors: Factors
    matrix: Tensor
    user_metric: Metric
    item_metric: Metric | None = None

    def leverages(self) -> Tensor:
        """Each entry's variance in units of the noise variance [B, N, M], taking the sides one at a time."""
        leverages = self.user_metric.leverages()
        return leverages if self.item_metric is None else leverages + self.item_metric.leverages().mT


def fit_users(weights: Tensor, targets: Tensor, start: Factors, optimizer: Optimizer) -> Fit:
    """Fit F to known item features."""
    metric = Metric(weights, start.items)
    factors = Factors(optimizer.minimise(metric, targets @ start.items, start.users), start.items)
    return Fit(factors, factors.matrix(), metric)


def fit_both(weights: Tensor, targets: Tensor, start: Factors, optimizer: Optimizer, ridge: Tensor, sweeps: int) -> Fit:
    """Fit F and Phi in turn, with a penalty of `ridge` [B, 1, 1] times their squared norms."""
    users, items = start
    prior = ridge * torch.eye(items.shape[-1], dtype=items.dtype, device=items.device)
    for _ in range(sweeps):
        user_metric = Metric(weights, items, prior)
        users = optimizer.minimise(user_metric, targets @ items, users)
        item_metric = Metric(weights.mT, users, prior)
        items = optimizer.minimise(item_metric, targets.mT @ users, items)
    factors = Factors(users, items)
    return Fit(factors, factors.matrix(), user_metric, item_metric)
