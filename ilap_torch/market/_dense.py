"""The whole linear program, handed to HiGHS: the reference for the fast routes."""

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csr_array

from ilap_torch.market._exact import GRID, Undecided


def solve_dense(problem: Undecided, prices: np.ndarray) -> np.ndarray:
    """Which pairs to take. The constraints are totally unimodular, so every vertex is integral."""
    users, items, gains, demands, capacities, _ = problem
    rows = np.concatenate([users, len(demands) + items])
    columns = np.tile(np.arange(len(users)), 2)
    shape = (len(demands) + len(capacities), len(users))
    result = linprog(
        -gains / GRID,
        A_ub=csr_array((np.ones(len(rows)), (rows, columns)), shape=shape),
        b_ub=np.concatenate([demands, capacities]),
        bounds=(0, 1),
        method="highs",
        # At the default tolerance HiGHS passes over gains that float32 values can still express.
        options={"presolve": False, "dual_feasibility_tolerance": 1e-10},
    )
    if not result.success:
        raise RuntimeError(f"HiGHS did not solve the market: {result.message}")
    return result.x > 0.5
