"""This module holds the operations over all pairs in a Gibbs sweep.

They are defined here in torch, and `_kernels` has them for a CPU.
"""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ilap_torch.core.devices import empty, suits_kernels
from ilap_torch.core.kernels import kernels_in
from ilap_torch.learning._precision import Precision
from ilap_torch.matrices import Factors, OnPairs, Pairs


class Conditional(Precision):
    """This is the Gaussian posterior of each of one side's rows, given the other side.

    A row is a bias and then R factors.

    Args:
        weights: the precision [B, N, M] of each pair's mean reward.
        means: those mean rewards [K].
        level: the mean of the model's values [B, 1, 1].
        other: the other side's rows [B, M, 1 + R].
        variances: those of the rows' prior [B, 1, 1 + R], whose mean is 0.
    """

    def __init__(self, weights: OnPairs, means: Tensor, level: Tensor, other: Tensor, variances: Tensor) -> None:
        super().__init__(weights, partners(other), torch.diag_embed(1 / variances[:, 0]))
        self.means = means
        self.offsets = level + other[..., :1]

    @cached_property
    def moments(self) -> Tensor:
        """Return the posterior means [B, N, 1 + R] times their precision."""
        weights = self.weights
        pairs = self.weights.pairs
        if weights.is_transposed:
            offsets = pairs.of_rows(self.offsets)
        else:
            offsets = pairs.of_columns(self.offsets)
        return self._on_pairs(torch.sub(self.means, offsets, out=offsets).mul_(weights.numbers)) @ self.partners

    def mean_and_sample(self, normals: Tensor) -> tuple[Tensor, Tensor]:
        """Return the posterior means, and a sample about zero from these standard `normals`. All are [B, N, 1 + R]."""
        return self.solve(self.moments), self.sample(normals)

    def newton_step(self, weighted_errors: Tensor, others: Tensor) -> Tensor:
        """Return the rows' change that best explains these errors [K], if they multiply `others` [B, M, 1 + R]."""
        return self.solve(self._on_pairs(weighted_errors) @ others)

    def _on_pairs(self, numbers: Tensor) -> OnPairs:
        matrix = OnPairs(self.weights.pairs, numbers)
        return matrix.mT if self.weights.is_transposed else matrix


def load_kernels(dtype: torch.dtype) -> None:
    """Compile or load what a CPU needs for this precision, so that no round waits for it."""
    if dtype == torch.float32:
        _kernels()


def _kernels() -> Any:
    return kernels_in("ilap_torch.learning.bayes._kernels")


def conditional(weights: OnPairs, means: Tensor, level: Tensor, other: Tensor, variances: Tensor) -> Conditional:
    """Return a `Conditional`, compiled where it can be."""
    if not (suits_kernels(means) and _kernels()):
        return Conditional(weights, means, level, other, variances)
    return _kernels().CompiledConditional(weights, means, level, other, variances)


def entries(pairs: Pairs, factors: Factors, out: Tensor | None = None, kept: float = 0.0) -> Tensor:
    """Return the factors' values on the pairs [K], plus `kept` times `out`, which they then overwrite."""
    if not (suits_kernels(factors.users) and _kernels()):
        if out is None:
            return pairs.dots(*factors)
        return out.mul_(kept).add_(pairs.dots(*factors))
    if out is None:
        out = empty(factors.users, len(pairs))
    return _kernels().add_entries(pairs, factors, out, kept)


def partners(rows: Tensor) -> Tensor:
    """Return what the other side's bias and factors are multiplied by."""
    rows = empty(rows, *rows.shape).copy_(rows)
    rows[..., 0].fill_(1)
    return rows


def product(level: Tensor, users: Tensor, items: Tensor) -> Factors:
    """Return the model's values, with the level and the biases among the factors."""
    left = empty(users, *users.shape[:2], 1 + users.shape[2])
    left[..., 0].fill_(1)
    left[..., 1:] = users
    return Factors(left, torch.cat([level + items[..., :1], partners(items)], dim=2))
