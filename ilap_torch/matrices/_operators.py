"""Matrices [B, N, M] that are only ever multiplied by a table of a few columns."""

from copy import copy
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from ilap_torch.matrices._pairs import Pairs


class Operator(Protocol):
    """A dense tensor is one, and so are `Factors` and `OnPairs`."""

    @property
    def mT(self) -> "Operator": ...

    def __matmul__(self, table: Tensor, /) -> Tensor: ...


class OnPairs:
    """`numbers` [K] on some pairs, plus `everywhere`: nothing, a number for each instance, or a matrix [N, M]."""

    def __init__(self, pairs: Pairs, numbers: Tensor, everywhere: Tensor | None = None) -> None:
        self.pairs, self.numbers, self.everywhere, self._flipped = pairs, numbers, everywhere, False
        self._held: Tensor | None = None
        if pairs.fill_a_block:
            self._held = self.to_dense()

    @cached_property
    def mT(self) -> "OnPairs":
        flipped = copy(self)
        flipped._flipped = not self._flipped
        if self._held is not None:
            flipped._held = self._held.mT
        if self.everywhere is not None and self.everywhere.ndim == 2:
            flipped.everywhere = self.everywhere.mT
        return flipped

    @cached_property
    def _in_column_order(self) -> Tensor:
        return self.pairs.in_column_order(self.numbers)

    def __matmul__(self, table: Tensor) -> Tensor:
        if self._held is not None:
            # Laid out by column, which is quicker, and is how Gram matrices are wanted.
            return torch.bmm(table.mT, self._held.mT).mT
        if self._flipped:
            product = self.pairs.column_products(self._in_column_order, table)
        else:
            product = self.pairs.row_products(self.numbers, table)
        if self.everywhere is None:
            return product
        if self.everywhere.ndim == 2:
            return product.add_(self.everywhere @ table)
        return product.add_(self.everywhere * table.sum(1, keepdim=True))

    def sums(self) -> Tensor:
        """Each row's sum [B, N, 1]."""
        instances, rows, columns = self.pairs.shape
        return self @ self.numbers.new_ones(instances, rows if self._flipped else columns, 1)

    def to_dense(self) -> Tensor:
        if self._held is not None:
            return self._held
        dense = self.pairs.dense(self.numbers)
        dense = dense.mT if self._flipped else dense
        return dense if self.everywhere is None else dense.add_(self.everywhere)
