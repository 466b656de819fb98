"""This module factorises many small positive definite matrices by CUDA's batched Cholesky.

It takes a few launches at any rank.
"""

from math import nan

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ilap_torch.matrices import matmul


class Cholesky:
    """This is G = L L^T for a `stack` [R, R, n].

    It does what `Ldl` does, and changes neither the stack nor the vectors.
    """

    def __init__(self, stack: Tensor) -> None:
        lower, failures = torch.linalg.cholesky_ex(stack.permute(2, 0, 1))
        self._lower = lower.masked_fill_(failures[:, None, None] > 0, nan)
        self.shape = stack.shape

    def solve(self, vectors: Tensor) -> Tensor:
        """Return G^-1 x for the vectors [R, n]. Unlike `cholesky_solve`, triangular solves never wait for the GPU."""
        return self.sample(solve_triangular(self._lower, vectors.T[..., None], upper=False)[..., 0].T)

    def sample(self, vectors: Tensor) -> Tensor:
        """Return L^-T x, which turns standard normals into a draw of covariance G^-1."""
        return solve_triangular(self._lower.mT, vectors.T[..., None], upper=True)[..., 0].T

    def inverse(self) -> Tensor:
        """Return G^-1 [R, R, n]."""
        identity = torch.eye(self.shape[0], dtype=self._lower.dtype, device=self._lower.device)
        half = solve_triangular(self._lower, identity, upper=False)
        return matmul(half.mT, half).permute(1, 2, 0)
