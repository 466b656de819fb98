"""The geometry of one side's factors while the other side's stay fixed.

"Rows" are the side that moves, users or items, and "partners" the other. Rows are [B, N, R].
"""

from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

# CUDA's batched eigensolver fails on much larger batches.
_EIGH_BATCH = 16_384
_NO_EIGH = "mps"


class _Triangle(NamedTuple):
    """The upper triangle of a symmetric matrix, packed into a vector."""

    rows: Tensor
    columns: Tensor
    entries: Tensor  # where each packed number lies in the flat matrix
    places: Tensor  # where each entry of the flat matrix lies in the vector
    copies: Tensor  # how often each packed number occurs in the matrix


@cache
def _triangle(rank: int, device: torch.device) -> _Triangle:
    rows, columns = torch.triu_indices(rank, rank)
    places = torch.empty(rank, rank, dtype=torch.int64)
    places[rows, columns] = places[columns, rows] = torch.arange(len(rows))
    parts = rows, columns, rows * rank + columns, places.flatten(), 1 + (rows != columns)
    return _Triangle(*(part.to(device) for part in parts))


class Metric:
    """Each row's Gram matrix G = partners^T diag(weights) partners + prior, and its factorisations.

    Args:
        weights: [B, N, M].
        partners: [B, M, R].
        prior: a precision matrix [B, R, R] shared by the rows.
    """

    def __init__(self, weights: Tensor, partners: Tensor, prior: Tensor | None = None) -> None:
        self.weights, self.partners = weights, partners
        rank = partners.shape[-1]
        # One matrix product gives all the Gram matrices, and their symmetry halves it.
        self._triangle = triangle = _triangle(rank, partners.device)
        columns = partners.mT.contiguous()
        self._outer = columns.index_select(1, triangle.rows) * columns.index_select(1, triangle.columns)
        packed = (weights @ self._outer.mT).flatten(0, 1)
        self.gram = packed.index_select(1, triangle.places).view(*weights.shape[:2], rank, rank)
        if prior is not None:
            self.gram += prior[:, None]
        diagonal = self.gram.diagonal(dim1=-2, dim2=-1)
        rounding = torch.finfo(weights.dtype).eps
        # More than the product's rounding can take from an eigenvalue, so that dependent partners factorise.
        jitter = (32 + rank * partners.shape[1] ** 0.5) * rounding
        diagonal += jitter * (diagonal + rounding * (1 + diagonal.amax(-1, keepdim=True)))
        self._factor = cholesky(self.gram)
        self._inverse: Tensor | None = None
        self._eigen: tuple[Tensor, Tensor] | None = None

    def times(self, rows: Tensor) -> Tensor:
        """G x."""
        return apply(self.gram, rows)

    def solve(self, rows: Tensor) -> Tensor:
        """G^-1 x."""
        return self.spread(torch.linalg.solve_triangular(self._factor, rows[..., None], upper=False)[..., 0])

    def spread(self, normals: Tensor) -> Tensor:
        """Turn standard normals into a draw of covariance G^-1."""
        return torch.linalg.solve_triangular(self._factor.mT, normals[..., None], upper=True)[..., 0]

    def inverse(self) -> Tensor:
        """G^-1 [B, N, R, R]."""
        if self._inverse is None:
            self._inverse = invert(self._factor)
        return self._inverse

    def leverages(self) -> Tensor:
        """Each partner's squared length in each row's G^-1 norm [B, N, M]."""
        triangle, inverse = self._triangle, self.inverse()
        packed = inverse.flatten(2).flatten(0, 1).index_select(1, triangle.entries) * triangle.copies
        return (packed.unflatten(0, inverse.shape[:2]) @ self._outer).clamp_(min=0)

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


def cholesky(matrices: Tensor) -> Tensor:
    """Lower factors, without waiting for the device. A failure shows up as NaN, which the solver refuses."""
    factors, failed = torch.linalg.cholesky_ex(matrices)
    factors[..., 0, 0].masked_fill_(failed != 0, torch.nan)
    return factors


def invert(factors: Tensor) -> Tensor:
    """The inverses of the matrices with these Cholesky factors. Older MPS lacks `cholesky_inverse`."""
    identity = torch.eye(factors.shape[-1], dtype=factors.dtype, device=factors.device)
    half = torch.linalg.solve_triangular(factors, identity, upper=False)
    return half.mT @ half


def apply(matrices: Tensor, rows: Tensor) -> Tensor:
    """Each row's own matrix [B, N, R, R] times that row."""
    return (matrices * rows[..., None, :]).sum(-1)
