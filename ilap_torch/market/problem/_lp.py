"""What passes between a working set and the exact solver."""

from typing import NamedTuple

import numpy as np


class Subproblem(NamedTuple):
    """The restricted master problem: some pairs [K], whose users are numbered from 0.

    `held` [K] is the allocation so far. The users have `demands` [n] left, of at least one, and `sold` [M] of each item
    go to pairs that are fixed and not here.
    """

    users: np.ndarray
    items: np.ndarray
    values: np.ndarray
    held: np.ndarray
    demands: np.ndarray
    sold: np.ndarray


class Limits(NamedTuple):
    """Bounds on the allocated pairs: of each item [M], and at least a `total`.

    `committed` users get no fewer items than they hold.
    """

    minimums: np.ndarray
    capacities: np.ndarray
    total: int = 0
    committed: bool = False


class Duals(NamedTuple):
    """The items' `prices` [M], and the surplus of the `outside` option: 0, or less if the total is at its bound."""

    prices: np.ndarray
    outside: float
