"""The precision matrices of one side's factors, while the other side's stay fixed.

"Rows" are the side that moves, users or items, and "partners" the other. Rows are [B, N, R].
"""

from collections.abc import Iterable, Iterator
from functools import cached_property

import torch
from torch import Tensor

from ilap_torch.core.devices import empty
from ilap_torch.learning._ldl import Ldl
from ilap_torch.matrices import Factors, OnPairs, Triangle, block_rows, outer_products, triangle

# CUDA's batched eigensolver fails on much larger batches.
_EIGH_BATCH = 16_384
_NO_EIGH = "mps"


class Precision:
    """Each row's Gram matrix G = partners^T diag(weights) partners + prior, and its factorisations.

    Args:
        weights: [B, N, M].
        partners: [B, M, R].
        prior: a precision matrix [B, R, R] shared by the rows.
    """

    def __init__(self, weights: OnPairs | Tensor, partners: Tensor, prior: Tensor | None = None) -> None:
        self.weights, self.partners, self.prior = weights, partners, prior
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
        return self._rows(map(Ldl.solve, self._factors, self._stacks(rows)))

    def sample(self, normals: Tensor) -> Tensor:
        """Turn standard normals into a draw of covariance G^-1."""
        return self._rows(map(Ldl.sample, self._factors, self._stacks(normals)))

    def leverages(self) -> Factors:
        """Each partner's squared length in each row's G^-1 norm [B, N, M]."""
        return Factors(self.inverse, outer_products(self.partners))

    def variances(self) -> Tensor:
        """The diagonal of G^-1 [B, N, R]."""
        return self.inverse.index_select(2, self._triangle.places[:: self.partners.shape[2] + 1])

    def mean_inverse(self) -> Tensor:
        """The mean of G^-1 over the rows [B, R, R]."""
        packed = self.inverse.mean(1) / self._triangle.copies
        return packed.index_select(1, self._triangle.places).unflatten(1, (self.partners.shape[2], -1))

    @cached_property
    def inverse(self) -> Tensor:
        """G^-1 [B, N, P], packed. Numbers off the diagonal are doubled, so it multiplies `outer_products` rightly."""
        entries, copies = self._triangle.entries, self._triangle.copies[:, None]
        stacks = (stack.inverse().flatten(0, 1).index_select(0, entries).mul_(copies) for stack in self._factors)
        # It is only ever multiplied, for which one stack need not be turned.
        return next(stacks).T.unflatten(0, self._shape) if len(self._factors) == 1 else self._rows(stacks)

    def release(self) -> None:
        """Free a large side's factorisations. They are made again if they are needed."""
        if len(vars(self).get("_factors", ())) > 1:
            del self._factors

    @property
    def _shape(self) -> tuple[int, int]:
        return self.weights.shape[0], self.weights.shape[1]

    @property
    def _triangle(self) -> Triangle:
        return triangle(self.partners.shape[2], self.partners.dtype, self.partners.device)

    @property
    def _chunk(self) -> int:
        return 4 * block_rows(self.partners.shape[2] ** 2, self.partners.device)

    @cached_property
    def _factors(self) -> list[Ldl]:
        return [Ldl(stack) for stack in self._grams()]

    def _grams(self) -> Iterator[Tensor]:
        (count, rank), rounding = self.partners.shape[1:], torch.finfo(self.partners.dtype).eps
        # One product gives all the Gram matrices, and their symmetry halves it.
        grams = self.weights @ outer_products(self.partners)
        if self.prior is not None:
            grams += self.prior.flatten(1).index_select(1, self._triangle.entries)[:, None]
        for packed in self._stacks(grams):
            gram = packed.index_select(0, self._triangle.places).unflatten(0, (rank, -1))
            diagonal = gram.diagonal().T
            diagonal.add_(diagonal + rounding * (1 + diagonal.amax(0)), alpha=regularisation(rank, count) * rounding)
            yield gram

    def _stacks(self, rows: Tensor) -> Iterator[Tensor]:
        """Copies [D, n] of a few rows [B, N, D] at a time, so that temporaries stay in the cache."""
        whole = len(rows) * rows.shape[1] <= self._chunk
        parts = [rows.permute(2, 0, 1)] if whole else rows.flatten(0, 1).T.split(self._chunk, dim=1)
        return (some.clone(memory_format=torch.contiguous_format).flatten(1) for some in parts)

    def _rows(self, stacks: Iterable[Tensor]) -> Tensor:
        """The reverse of `_stacks`."""
        shape, rows = self._shape, None
        for number, stack in enumerate(stacks):
            rows = empty(stack, shape[0] * shape[1], len(stack)) if rows is None else rows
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


def regularisation(rank: int, partners: int) -> float:
    """In roundings: more than a Gram matrix's own can take from an eigenvalue, so that dependent partners factorise."""
    return 32 + rank * partners**0.5


def apply(matrices: Tensor, rows: Tensor) -> Tensor:
    """Each row's own matrix [B, N, R, R] times that row."""
    return (matrices * rows[..., None, :]).sum(-1)
