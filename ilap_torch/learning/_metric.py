"""The geometry of one side's factors while the other side's stay fixed.

"Rows" are the side that moves, users or items, and "partners" the other. Rows are [B, N, R].
"""

from collections.abc import Iterable, Iterator
from functools import cache, cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ilap_torch.learning._stacks import Factorised
from ilap_torch.matrices import Factors, OnPairs, block_rows

# CUDA's batched eigensolver fails on much larger batches.
_EIGH_BATCH = 16_384
_NO_EIGH = "mps"


class _Triangle(NamedTuple):
    """The upper triangle of a symmetric matrix, packed into a vector."""

    left: Tensor  # [R, P]: a vector times this gives the first factor of each packed number of its outer product
    right: Tensor
    entries: Tensor  # where each packed number lies in the flat matrix
    places: Tensor  # where each entry of the flat matrix lies in the vector
    copies: Tensor  # how often each packed number occurs in the matrix


@cache
def _triangle(rank: int, dtype: torch.dtype, device: torch.device) -> _Triangle:
    rows, columns = torch.triu_indices(rank, rank)
    places, identity = torch.empty(rank, rank, dtype=torch.int64), torch.eye(rank, dtype=dtype)
    places[rows, columns] = places[columns, rows] = torch.arange(len(rows))
    copies = (1 + (rows != columns)).to(dtype)
    parts = identity[:, rows], identity[:, columns], rows * rank + columns, places.flatten(), copies
    return _Triangle(*(part.to(device) for part in parts))


class Metric:
    """Each row's Gram matrix G = partners^T diag(weights) partners + prior, and its factorisations.

    Args:
        weights: [B, N, M].
        partners: [B, M, R].
        prior: a precision matrix [B, R, R] shared by the rows.
    """

    def __init__(self, weights: OnPairs | Tensor, partners: Tensor, prior: Tensor | None = None) -> None:
        self.weights, self.partners = weights, partners
        count, rank = partners.shape[1:]
        self._triangle = triangle = _triangle(rank, partners.dtype, partners.device)
        self._chunk = 4 * block_rows(rank**2, partners.device)
        # One product gives all the Gram matrices, and their symmetry halves it.
        self._outer = _outer_products(partners)
        self._packed = weights @ self._outer
        if prior is not None:
            self._packed += prior.flatten(1).index_select(1, triangle.entries)[:, None]
        # More than the product's rounding can take from an eigenvalue, so that dependent partners factorise.
        self._jitter = 32 + rank * count**0.5
        self._factors = [Factorised(stack) for stack in self._grams()]
        self._eigen: tuple[Tensor, Tensor] | None = None

    @cached_property
    def gram(self) -> Tensor:
        """G [B, N, R, R]."""
        return self._rows(stack.flatten(0, 1) for stack in self._grams()).unflatten(2, (self.partners.shape[2], -1))

    def times(self, rows: Tensor) -> Tensor:
        """G x."""
        return apply(self.gram, rows)

    def solve(self, rows: Tensor) -> Tensor:
        """G^-1 x."""
        return self._rows(map(Factorised.solve, self._factors, self._stacks(rows)))

    def spread(self, normals: Tensor) -> Tensor:
        """Turn standard normals into a draw of covariance G^-1."""
        return self._rows(map(Factorised.spread, self._factors, self._stacks(normals)))

    def leverages(self) -> Factors:
        """Each partner's squared length in each row's G^-1 norm [B, N, M]."""
        return Factors(self._inverse, self._outer)

    def variances(self) -> Tensor:
        """The diagonal of G^-1 [B, N, R]."""
        return self._inverse.index_select(2, self._triangle.places[:: self.partners.shape[2] + 1])

    def mean_inverse(self) -> Tensor:
        """The mean of G^-1 over the rows [B, R, R]."""
        packed = self._inverse.mean(1) / self._triangle.copies
        return packed.index_select(1, self._triangle.places).unflatten(1, (self.partners.shape[2], -1))

    @cached_property
    def _inverse(self) -> Tensor:
        """G^-1, packed, with each number times its copies."""
        entries, copies = self._triangle.entries, self._triangle.copies[:, None]
        stacks = (stack.inverse().flatten(0, 1).index_select(0, entries).mul_(copies) for stack in self._factors)
        # It is only ever multiplied, for which one stack need not be turned.
        return next(stacks).T.unflatten(0, self._packed.shape[:2]) if len(self._factors) == 1 else self._rows(stacks)

    def _grams(self) -> Iterator[Tensor]:
        rounding = torch.finfo(self._packed.dtype).eps
        for packed in self._stacks(self._packed):
            gram = packed.index_select(0, self._triangle.places).unflatten(0, (self.partners.shape[2], -1))
            diagonal = gram.diagonal().T
            diagonal.add_(diagonal + rounding * (1 + diagonal.amax(0)), alpha=self._jitter * rounding)
            yield gram

    def _stacks(self, rows: Tensor) -> Iterator[Tensor]:
        """Copies [D, n] of a few rows [B, N, D] at a time, so that temporaries stay in the cache."""
        whole = len(rows) * rows.shape[1] <= self._chunk
        parts = [rows.permute(2, 0, 1)] if whole else rows.flatten(0, 1).T.split(self._chunk, dim=1)
        return (some.clone(memory_format=torch.contiguous_format).flatten(1) for some in parts)

    def _rows(self, stacks: Iterable[Tensor]) -> Tensor:
        """The reverse of `_stacks`."""
        shape, rows = self._packed.shape[:2], None
        for number, stack in enumerate(stacks):
            rows = stack.new_empty(shape.numel(), len(stack)) if rows is None else rows
            # In two dimensions torch would transpose on one thread.
            rows[None, number * self._chunk : (number + 1) * self._chunk] = stack.T[None]
        assert rows is not None
        return rows.unflatten(0, shape)

    def eigen(self) -> tuple[Tensor, Tensor]:
        """G's eigenvalues [B, N, R], ascending, and eigenvectors [B, N, R, R]."""
        if self._eigen is None:
            # MPS has no eigensolver, and CUDA's fails on nearly singular float32 input.
            gram = self.gram.cpu() if self.gram.device.type == _NO_EIGH else self.gram
            parts = [torch.linalg.eigh(part.double()) for part in gram.flatten(0, 1).split(_EIGH_BATCH)]
            values, vectors = (
                torch.cat(each).to(gram.dtype).to(self.gram.device).unflatten(0, gram.shape[:2])
                for each in zip(*parts, strict=True)
            )
            self._eigen = torch.maximum(values, torch.finfo(gram.dtype).eps * values[..., -1:]), vectors
        return self._eigen


def _outer_products(rows: Tensor) -> Tensor:
    """Each row's product with itself, packed as in `Metric.leverages`."""
    rank = rows.shape[2]
    triangle = _triangle(rank, rows.dtype, rows.device)
    products = rows @ triangle.left
    chunks = (each.flatten(0, 1).split(block_rows(rank**2, rows.device)) for each in (rows, products))
    for some, theirs in zip(*chunks, strict=True):
        theirs.mul_(some @ triangle.right)
    return products


def root(variances: Tensor) -> Tensor:
    """Deviations, in place, from variances that rounding may have taken below zero."""
    return variances.clamp_(min=0).sqrt_()


def apply(matrices: Tensor, rows: Tensor) -> Tensor:
    """Each row's own matrix [B, N, R, R] times that row."""
    return (matrices * rows[..., None, :]).sum(-1)
