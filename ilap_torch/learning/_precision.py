"""This module holds the precision matrices of one side's factors, while the other side's stay fixed.

"Rows" are the side that moves, users or items, and "partners" the other. Rows are [B, N, R].
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import TypeAlias

import torch
from torch import Tensor

from ilap_torch.core.devices import empty
from ilap_torch.core.fused import on_cuda
from ilap_torch.core.shards import Shards
from ilap_torch.learning._cholesky import Cholesky
from ilap_torch.learning._ldl import Ldl
from ilap_torch.matrices import Factors, OnPairs, Triangle, block_rows, gram, outer_products, triangle

# CUDA's batched eigensolver fails on much larger batches.
_EIGH_BATCH = 16_384
_NO_EIGH = "mps"
# A side of so few blocks keeps its Gram matrices, which is quicker than building them for each use.
KEPT_BLOCKS = 8

Factorised: TypeAlias = Ldl | Cholesky


class Precision:
    """Each row has the precision G = partners^T diag(weights) partners + prior, the Hessian of its least squares.

    Args:
        weights: [B, N, M].
        partners: [B, M, R].
        prior: a precision matrix [B, R, R] shared by the rows.
    """

    def __init__(self, weights: OnPairs, partners: Tensor, prior: Tensor | None = None) -> None:
        self.weights = weights
        self.partners = partners
        self.prior = prior
        self._kept_grams: list[Tensor] = []
        self._kept_factors: list[Factorised] = []
        self._eigen: tuple[Tensor, Tensor] | None = None

    @property
    def shards(self) -> Shards:
        """Return the processes that share the rows."""
        return self.weights.shards

    @cached_property
    def gram(self) -> Tensor:
        """Return G [B, N, R, R]."""
        return self._rows(stack.flatten(0, 1) for stack in self._grams()).unflatten(2, (self.partners.shape[2], -1))

    def times(self, rows: Tensor) -> Tensor:
        """Return G x."""
        return self.blockwise(stack_times, rows)

    def blockwise(self, operation: Callable[..., Tensor], *rows: Tensor) -> Tensor:
        """Apply `operation` to each block of G [R, R, n] and of the `rows` [R, n], none of which it may change.

        A block stays in the cache while the operation works on it, and a large side's are never all held at once.
        """
        if self._has_few_blocks and not self._kept_grams:
            self._kept_grams = list(self._grams())
        return self._rows(self._with_rows(operation, self._kept_grams or self._grams(), rows))

    def solve(self, rows: Tensor) -> Tensor:
        """Return g^-1 x."""
        return self._rows(self._with_rows(self._factorisation.solve, self._factors(), [rows]))

    def sample(self, normals: Tensor) -> Tensor:
        """Turn standard normals into a draw of covariance G^-1."""
        return self._rows(self._with_rows(self._factorisation.sample, self._factors(), [normals]))

    @cached_property
    def leverages(self) -> Factors:
        """Return each partner's squared length in each row's G^-1 norm [B, N, M]."""
        return Factors(self.inverse, outer_products(self.partners))

    def variances(self) -> Tensor:
        """Return the diagonal of G^-1 [B, N, R]."""
        return self.inverse.index_select(2, self._triangle.places[:: self.partners.shape[2] + 1])

    def mean_inverse(self) -> Tensor:
        """Return the mean of G^-1 over the rows [B, R, R]."""
        packed = self.shards.mean(self.inverse.mean(1), self._shape[1]) / self._triangle.copies
        return packed.index_select(1, self._triangle.places).unflatten(1, (self.partners.shape[2], -1))

    def mean_leverage(self) -> Tensor:
        """Return the mean of the `leverages` over all rows and partners [B, 1, 1]."""
        group = self.weights.mT.shards
        count = self.partners.shape[1]
        moments = group.mean(gram(self.partners) / count, count)
        return (self.mean_inverse() * moments).sum((1, 2), keepdim=True)

    @cached_property
    def inverse(self) -> Tensor:
        """Return g^-1 [B, N, P], packed.

        Numbers off the diagonal are doubled, so it multiplies `outer_products` rightly.
        """
        entries = self._triangle.entries
        copies = self._triangle.copies[:, None]
        stacks = (_selected(stack.inverse().flatten(0, 1), entries).mul_(copies) for stack in self._factors())
        return self._rows(stacks)

    @property
    def _shape(self) -> tuple[int, int]:
        return self.weights.shape[0], self.weights.shape[1]

    @property
    def _triangle(self) -> Triangle:
        return triangle(self.partners.shape[2], self.partners.dtype, self.partners.device)

    @property
    def _factorisation(self) -> type[Factorised]:
        """MPS takes a batch one matrix at a time, so only CUDA has the library's."""
        return Cholesky if on_cuda(self.partners) else Ldl

    @property
    def _regularisation(self) -> float:
        """Return what to add to the diagonal, in roundings. It exceeds a Gram matrix's own, so dependent partners
        factorise.
        """
        _, count, rank = self.partners.shape
        if self.weights.is_transposed:
            users = self.weights.pairs.population
        else:
            users = count
        return 32 + rank * users**0.5

    @property
    def _has_few_blocks(self) -> bool:
        """Say whether there are so few blocks that they are kept. More are made again whenever they are needed."""
        return self._shape[1] <= KEPT_BLOCKS * block_rows(self.partners.shape[2] ** 2, self.partners.device)

    def _factors(self) -> Iterable[Factorised]:
        """Return the factorisation of each block."""
        if not self._has_few_blocks:
            return map(self._factorisation, self._grams())
        if not self._kept_factors:
            # Factorising overwrites a block.
            stacks: Iterator[Tensor]
            if self._kept_grams:
                stacks = map(Tensor.clone, self._kept_grams)
            else:
                stacks = self._grams()
            self._kept_factors = [self._factorisation(stack) for stack in stacks]
        return self._kept_factors

    def _grams(self) -> Iterator[Tensor]:
        """Yield the Gram matrices as stacks [R, R, n]."""
        partners = self.partners
        rounding = torch.finfo(self.partners.dtype).eps
        instances, _, rank = partners.shape
        if self.prior is None:
            prior = partners.new_zeros(instances, rank, rank)
        else:
            prior = self.prior
        for packed in self.weights.grams(partners, prior):
            stack = _selected(_transposed(packed.T), self._triangle.places).unflatten(0, (rank, -1))
            diagonal = stack.diagonal().T
            diagonal.add_(diagonal + rounding * (1 + diagonal.amax(0)), alpha=self._regularisation * rounding)
            yield stack

    def _with_rows(
        self, operation: Callable[..., Tensor], stacks: Iterable[Tensor | Factorised], tables: Sequence[Tensor]
    ) -> Iterator[Tensor]:
        """Apply `operation` to each block's stack, and to a copy [R, n] of that block's rows in each table."""
        tables = [table.flatten(0, 1) for table in tables]
        start = 0
        for stack in stacks:
            end = start + stack.shape[2]
            yield operation(stack, *(_transposed(table[start:end], copy=True) for table in tables))
            start = end

    def _rows(self, stacks: Iterable[Tensor]) -> Tensor:
        """Join blocks [D, n] into rows [B, N, D]."""
        rows = None
        start = 0
        count = self._shape[0] * self._shape[1]
        for stack in stacks:
            if on_cuda(stack) and stack.shape[1] == count:
                return stack.T.contiguous().unflatten(0, self._shape)
            if rows is None:
                rows = empty(stack, count, len(stack))
            # In two dimensions torch would transpose on one thread.
            rows[None, start : start + stack.shape[1]] = stack.T[None]
            start += stack.shape[1]
        assert rows is not None
        return rows.unflatten(0, self._shape)

    def eigen(self) -> tuple[Tensor, Tensor]:
        """Return G's eigenvalues [B, N, R], ascending, and eigenvectors [B, N, R, R]."""
        if self._eigen is None:
            # MPS has no eigensolver, and CUDA's fails on nearly singular float32 input.
            if self.gram.device.type == _NO_EIGH:
                gram = self.gram.cpu()
            else:
                gram = self.gram
            parts = _eigen_in_batches(gram.flatten(0, 1))
            values, vectors = (
                torch.cat(each).to(gram.dtype).to(self.gram.device).unflatten(0, gram.shape[:2])
                for each in zip(*parts, strict=True)
            )
            self._eigen = torch.maximum(values, torch.finfo(gram.dtype).eps * values[..., -1:]), vectors
        return self._eigen


def _eigen_in_batches(matrices: Tensor) -> list[tuple[Tensor, Tensor]]:
    """CUDA takes a workspace far larger than the matrices, so the batches shrink until it fits."""
    size = _EIGH_BATCH
    while True:
        try:
            return [torch.linalg.eigh(part.double()) for part in matrices.split(size)]
        except torch.OutOfMemoryError:
            if size == 1:
                raise
            size //= 2


def _transposed(rows: Tensor, copy: bool = False) -> Tensor:
    """Return [n, D] as [D, n], laid out as the factorisation wants it, and as a `copy` if that overwrites it."""
    if on_cuda(rows) or (rows.T.is_contiguous() and not copy):
        return rows.T
    # In two dimensions torch would transpose on one thread.
    return rows.new_empty(1, *rows.T.shape).copy_(rows.T[None])[0]


def _selected(stack: Tensor, entries: Tensor) -> Tensor:
    """Return these entries of each column of a stack [D, n], laid out as by `_transposed`."""
    if on_cuda(stack):
        return stack.T.index_select(1, entries).T
    return stack.index_select(0, entries)


def stack_times(stack: Tensor, vectors: Tensor) -> Tensor:
    """Multiply each matrix of a stack [R, R, n] by its own vector [R, n]."""
    return (stack * vectors).sum(1)


def apply(matrices: Tensor, rows: Tensor) -> Tensor:
    """Return each row's own matrix [B, N, R, R] times that row."""
    return (matrices * rows[..., None, :]).sum(-1)
