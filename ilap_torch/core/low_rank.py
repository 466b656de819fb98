"""This module holds a matrix given by its factors."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class LowRank:
    """This is the users x items matrix `user_factors @ item_factors.T`, which is never formed unless asked for.

    Args:
        user_factors, item_factors: arrays or tensors, [N, R] and [M, R].

    Example:
        >>> solve_market(LowRank([[1.0], [2.0]], [[3.0], [1.0]]), capacities=1).welfare
        7.0
    """

    user_factors: Any
    item_factors: Any

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.user_factors), len(self.item_factors)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.user_factors, dtype) @ np.asarray(self.item_factors, dtype).T
