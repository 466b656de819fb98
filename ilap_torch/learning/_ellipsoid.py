"""The geometry of one side's factors while the other side's stay fixed.

"Rows" are the side that moves, users or items, and "partners" the other. Rows are [B, N, R].
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

# Added to each diagonal entry, in units of its rounding error, so that Cholesky always succeeds.
_JITTER = 32
# CUDA's batched eigensolver fails on much larger batches.
_EIGH_BATCH = 16_384
_NEWTON_STEPS = 20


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
    parts = rows, columns, rows * rank + columns, places.flatten(), 1.0 + (rows != columns)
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
        diagonal += _JITTER * rounding * (diagonal + rounding * (1 + diagonal.amax(-1, keepdim=True)))
        # The `_ex` form does not wait for the device. A failure shows up as NaN, which the solver refuses.
        factor, failed = torch.linalg.cholesky_ex(self.gram)
        factor[..., 0, 0].masked_fill_(failed != 0, torch.nan)
        self._factor = factor
        self._inverse: Tensor | None = None
        self._eigen: tuple[Tensor, Tensor] | None = None

    def times(self, rows: Tensor) -> Tensor:
        """G x."""
        return apply(self.gram, rows)

    def solve(self, rows: Tensor, normals: Tensor | None = None) -> Tensor:
        """G^-1 x. With standard `normals`, a draw from the Gaussian of that mean and covariance G^-1."""
        half = torch.linalg.solve_triangular(self._factor, rows[..., None], upper=False)
        if normals is not None:
            half = half + normals[..., None]
        return torch.linalg.solve_triangular(self._factor.mT, half, upper=True)[..., 0]

    def inverse(self) -> Tensor:
        """G^-1 [B, N, R, R]."""
        if self._inverse is None:
            identity = torch.eye(self.gram.shape[-1], dtype=self.gram.dtype, device=self.gram.device)
            half = torch.linalg.solve_triangular(self._factor, identity, upper=False)
            self._inverse = half.mT @ half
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
            gram = self.gram.cpu() if self.gram.device.type == "mps" else self.gram
            parts = [torch.linalg.eigh(part.double()) for part in gram.flatten(0, 1).split(_EIGH_BATCH)]
            values, vectors = (
                torch.cat(each).to(gram.dtype).to(self.gram.device).unflatten(0, gram.shape[:2])
                for each in zip(*parts, strict=True)
            )
            self._eigen = torch.maximum(values, torch.finfo(gram.dtype).eps * values[..., -1:]), vectors
        return self._eigen


@dataclass(frozen=True)
class Ellipsoid:
    """Rows whose squared G-distance from `centre` is at most `radius` [B, 1, 1].

    Each row has the radius to itself (the paper's E_{2,inf}), or all rows have it `shared` (E_2).
    """

    metric: Metric
    centre: Tensor
    radius: Tensor
    shared: bool

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        """The inner product over whatever shares one radius: [B, N, 1] or [B, 1, 1]."""
        return (left * right).sum((1, 2) if self.shared else 2, keepdim=True)

    def distance(self, rows: Tensor) -> Tensor:
        """The squared G-distance from the centre, to compare with `radius`."""
        offset = rows - self.centre
        return self.dot(offset, self.metric.times(offset))

    def project(self, rows: Tensor) -> Tensor:
        """The nearest point in the G norm, in which the set is a ball."""
        shrink = ratio(self.radius, self.distance(rows)).sqrt().clamp(max=1)
        return self.centre + shrink * (rows - self.centre)

    def project_euclidean(self, rows: Tensor) -> Tensor:
        """The nearest point in the ordinary norm: centre + (I + multiplier G)^-1 (rows - centre)."""
        values, vectors = self.metric.eigen()
        offset = apply(vectors.mT, rows - self.centre)
        damped = damp(offset * values.sqrt(), values, self.radius, (1, 2) if self.shared else (2,))
        return self.centre + apply(vectors, damped / values.sqrt())


def damp(points: Tensor, rates: Tensor, radius: Tensor | float, dims: tuple[int, ...]) -> Tensor:
    """points / (1 + multiplier * rates), with the least multiplier for a squared length of `radius` or less.

    Newton's method on the reciprocal of the length, which is concave, rises to the root from zero.
    """
    multiplier = torch.zeros_like(points.sum(dims, keepdim=True))
    for _ in range(_NEWTON_STEPS):
        damping = 1 + multiplier * rates
        squares = (points / damping).square()
        length = squares.sum(dims, keepdim=True)
        slope = (ratio(squares, length) * rates / damping).sum(dims, keepdim=True)
        excess = ((length / (radius + 1e-30)).sqrt() - 1).clamp(min=0)
        multiplier = multiplier + ratio(excess, slope)
    return points / (1 + multiplier * rates)


def apply(matrices: Tensor, rows: Tensor) -> Tensor:
    """Each row's own matrix [B, N, R, R] times that row."""
    return (matrices * rows[..., None, :]).sum(-1)


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """A quotient of non-negative numbers that stays finite when the denominator is 0."""
    return numerator / denominator.clamp(min=1e-20)
