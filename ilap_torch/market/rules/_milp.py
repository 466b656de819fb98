"""Rows that are no network, as an integer program for HiGHS by way of SciPy."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from itertools import count
from math import ceil, inf
from threading import Thread
from time import monotonic
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, linprog, milp
from scipy.sparse import csr_array, diags_array, vstack

from ilap_torch.core.errors import InputError
from ilap_torch.core.progress import progress
from ilap_torch.market.exact import common_unit
from ilap_torch.market.problem import Allocation
from ilap_torch.market.rules._carries import BASE, in_digits, largest_coefficients
from ilap_torch.market.rules._greedy import greedy_allocation
from ilap_torch.market.rules._rule import Program, Solution

# The largest gain that HiGHS gets, and the step of its tie-breaks if it has no unit. Its own tolerance is about 1e-6.
_BITS, _TIE = 20, 2.0**-8
# The largest gain may be this many times the typical one.
_RANGE = 1e9
_OPTIMAL, _STOPPED, _INFEASIBLE = 0, 1, 2


class OutOfTime(InputError):
    """Neither an allocation nor a proof that there is none was found."""


class IntegerProgram:
    """Its columns are in a random order, which is what breaks the ties."""

    def __init__(self, program: Program, generator: np.random.Generator) -> None:
        matrix = program.matrix()
        self._program, self._order = program, generator.permutation(matrix.shape[1])
        self._generator = generator
        self._matrix = matrix[:, self._order].tocsr()
        # Bounds that cannot bind are left out.
        least, most = (part.sum(1) for part in (self._matrix.minimum(0), self._matrix.maximum(0)))
        self._low, self._high = np.where(program.low > least, program.low, -inf), program.high.copy()
        self._high[program.high > most] = inf

    def solve(
        self, gains: np.ndarray, ties: Sequence[np.ndarray], seconds: float, start: Allocation
    ) -> Solution | None:
        """The greatest total of `gains` [K], and then of each of the `ties`. None if the rows cannot all hold.

        SciPy takes no first allocation. So the variables say what changes from the `start`, or from a greedy
        allocation if that is better, as HiGHS tries zeros first.
        """
        objective, whole = _scaled(gains)
        step = 1.0 if whole else _TIE
        for tie in filter(np.any, ties):
            step /= np.count_nonzero(tie) + 1 if whole else 16
            objective = objective + step * tie
        costs = self._costs(objective)
        starts = [start, greedy_allocation(self._program, objective, self._generator)] if len(gains) else [start]
        candidates = [self._program.variables(each)[self._order] for each in starts]
        first = self._best(candidates, costs)

        signs = 1 - 2 * first
        counts = self._matrix @ first
        changes = signs * costs, self._matrix @ diags_array(signs), self._low - counts, self._high - counts
        result = _with_progress(lambda: _milp(*changes, seconds), seconds)
        found = None if result.x is None else first + signs * np.rint(result.x[: len(first)])
        if found is not None and self._keeps_rows(found):
            if result.status == _OPTIMAL:
                return Solution(self._of_pairs(found) > 0.5)
            best = self._best([found, first], costs)
            return Solution(self._of_pairs(best) > 0.5, gap=_gap(costs @ best, costs @ first + result.mip_dual_bound))
        if self._keeps_rows(first):
            return Solution(self._of_pairs(first) > 0.5, gap=inf)
        if result.status == _INFEASIBLE:
            return None
        raise OutOfTime(
            "No allocation that keeps to the rules was found in time. Raise the time limit, or loosen them."
        )

    def _best(self, candidates: Sequence[np.ndarray], costs: np.ndarray) -> np.ndarray:
        """Return the cheapest variables, among those that keep the rows if any do."""
        return min(candidates, key=lambda variables: (not self._keeps_rows(variables), costs @ variables))

    def _keeps_rows(self, variables: np.ndarray) -> bool:
        """The sums are whole numbers that float64 holds exactly."""
        counts = self._matrix @ variables
        return bool(((self._low <= counts) & (counts <= self._high)).all())

    def relaxed(self, gains: np.ndarray, seconds: float) -> Solution | None:
        """The optimum if pairs could be shared, and its duals. None if it is not found in time."""
        upper, lower, scale = self._high < inf, self._low > -inf, np.abs(gains).max(initial=0) or 1
        duals = np.zeros(len(upper))
        if not self._matrix.shape[1]:
            return Solution(np.zeros(0), duals)
        # A row of large sizes is scaled down, or HiGHS would refuse it, and its dual would pass for rounding.
        units = np.maximum(largest_coefficients(self._matrix) / BASE, 1)
        matrix = csr_array(diags_array(1 / units) @ self._matrix)
        rows = vstack([matrix[upper], -matrix[lower]])
        bounds = np.append((self._high / units)[upper], (-self._low / units)[lower])
        result = linprog(self._costs(gains / scale), rows, bounds, bounds=(0, 1), options={"time_limit": seconds})
        if not result.success:
            return None
        of_upper, of_lower = np.split(
            result.ineqlin.marginals * (np.abs(result.ineqlin.marginals) > 1e-9), [upper.sum()]
        )
        duals[upper] -= of_upper
        duals[lower] += of_lower
        return Solution(self._of_pairs(result.x), duals * scale / units)

    def conflict(self, seconds: float) -> np.ndarray:
        """Bounds that cannot all hold, as signs [R] like those of duals, by QuickXplain (Junker, 2004).

        If there is time, each of them is needed.
        """
        size, deadline = len(self._low), monotonic() + seconds

        def fails(bounds: np.ndarray) -> bool:
            low, high = np.full(size, -inf), np.full(size, inf)
            lower, upper = bounds[bounds < size], bounds[bounds >= size] - size
            low[lower], high[upper], left = self._low[lower], self._high[upper], deadline - monotonic()
            return left > 0 and _milp(np.zeros(len(self._order)), self._matrix, low, high, left).status == _INFEASIBLE

        def needed(given: np.ndarray, changed: bool, doubtful: np.ndarray) -> np.ndarray:
            if changed and fails(given):
                return doubtful[:0]
            if len(doubtful) == 1 or monotonic() > deadline:
                return doubtful
            first, second = np.array_split(doubtful, 2)
            second = needed(np.append(given, first), True, second)
            return np.append(needed(np.append(given, second), len(second) > 0, first), second)

        bounds = np.flatnonzero(np.isfinite(np.append(self._low, self._high)))
        bounds, signs = needed(bounds[:0], False, bounds), np.zeros(size)
        signs[bounds % size] = np.where(bounds < size, -1, 1)
        return signs

    def _costs(self, gains: np.ndarray) -> np.ndarray:
        return -np.append(gains, np.zeros(len(self._order) - len(gains)))[self._order]

    def _of_pairs(self, variables: np.ndarray) -> np.ndarray:
        return variables[np.argsort(self._order)][: self._program.size]


def _milp(costs: np.ndarray, matrix: csr_array, low: np.ndarray, high: np.ndarray, seconds: float) -> Any:
    # Presolve finds little in these rows, and may take all the time before any allocation is tried.
    options = {"time_limit": seconds, "mip_rel_gap": 0, "presolve": False}
    rows = np.isfinite(low) | np.isfinite(high)
    digits = in_digits(matrix[rows], low[rows], high[rows])
    constraints = LinearConstraint(digits.matrix, digits.low, digits.high)
    bounds = Bounds(0, np.append(np.ones(len(costs)), digits.carries))
    costs = np.append(costs, np.zeros(len(digits.carries)))
    result = milp(costs, constraints=constraints, integrality=1, bounds=bounds, options=options)
    if result.status not in (_OPTIMAL, _STOPPED, _INFEASIBLE):
        raise RuntimeError(f"HiGHS did not solve the market: {result.message}")
    return result


def _gap(cost: float, least: float) -> float:
    """Return the share by which an unproved answer of this `cost` may be beaten, if none costs less than `least`."""
    return max(float((cost - least) / abs(cost)), np.finfo(float).tiny.item()) if cost else inf


def _scaled(gains: np.ndarray) -> tuple[np.ndarray, bool]:
    """Gains of a size that suits HiGHS, and whether they are whole numbers."""
    sizes = np.abs(gains)
    if (largest := sizes.max(initial=0)) > _RANGE * (others := sizes[sizes < largest].sum()) > 0:
        # A value such as -1e30 says "last of all", which a smaller one says as well.
        gains = gains.clip(-3 * others, 3 * others)
        sizes, largest = np.abs(gains), 3 * others
    if not largest:
        return gains, True
    if common := common_unit(gains, float(largest), _BITS):
        return common[0] * 1.0, True
    if largest > _RANGE * np.median(sizes[sizes > 0]):
        raise InputError(
            "Under rules that are no network, values must lie within a billion times the typical one. "
            "Use -inf for the pairs that are ruled out, and pin those that must be allocated."
        )
    return gains / largest * 2.0**_BITS, False


def _with_progress(work: Callable[[], Any], seconds: float) -> Any:
    """HiGHS reports nothing as it works, so the bar counts the seconds. On its own thread, it cannot hold up Ctrl-C."""
    result: Future[Any] = Future()

    def run() -> None:
        try:
            result.set_result(work())
        except BaseException as error:
            result.set_exception(error)

    (thread := Thread(target=run, daemon=True)).start()
    for _ in progress(count(), "Searching (seconds)", ceil(seconds) if seconds < inf else None):
        thread.join(1)
        if result.done():
            break
    return result.result()
