"""This module holds matrices [B, N, M] that are only ever multiplied by a table of a few columns."""

from collections.abc import Iterable, Iterator
from copy import copy
from functools import cached_property
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ilap_torch.core.devices import empty
from ilap_torch.core.shards import Shards
from ilap_torch.matrices._matrix import kernels, matmul
from ilap_torch.matrices._packed import gram, outer_products, triangle
from ilap_torch.matrices._pairs import Pairs


class Operator(Protocol):
    """An operator is a dense tensor, an `OnFactors` or an `OnPairs`."""

    @property
    def mT(self) -> "Operator": ...

    def __matmul__(self, table: Tensor, /) -> Tensor: ...


class OnFactors(NamedTuple):
    """This is left @ right^T. The products of its transpose add up over the users, and so over all their `shards`."""

    left: Tensor
    right: Tensor
    shards: Shards
    is_transposed: bool = False

    @property
    def mT(self) -> "OnFactors":
        return OnFactors(self.right, self.left, self.shards, not self.is_transposed)

    def __matmul__(self, table: Tensor) -> Tensor:
        inner = matmul(self.right.mT, table)
        return matmul(self.left, self.shards.for_side(of_users=self.is_transposed).sum(inner))


class OnPairs:
    """This has `numbers` [K] on some pairs, plus `everywhere`: nothing, a number for each instance, or a matrix [N, M].

    The transpose's products add up over the users, and so over all processes.
    """

    def __init__(self, pairs: Pairs, numbers: Tensor, everywhere: Tensor | None = None) -> None:
        self.pairs = pairs
        self.numbers = numbers
        self.everywhere = everywhere
        self.is_transposed = False
        # Shared with the transpose.
        self._dense: list[Tensor] = []

    @property
    def shape(self) -> tuple[int, int, int]:
        instances, rows, columns = self.pairs.shape
        if self.is_transposed:
            return instances, columns, rows
        return self.pairs.shape

    @cached_property
    def mT(self) -> "OnPairs":
        flipped = copy(self)
        flipped.is_transposed = not self.is_transposed
        if self.everywhere is not None and self.everywhere.ndim == 2:
            flipped.everywhere = self.everywhere.mT
        return flipped

    @property
    def shards(self) -> Shards:
        """These are the processes that share the rows."""
        return self.pairs.shards.for_side(of_users=not self.is_transposed)

    @property
    def _partners_shards(self) -> Shards:
        return self.pairs.shards.for_side(of_users=self.is_transposed)

    @cached_property
    def _in_column_order(self) -> Tensor:
        return self.pairs.in_column_order(self.numbers)

    def __matmul__(self, table: Tensor) -> Tensor:
        return self._partners_shards.sum(self._times(table))

    def _times(self, table: Tensor) -> Tensor:
        if self.pairs.fill_a_block:
            # Laid out by column, which is quicker, and is how Gram matrices are wanted.
            return matmul(table.mT, self.to_dense().mT).mT
        if self.is_transposed:
            product = self.pairs.column_products(self._in_column_order, table, lambda rows: rows)
        else:
            product = self._by_rows(table)
        if self.everywhere is None:
            return product
        if self.everywhere.ndim == 2:
            return product.add_(matmul(self.everywhere, table))
        return product.add_(self.everywhere * table.sum(1, keepdim=True))

    def _by_rows(self, table: Tensor) -> Tensor:
        instances, count, _ = self.shape
        product = empty(table, instances * count, table.shape[2])
        start = 0
        for block in self.pairs.row_products(self.numbers, table):
            if len(block) == len(product):
                product = block
            else:
                product[start : start + len(block)] = block
            start += len(block)
        return product.unflatten(0, (instances, count))

    def grams(self, table: Tensor, added: Tensor) -> Iterator[Tensor]:
        """Return each row's table^T diag(row) table + `added` [B, R, R], packed, as blocks [P, n] of the B N rows.

        `everywhere` must be no matrix. No large side's are all held at once.
        """
        instances, count, _ = self.shape
        entries = triangle(table.shape[2], table.dtype, table.device).entries
        group = self._partners_shards
        whole = self.pairs.fill_a_block
        if self.everywhere is not None:
            # A whole block has that part in it already.
            if whole:
                own_gram = torch.zeros_like(added)
            else:
                own_gram = gram(table)
            added = added + self.everywhere * group.sum(own_gram)
        added = added.flatten(1).index_select(1, entries)
        if whole:
            yield (self @ outer_products(table)).add_(added[:, None]).permute(2, 0, 1).flatten(1)
            return
        blocks: Iterable[Tensor]
        if self.is_transposed:
            blocks = [group.sum(self.pairs.column_products(self._in_column_order, table, outer_products)).flatten(0, 1)]
        else:
            blocks = self.pairs.row_products(self.numbers, outer_products(table))
        start = 0
        for block in blocks:
            own = added
            if instances > 1:
                own = added.index_select(0, torch.arange(start, start + len(block), device=block.device) // count)
            start += len(block)
            yield block.add_(own).T

    def sums(self) -> Tensor:
        """Return each row's sum [B, N, 1]."""
        if self.everywhere is None and self.pairs.is_compiled_for(self.numbers):
            return self._partners_shards.sum(kernels().sums(self.pairs, self.numbers, self.is_transposed))
        return self @ self.numbers.new_ones(self.shape[0], self.shape[2], 1)

    def to_dense(self) -> Tensor:
        """Return the matrices [B, N, M], which the caller must not change."""
        if not self._dense:
            self._dense.append(self.pairs.dense(self.numbers))
            if self.everywhere is not None:
                oriented = self._dense[0].mT if self.is_transposed else self._dense[0]
                oriented.add_(self.everywhere)
        return self._dense[0].mT if self.is_transposed else self._dense[0]
