"""The whole linear program, handed to HiGHS: the reference for the fast routes."""

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csr_array, eye_array, hstack

from ilap_torch.market._exact import GRID, Undecided


def solve_dense(problem: Undecided, prices: np.ndarray) -> np.ndarray:
    """Which pairs to take. The constraints are totally unimodular, so every vertex is integral."""
    users, items, gains, demands, capacities, _, premium = problem
    rows = np.concatenate([users, len(demands) + items])
    columns = np.tile(np.arange(len(users)), 2)
    sums = csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(demands) + len(capacities), len(users)))
    costs, bounds = -gains, np.ones(len(users))
    if premium:
        # One more variable for each item: the seats beyond its minimum, which cost the reserve price.
        sums = hstack([sums, -eye_array(sums.shape[0], len(capacities), k=-len(demands))])
        costs, bounds = np.append(costs, premium.reserves), np.append(bounds, capacities - premium.minimums)
    result = linprog(
        costs / GRID,
        A_ub=sums,
        b_ub=np.concatenate([demands, premium.minimums if premium else capacities]),
        bounds=np.column_stack([0 * bounds, bounds]),
        method="highs",
        # At the default tolerance HiGHS passes over gains that float32 values can still express.
        options={"presolve": False, "dual_feasibility_tolerance": 1e-10},
    )
    if not result.success:
        raise RuntimeError(f"HiGHS did not solve the market: {result.message}")
    return result.x[: len(users)] > 0.5
