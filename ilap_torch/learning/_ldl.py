"""This module factorises many small positive definite matrices together, stacked along the last axis.

Each step is then one long elementwise operation, which is several times quicker than LAPACK's call for each
matrix, and needs no special kernel on any device.
"""

from functools import cached_property

import torch
from torch import Tensor


class Ldl:
    """This is G = L D L^T with ones on L's diagonal, for a `stack` [R, R, n], which is overwritten.

    Vectors are [R, n], and are overwritten too. A matrix that is not positive definite gives NaN.
    """

    def __init__(self, stack: Tensor) -> None:
        self._lower = stack
        self._columns = []
        corner = stack
        for _ in range(len(stack) - 1):
            # The row above still holds what the column did.
            row = corner[0]
            rest = corner[1:]
            self._columns.append(torch.div(row[1:], row[0], out=rest[:, 0]))
            corner = rest[:, 1:].addcmul_(rest[:, :1], row[1:], value=-1)
        self._scales = stack.diagonal().T.rsqrt()
        self.shape = stack.shape

    @cached_property
    def _rows(self) -> list[Tensor]:
        return [row[:size] for size, row in enumerate(self._lower)]

    def solve(self, vectors: Tensor) -> Tensor:
        """Return g^-1 x."""
        for step, (column, entry) in enumerate(zip(self._columns, vectors, strict=False), start=1):
            vectors[step:].addcmul_(column, entry, value=-1)
        return self.sample(vectors.mul_(self._scales))

    def sample(self, vectors: Tensor) -> Tensor:
        """Return L^-T D^-1/2 x, which turns standard normals into a draw of covariance G^-1."""
        entries = vectors.mul_(self._scales).unbind()
        for step in range(len(entries) - 1, 0, -1):
            vectors[:step].addcmul_(self._rows[step], entries[step], value=-1)
        return vectors

    def inverse(self) -> Tensor:
        """Return g^-1 [R, R, n], as a sum over the rows of L^-1."""
        half = torch.zeros_like(self._lower)
        inverse = torch.zeros_like(self._lower)
        half.diagonal().fill_(1)
        for size, scale in enumerate(self._scales, start=1):
            row = half[size - 1, :size]
            if size < len(half):
                half[size:, :size].addcmul_(self._columns[size - 1][:, None], row, value=-1)
            inverse[:size, :size].addcmul_(row.mul_(scale)[:, None], row)
        return inverse
