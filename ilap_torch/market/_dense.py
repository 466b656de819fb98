"""The whole linear program, handed to HiGHS: the reference for the fast routes."""

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csr_array

from ilap_torch.market._market import Allocation


def solve_dense(values: np.ndarray, capacities: np.ndarray, demands: np.ndarray) -> Allocation:
    """An optimal allocation. The constraints are totally unimodular, so every vertex is integral."""
    users, items = np.nonzero(values > 0)
    rows = np.concatenate([users, len(demands) + items])
    columns = np.tile(np.arange(len(users)), 2)
    shape = (len(demands) + len(capacities), len(users))
    result = linprog(
        -values[users, items],
        A_ub=csr_array((np.ones(len(rows)), (rows, columns)), shape=shape),
        b_ub=np.concatenate([demands, capacities]),
        bounds=(0, 1),
        method="highs",
        # At the default tolerance HiGHS passes over gains that float32 values can still express.
        options={"presolve": False, "dual_feasibility_tolerance": 1e-10},
    )
    if not result.success:
        raise RuntimeError(f"HiGHS did not solve the market: {result.message}")
    taken = result.x > 0.5
    return Allocation(users[taken], items[taken])
