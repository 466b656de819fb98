"""Matrices [B, N, M] that are only ever multiplied by a table of a few columns."""

from functools import cached_property
from typing import Protocol

from torch import Tensor

from ilap_torch.matrices._pairs import Pairs


class Operator(Protocol):
    """A dense tensor is one, and so are `Factors` and `OnPairs`."""

    @property
    def mT(self) -> "Operator": ...

    def __matmul__(self, table: Tensor, /) -> Tensor: ...


class OnPairs:
    """`numbers` [K] on some pairs, plus `everywhere`: nothing, a number for each instance, or a matrix [N, M]."""

    def __init__(self, pairs: Pairs, numbers: Tensor, everywhere: Tensor | None = None, flipped: bool = False) -> None:
        self.pairs, self.numbers, self.everywhere, self._flipped = pairs, numbers, everywhere, flipped

    @cached_property
    def mT(self) -> "OnPairs":
        everywhere = self.everywhere
        if everywhere is not None and everywhere.ndim == 2:
            everywhere = everywhere.mT
        return OnPairs(self.pairs, self.numbers, everywhere, not self._flipped)

    @cached_property
    def _in_column_order(self) -> Tensor:
        return self.pairs.in_column_order(self.numbers)

    def __matmul__(self, table: Tensor) -> Tensor:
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
        dense = self.pairs.dense(self.numbers)
        dense = dense.mT if self._flipped else dense
        return dense if self.everywhere is None else dense + self.everywhere
