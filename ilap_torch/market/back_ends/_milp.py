"""This module gives HiGHS the rows that are no network: as the integer program, its LP, or a search for a conflict."""

from collections.abc import Sequence
from math import inf
from time import monotonic
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from ilap_torch.market._allocation import Allocation
from ilap_torch.market.back_ends import _highs
from ilap_torch.market.back_ends._carries import BASE, in_digits, largest_coefficients
from ilap_torch.market.back_ends._highs import INFEASIBLE, OPTIMAL, Reply
from ilap_torch.market.rules import Inequalities

# A smaller dual is HiGHS's rounding, on gains of at most 1.
_ROUNDING = 1e-9


class Incumbent(NamedTuple):
    """This has HiGHS's `status`, which pairs [K] are `taken` in the best allocation known, if any, and its `gap`."""

    status: int
    taken: np.ndarray | None
    gap: float


class Milp:
    """Its columns are in a random order, which is what breaks the ties."""

    def __init__(self, rows: Inequalities, generator: np.random.Generator) -> None:
        self._rows = rows
        self._order = generator.permutation(rows.matrix.shape[1])
        self._matrix = rows.matrix[:, self._order].tocsr()
        # Bounds that cannot bind are left out.
        self._low = np.where(rows.low > self._matrix.minimum(0).sum(1), rows.low, -inf)
        self._high = np.where(rows.high > self._matrix.maximum(0).sum(1), inf, rows.high)

    def best_of(self, gains: np.ndarray, starts: Sequence[Allocation]) -> np.ndarray:
        """Return the variables of the most gainful of these allocations, among those that keep the rows if any do."""
        return self._best([self._rows.variables(each)[self._order] for each in starts], self._costs(gains))

    def keeps_rows(self, variables: np.ndarray) -> bool:
        """The sums are whole numbers that float64 holds exactly."""
        counts = self._matrix @ variables
        return bool(((self._low <= counts) & (counts <= self._high)).all())

    def taken(self, variables: np.ndarray) -> np.ndarray:
        return self._of_pairs(variables) > 0.5

    def search(self, gains: np.ndarray, first: np.ndarray, seconds: float) -> Incumbent:
        """Look for the greatest total of the `gains` [K], from the `first` variables on.

        SciPy takes no first allocation. So HiGHS's variables say what changes, since it tries zeros first.
        """
        costs = self._costs(gains)
        signs = 1 - 2 * first
        counts = self._matrix @ first
        reply = _milp(
            signs * costs, self._matrix @ diags_array(signs), self._low - counts, self._high - counts, seconds
        )
        found = None
        if reply.x is not None:
            found = first + signs * np.rint(reply.x[: len(first)])
        if found is not None and self.keeps_rows(found):
            if reply.status == OPTIMAL:
                return Incumbent(OPTIMAL, self.taken(found), 0.0)
            best = self._best([found, first], costs)
            least = -inf if reply.bound is None else costs @ first + reply.bound
            return Incumbent(reply.status, self.taken(best), _gap(costs @ best, least))
        fallback = None
        if self.keeps_rows(first):
            fallback = self.taken(first)
        return Incumbent(reply.status, fallback, inf)

    def relaxed(self, gains: np.ndarray, seconds: float) -> tuple[float, np.ndarray] | None:
        """Return the greatest total if pairs could be shared, and the rows' duals [R], or None if time runs out."""
        duals = np.zeros(len(self._low))
        if not len(self._order):
            return 0.0, duals
        upper = self._high < inf
        lower = self._low > -inf
        scale = np.abs(gains).max(initial=0) or 1
        # A row of large sizes is scaled down, or HiGHS would refuse it, and its dual would pass for rounding.
        units = np.maximum(largest_coefficients(self._matrix) / BASE, 1)
        matrix = csr_array(diags_array(1 / units) @ self._matrix)
        rows = vstack([matrix[upper], -matrix[lower]])
        bounds = np.append((self._high / units)[upper], (-self._low / units)[lower])
        reply = _highs.call("linprog", seconds, {}, c=self._costs(gains / scale), A_ub=rows, b_ub=bounds, bounds=(0, 1))
        if reply.status != OPTIMAL or reply.x is None or reply.marginals is None:
            return None
        of_upper, of_lower = np.split(reply.marginals * (np.abs(reply.marginals) > _ROUNDING), [upper.sum()])
        duals[upper] -= of_upper
        duals[lower] += of_lower
        return float(gains @ self._of_pairs(reply.x)), duals * scale / units

    def conflict(self, seconds: float) -> tuple[np.ndarray, np.ndarray]:
        """Find bounds that cannot all hold, by QuickXplain (Junker, 2004). If there is time, each of them is needed.

        Return their rows, and which of them are upper bounds.
        """
        size = len(self._low)
        deadline = monotonic() + seconds

        def fails(bounds: np.ndarray) -> bool:
            lower = bounds[bounds < size]
            upper = bounds[bounds >= size] - size
            low = np.full(size, -inf)
            high = np.full(size, inf)
            low[lower] = self._low[lower]
            high[upper] = self._high[upper]
            left = deadline - monotonic()
            return left > 0 and _milp(np.zeros(len(self._order)), self._matrix, low, high, left).status == INFEASIBLE

        def needed(given: np.ndarray, changed: bool, doubtful: np.ndarray) -> np.ndarray:
            if changed and fails(given):
                return doubtful[:0]
            if len(doubtful) == 1 or monotonic() > deadline:
                return doubtful
            first, second = np.array_split(doubtful, 2)
            second = needed(np.append(given, first), True, second)
            return np.append(needed(np.append(given, second), len(second) > 0, first), second)

        bounds = np.flatnonzero(np.isfinite(np.append(self._low, self._high)))
        bounds = np.sort(needed(bounds[:0], False, bounds))
        return bounds % size, bounds >= size

    def _best(self, candidates: Sequence[np.ndarray], costs: np.ndarray) -> np.ndarray:
        return min(candidates, key=lambda variables: (not self.keeps_rows(variables), costs @ variables))

    def _costs(self, gains: np.ndarray) -> np.ndarray:
        return -np.append(gains, np.zeros(len(self._order) - len(gains)))[self._order]

    def _of_pairs(self, variables: np.ndarray) -> np.ndarray:
        return variables[np.argsort(self._order)][: self._rows.size]


def _milp(costs: np.ndarray, matrix: csr_array, low: np.ndarray, high: np.ndarray, seconds: float) -> Reply:
    if not len(costs):
        if (low <= 0).all() and (high >= 0).all():
            status = OPTIMAL
        else:
            status = INFEASIBLE
        return Reply(status, costs)
    is_bounded = np.isfinite(low) | np.isfinite(high)
    digits = in_digits(matrix[is_bounded], low[is_bounded], high[is_bounded])
    return _highs.call(
        "milp",
        seconds,
        # Presolve finds little in these rows, and may take all the time before any allocation is tried.
        {"mip_rel_gap": 0, "presolve": False},
        c=np.append(costs, np.zeros(len(digits.carries))),
        constraints=[(digits.matrix, digits.low, digits.high)],
        integrality=1,
        bounds=(0, np.append(np.ones(len(costs)), digits.carries)),
    )


def _gap(cost: float, least: float) -> float:
    """Return the share by which an unproved answer of this `cost` may be beaten, if none costs less than `least`."""
    if cost:
        return max(float((cost - least) / abs(cost)), np.finfo(float).tiny.item())
    return inf
