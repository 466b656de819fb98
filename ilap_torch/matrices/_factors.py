"""This module holds a batch of low-rank matrices."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ilap_torch.core.devices import empty, sent
from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.matrices._batch import Batch
from ilap_torch.matrices._matrix import Product, block_rows, is_small, matmul


class Factors(NamedTuple):
    """These are the matrices users @ items^T, of [B, N, R] and [B, M, R]: the paper's F and Phi."""

    users: Tensor
    items: Tensor

    @classmethod
    def constant(cls, value: Tensor, shape: tuple[int, int, int]) -> "Factors":
        """Return matrices of this shape that hold one `value` each [B, 1, 1]."""
        instances, users, items = shape
        return cls(value.new_ones(instances, users, 1), value.expand(instances, items, 1))

    @property
    def mT(self) -> "Factors":
        return Factors(self.items, self.users)

    def plus(self, *others: "Factors") -> "Factors":
        """Return the sum, whose rank is that of all the parts together."""
        return Factors(*(torch.cat(sides, dim=2) for sides in zip(self, *others, strict=True)))

    def scaled(self, weight: Tensor | float) -> "Factors":
        return Factors(self.users, self.items * weight)

    def batch(self) -> Batch:
        if is_small((self.users.shape[1], self.items.shape[1])):
            return Batch.of(matmul(self.users, self.items.mT))
        return Batch(map(Product, self.users, self.items))


def truncated_sum(terms: Sequence[Factors], rank: int, shards: Shards = ALONE) -> Factors:
    """Return the matrices of this rank that are nearest to the sum. It must not exceed the terms' ranks together.

    The two small Gram matrices are decomposed on the host, in the float64 that not every device has.
    """
    sides = list(zip(*terms, strict=True))
    grams = torch.stack([torch.stack([matmul(rows.mT, rows) for rows in _joined(side)]).sum(0) for side in sides])
    users, items = grams.cpu().double().nan_to_num_(0, 0, 0)
    users = shards.sum(users)
    # More than rounding usually takes from an eigenvalue, so that dependent columns factorise.
    ridge = 4 * len(items[0]) * torch.finfo(grams.dtype).eps
    items.diagonal(dim1=1, dim2=2).mul_(1 + ridge).add_(1e-30)
    # Like rows round one way, by an amount that grows with their number and differs between processors.
    while ridge < 1 and (failed := torch.linalg.cholesky_ex(items).info > 0).any():
        ridge = 4 * ridge
        items.diagonal(dim1=1, dim2=2)[failed] *= 1 + ridge
    root = torch.linalg.cholesky(items)
    leading = torch.linalg.eigh(root.mT @ users @ root).eigenvectors[..., -rank:]
    turns = torch.stack([root @ leading, torch.linalg.solve_triangular(root.mT, leading, upper=True)])
    # Eigenvectors have no fixed sign, and the items' factors must stay replicas.
    turns = shards.first(turns)
    result = Factors(*(empty(side[0], *side[0].shape[:2], rank) for side in sides))
    for side, turn, out in zip(sides, sent(turns.to(grams.dtype), grams), result, strict=True):
        start = 0
        for rows in _joined(side):
            out[:, start : start + rows.shape[1]] = rows @ turn
            start += rows.shape[1]
    return result


def _joined(tables: Sequence[Tensor]) -> Iterator[Tensor]:
    """Yield the tables [B, N, D] side by side, a block of rows at a time."""
    size = block_rows(sum(table.shape[2] for table in tables), tables[0].device)
    return (torch.cat(parts, 2) for parts in zip(*(table.split(size, 1) for table in tables), strict=True))
