"""The pairs that the exact solver is given, and the check of the optimality conditions on all the others.

This is column generation in two steps. The working set is among the candidates, and those are among all pairs.
A candidate that violates the conditions joins the working set. The other pairs are looked at once none does.
"""

from functools import cached_property
from math import inf

import numpy as np

from ilap_torch.core.memory import require_memory
from ilap_torch.core.shards import shards
from ilap_torch.core.stopwatch import profiled
from ilap_torch.market._arrays import (
    Array,
    full,
    maxima,
    memory,
    namespace,
    nonzero,
    select,
    shared_median,
    sums,
    to_host,
)
from ilap_torch.market.estimate import Candidates, EntropicDual
from ilap_torch.market.problem import Allocation, Duals, Limits, Subproblem, candidate_bytes

# Rounding is forgiven in numbers of at most so many times the least value, or the typical difference between values.
_RANGE = 2.0**20


class WorkingSet:
    """Which `candidates` [K] are `held`, and which are `active`: in the working set. It only grows, so the loop ends.

    It starts with those that are fractional in an `estimate`, or with all.
    """

    def __init__(self, candidates: Candidates, estimate: EntropicDual | None = None) -> None:
        self.candidates, self._xp = candidates, namespace(candidates.users)
        self.held = full(candidates.users, len(candidates.users), False, self._xp.bool)
        self.active, self._whole = ~self.held, estimate is None
        if estimate is not None:
            self.held[self._xp.concatenate(estimate.fixed)] = True
            self.active = self._xp.zeros_like(self.held)
            self.active[estimate.places] = True
            # Fixed pairs alone must not fill an item, or nothing in the subproblem would bound its price.
            filled = (estimate.bounds[1] <= 0)[candidates.items]
            if shards().sum(len(holders := nonzero(self.held & filled)) - len(estimate.places)) <= 0:
                self.active[holders] = True
            else:
                duals = Duals(to_host(estimate.prices), estimate.outside)
                self._activate(nonzero(filled & ~self.active), self._slack(*self._duals(duals), duals.outside))

    @profiled("check")
    def subproblem(self) -> Subproblem:
        pairs, self._places = self.candidates, slice(None)
        holders, sold = select(self.held & ~self.active, pairs.users, pairs.items)
        left = pairs.demands - sums(holders, pairs.size)
        if not self._whole:
            [self._places] = select(left[pairs.users[places := nonzero(self.active)]] > 0, places)
        users, *columns = (each[self._places] for each in (pairs.users, pairs.items, pairs.values, self.held))
        if len(present := nonzero(listed := sums(users, pairs.size) > 0)) < pairs.size:
            users, left = (listed.cumsum(0) - 1)[users], left[present]
        return Subproblem(*map(to_host, (users, *columns, left, sums(sold, pairs.width))))

    def take(self, taken: np.ndarray) -> None:
        """The answer to the last subproblem."""
        self.held[self._places] = self.candidates.place(taken)

    @profiled("check")
    def check(self, duals: Duals, limits: Limits) -> bool:
        """Whether the pairs held are optimal at these duals. If not, some that violate the conditions join."""
        pairs = self.candidates
        leaving = -inf if limits.committed or limits.total >= pairs.market.wanted else duals.outside
        while not (self._whole and pairs.complete):
            prices, paid, user_duals = self._duals(duals)
            if not self._whole:
                slack = self._slack(prices, paid, user_duals, leaving)
                if shards().any(len(violations := select((slack < 0) & ~self.active, slack)[0])):
                    # Pairs that are nearer to violating than the typical violation is large are likely to be next.
                    self._activate(nonzero((slack < -shared_median(violations)) & ~self.active), slack)
                    return False
            if not self._list_again(prices, user_duals):
                break
            if self._whole:
                return False
        self._require_limits(duals.prices, limits)
        return True

    @profiled("check")
    def widen(self, duals: Duals) -> bool:
        """Add nearby pairs, since the last subproblem was infeasible. Returns false if all candidates are in."""
        self._whole = not shards().any(len(others := nonzero(~self.active)))
        if not self._whole:
            self._activate(others, self._slack(*self._duals(duals), duals.outside))
        return not self._whole

    def extend(self, users: Array, prices: Array, noise: Array) -> int:
        """List more for these users. Returns how many pairs are new, in all processes."""
        (pairs := self.candidates).extend(users, prices, noise)
        new = full(self.held, len(pairs.users) - len(self.held), False)
        self.held = self._xp.concatenate([self.held, new])
        self.active = self._xp.concatenate([self.active, new | self._whole])
        pairs.spare += 1 + pairs.spare // 4
        self.__dict__.pop("_ordinary", None)
        return shards().sum(len(new))

    def allocation(self) -> Allocation:
        pairs = self.candidates
        [keys] = select(self.held, pairs.users * pairs.width + pairs.items)
        users, items = np.divmod(np.sort(to_host(keys)), pairs.width)
        return Allocation(pairs.rows[users], items)

    def user_duals(self, prices: Array, joining: float) -> Array:
        """What each user [n] would give up for another item: the least surplus held, or with room `joining`."""
        pairs = self.candidates
        holders, items, values = select(self.held, pairs.users, pairs.items, pairs.values)
        least = -maxima(holders, pairs.size, prices[items] - values)
        return self._xp.where(sums(holders, pairs.size) < pairs.demands, least.clip(max=joining), least)

    def _error(self, numbers: Array) -> Array:
        """A bound on their rounding. It counts against the allocation if they are huge, and is otherwise forgiven."""
        return abs(numbers) * (2 * (abs(numbers) > self._ordinary) - 1) * (4 * self.candidates.epsilon)

    def _duals(self, duals: Duals) -> tuple[Array, Array, Array]:
        """The prices [M] to buyers and to holders, and the surplus [n] at which each user would take another item."""
        pairs, errors = self.candidates, self._error(duals.prices)
        prices, paid = pairs.place(duals.prices - errors), pairs.place(duals.prices + errors)
        least = self.user_duals(paid, float(duals.outside))
        return prices, paid, least - self._xp.asarray(self._error(least), dtype=least.dtype)

    def _slack(self, prices: Array, paid: Array, user_duals: Array, leaving: float) -> Array:
        """How far each candidate [K] is from changing sides. A user would give up a surplus that is below `leaving`."""
        pairs, held = self.candidates, nonzero(self.held)
        surplus, enjoyed = pairs.values - prices[pairs.items], pairs.values[held] - paid[pairs.items[held]]
        surplus[held] = -inf
        enjoyed -= self._error(enjoyed)
        rivals, slack = maxima(pairs.users, pairs.size, surplus, leaving), user_duals[pairs.users] - surplus
        slack[held] = enjoyed - rivals[pairs.users[held]]
        return slack

    @cached_property
    def _ordinary(self) -> float:
        """The largest number that is not huge beside the candidates' least value, or their typical difference."""
        values, sizes = self.candidates.values, abs(self.candidates.values)
        least = float(to_host(self._xp.where(sizes > 0, sizes, inf).min())) if len(values) else inf
        gaps = abs(values[1:256] - values[:-1][:255])
        return _RANGE * min(-shards().max(-least), shared_median(*select(gaps > 0, gaps)) or inf)

    def _list_again(self, prices: Array, user_duals: Array) -> bool:
        """Add candidates for the users who prefer an item that they have not listed. Returns whether there are any."""
        pairs = self.candidates
        if pairs.complete:
            return False
        gains = user_duals[:0]
        if len(users := nonzero(~(pairs.cutoffs_at(prices) <= user_duals))):
            # Most prove to have no better item, which takes less finding out than a list.
            pairs.extend(users, prices)
            users, gains = select((gains := pairs.cutoffs[users] - user_duals[users]) > 0, users, gains)
        if not shards().any(len(users)):
            return False
        if len(users) > (most := 2 * len(pairs.users) // pairs.spare + pairs.width):
            # One price that is far too low tempts everybody, and those who gain the most are enough to raise it.
            users, gains = select(gains >= gains[self._xp.argsort(-gains)[most]], users, gains)
        needed = (len(pairs.users) + len(users) * min(pairs.spare, pairs.width)) * candidate_bytes(prices.itemsize)
        wide = to_host(abs(pairs.values).sum() > self._ordinary * len(pairs.values))
        what = "Checking values that differ a millionfold and more, which takes long lists," if wide else "Clearing"
        require_memory(needed, what, "Use -inf for the pairs that are ruled out, or split the market.", memory(prices))
        return self.extend(users, prices, self._xp.nan_to_num(gains / 8, posinf=0)) > 0

    def _activate(self, places: Array, slack: Array) -> None:
        """Add the least slack of the candidates in these places, about half as many as are in the working set.

        Where a price is far out, most violations would pass with it. So each item adds only its share: the worst in
        each of so many random groups of its buyers, and of its holders.
        """
        if not len(places):
            return
        pairs, xp, theirs = self.candidates, self._xp, full(self.held, self.candidates.size, False)
        users, items = pairs.users[places], pairs.items[places]
        present = (sums(sides := 2 * items + self.held[places], 2 * pairs.width) > 0).cumsum(0)
        count, active = to_host(xp.stack([present[-1], self.active.sum()])).tolist()
        share, draws = (active // 2 + pairs.width) // count + 1, pairs.uniform(users + items)
        groups = (present[sides] - 1) * share + xp.asarray(draws * share, dtype=xp.int64) % share
        chosen = _least(groups, count * share, slack[places] + pairs.least_noise * draws, places)
        # A pair can change sides only together with the one that its user would swap for it.
        theirs[pairs.users[chosen]] = self.active[chosen] = True
        places = nonzero(theirs[pairs.users])
        self.active[_least(2 * pairs.users[places] + self.held[places], 2 * pairs.size, slack[places], places)] = True

    def _require_limits(self, prices: np.ndarray, limits: Limits) -> None:
        """The rest of the conditions: the limits hold, and an item has a price only where one of them binds."""
        pairs = self.candidates
        holders, items = select(self.held, pairs.users, pairs.items)
        loads = shards().sum(to_host(sums(items, pairs.width)))
        greedy = shards().any(to_host((sums(holders, pairs.size) > pairs.demands).any()))
        low = np.where(prices > 0, limits.capacities, limits.minimums)
        if greedy or ((loads < low) | (loads > np.where(prices < 0, limits.minimums, limits.capacities))).any():
            raise RuntimeError("The allocation failed its certificate: it does not fit the capacities and demands.")


def _least(groups: Array, size: int, numbers: Array, places: Array) -> Array:
    return select(~(-numbers < maxima(groups, size, -numbers)[groups]), places)[0]
