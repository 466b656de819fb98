"""A batch of low-rank matrices."""

from typing import NamedTuple

import torch
from torch import Tensor

from ilap_torch.matrices._batch import Batch
from ilap_torch.matrices._matrix import Product, is_one_block


class Factors(NamedTuple):
    """The matrices users @ items^T, of [B, N, R] and [B, M, R]: the paper's F and Phi."""

    users: Tensor
    items: Tensor

    @classmethod
    def constant(cls, value: Tensor, shape: tuple[int, int, int]) -> "Factors":
        """Matrices of this shape that hold one `value` each [B, 1, 1]."""
        instances, users, items = shape
        return cls(value.new_ones(instances, users, 1), value.expand(instances, items, 1))

    @property
    def mT(self) -> "Factors":
        return Factors(self.items, self.users)

    def __matmul__(self, table: Tensor) -> Tensor:
        return self.users @ (self.items.mT @ table)

    def plus(self, *others: "Factors") -> "Factors":
        """The sum, whose rank is that of all the parts together."""
        return Factors(*(torch.cat(sides, dim=2) for sides in zip(self, *others, strict=True)))

    def scaled(self, weight: Tensor | float) -> "Factors":
        return Factors(self.users, self.items * weight)

    def batch(self) -> Batch:
        if is_one_block((self.users.shape[1], self.items.shape[1]), self.users.device):
            return Batch.of(self.users @ self.items.mT)
        return Batch(map(Product, self.users, self.items))

    def truncated(self, rank: int) -> "Factors":
        """The nearest matrices of this rank, which must not exceed the present one.

        The two small Gram matrices are decomposed on the host, in the float64 that not every device has.
        """
        grams = torch.stack([side.mT @ side for side in self])
        users, items = grams.cpu().double().nan_to_num_(0, 0, 0)
        # More than rounding can take from an eigenvalue, so that dependent columns factorise.
        items.diagonal(dim1=1, dim2=2).mul_(1 + 4 * len(items[0]) * torch.finfo(grams.dtype).eps).add_(1e-30)
        root = torch.linalg.cholesky(items)
        leading = torch.linalg.eigh(root.mT @ users @ root).eigenvectors[..., -rank:]
        turns = torch.stack([root @ leading, torch.linalg.solve_triangular(root.mT, leading, upper=True)])
        return Factors(*(side @ turn for side, turn in zip(self, turns.to(grams.dtype).to(grams.device), strict=True)))
