"""The exact solver is given a working set of pairs, and the optimality conditions are checked on all the others.

This is column generation in two steps. The working set is among the candidates, and those are among all pairs.
A candidate that violates the conditions joins the working set. The other pairs are looked at once none does.
"""

from functools import cached_property
from math import inf

import numpy as np

from ilap_torch.core.fused import on_cuda
from ilap_torch.core.memory import require_memory
from ilap_torch.core.stopwatch import profiled
from ilap_torch.market._allocation import Allocation, pairs_of, places_among
from ilap_torch.market._arrays import (
    Array,
    ByUser,
    all_to_host,
    cast,
    counts,
    full,
    maxima,
    median_where,
    memory,
    namespace,
    nonzero,
    select,
    shared_median,
    sums,
    to_host,
)
from ilap_torch.market._charges import Charges
from ilap_torch.market._slack import Holdings, Rounding, Slack, least_held, slack
from ilap_torch.market.back_ends import Duals, Goal, Program
from ilap_torch.market.estimate import Candidates, EntropicDual, View
from ilap_torch.market.problem import candidate_bytes
from ilap_torch.market.rules import Rents

# Rounding is forgiven in numbers of at most so many times the least value, or the typical difference between values.
_RANGE = 2.0**20
# In the check of a tie-break, one previous pair is worth so many times the rounding of the largest number.
_NUDGE = 256
# The users who may help an allocation along are searched in samples that grow by this factor.
_GROWTH = 4
# So many values can be scanned in the time that a program takes for each of its pairs. No sample is smaller than that.
_SCANS_IN_A_PAIR = 16


class WorkingSet:
    """This says which `candidates` [K] are `held`, and which are `active`: in the working set.

    It only grows, so the loop ends.

    It starts with those that are fractional in an `estimate`, or with all. The pairs that a rule names, and those of
    the previous allocation, are always among the candidates.
    """

    def __init__(self, candidates: Candidates, estimate: EntropicDual | None = None) -> None:
        self.candidates = candidates
        self._market = market = candidates.market
        self._shards = market.shards
        self._xp = namespace(candidates.users)
        self._first_user = self._shards.before(len(market.demands))
        self._crowd = 0
        for rule in market.rules:
            candidates.include(pairs_of(rule.names, range(self._first_user, self._first_user + len(market.demands))))
        if market.previous is not None:
            candidates.include(market.previous)
        self.held = full(candidates.users, len(candidates.users), False, self._xp.bool)
        self.active = ~self.held
        self._whole = estimate is None
        if estimate is not None:
            self._fix(estimate)

    def _fix(self, estimate: EntropicDual) -> None:
        """Hold the pairs that the estimate has surely taken, and keep only the doubtful ones active."""
        pairs = self.candidates
        self.held[self._xp.concatenate(estimate.fixed)] = True
        # A pair that gains nothing may prove needless.
        self.active = self.held & (pairs.values == 0)
        self.active[estimate.places] = True
        # Fixed pairs alone must not fill an item, or nothing in the program would bound its price.
        is_full = estimate.bounds[1] <= 0
        filled = pairs.place(is_full)[pairs.items]
        if estimate.sold[is_full].sum() <= self._shards.sum(len(estimate.places)):
            self.active |= self.held & filled
        else:
            duals = Duals(estimate.prices, estimate.outside)
            self._activate(nonzero(filled & ~self.active), self._slack(duals, pairs.values, duals.outside).of_pairs)
        # The first program starts from the prices alone.
        self.held &= ~self.active

    @profiled("check")
    def program(self) -> Program:
        """Return the market on the active pairs, beside the other pairs that are held."""
        pairs = self.candidates
        market = self._market
        self._places: Array = slice(None)
        self._is_open: Array = slice(None)
        if pairs.complete:
            users = pairs.users
            items = pairs.items
            gains = pairs.values
            held = self.held
            demands = pairs.demands
            numbers = pairs.rows
            owned = 0 * demands
            sold = np.zeros(pairs.width, np.int64)
            self._active_held = held
        else:
            is_fixed = self.held & ~self.active
            owned = counts(pairs.users, pairs.size, is_fixed)
            sold = counts(pairs.items, pairs.width, is_fixed)
            if not self._whole:
                self._places = nonzero(self.active)
            users = pairs.users[self._places]
            items = pairs.items[self._places]
            gains = pairs.values[self._places]
            held = self.held[self._places]
            keys, gains, held, owns, sold = all_to_host(users * pairs.width + items, gains, held, owned[users], sold)
            users, items = np.divmod(keys, pairs.width)
            self._active_held = held
            if not self._whole:
                self._is_open = nonzero(owns < pairs.wants[users])
                users = users[self._is_open]
                items = items[self._is_open]
                gains = gains[self._is_open]
                held = held[self._is_open]
                owns = owns[self._is_open]

            is_present = np.bincount(users, minlength=pairs.size) > 0
            numbers, demands = select(is_present, pairs.rows, pairs.wants)
            users = (is_present.cumsum() - 1)[users]
            owned = np.zeros(len(numbers), np.int64)
            owned[users] = owns
        self._fixed_count = int(sold.sum())
        preferred = self._were_previous(Allocation(numbers, items), users)
        return Program(
            market, users, items, gains, held, preferred, numbers + self._first_user, demands - owned, owned, sold
        )

    def take(self, taken: np.ndarray) -> None:
        """Hold the answer to the last program."""
        self._active_held[self._is_open] = taken
        self.held[self._places] = self.candidates.place(self._active_held)

    @profiled("check")
    def check(self, duals: Duals, goal: Goal) -> bool:
        """Say whether the pairs held are optimal at these duals. If not, some that violate the conditions join."""
        if self.candidates.complete:
            return True
        can_leave = not goal.committed and goal.total < self._market.wanted
        if not self._is_optimal(duals, 0.0, can_leave):
            return False
        if self._market.previous is None:
            return True
        # The tie-break is checked as a small gain for each previous pair, with its duals added to the others.
        [values] = select(self.held, self.candidates.values)
        largest = max(self._shards.max(_largest(values)), np.abs(duals.prices).max(), self.candidates.scale[0])
        nudge = self._shards.max(_NUDGE * self.candidates.epsilon * float(largest))
        return self._is_optimal(_nudged(duals, nudge), nudge, can_leave)

    @profiled("check")
    def widen(self, duals: Duals) -> bool:
        """Add nearby pairs, since the last program had no allocation. Return false if all candidates are in."""
        others = nonzero(~self.active)
        self._whole = not self._shards.any(len(others))
        if not self._whole:
            self._activate(others, self._slack(duals, self.candidates.values, duals.outside).of_pairs)
        return not self._whole

    def list_helpful(self, duals: Duals, gain: int) -> bool:
        """List some pairs that would have a surplus at these whole duals, if every pair had this gain.

        Return whether there are any. A few users mostly suffice, so they are searched in growing samples.
        """
        pairs = self.candidates
        xp = self._xp
        charges = self._charges(duals.rents)
        prices = pairs.place(duals.prices)
        worths = self._net(full(prices, len(pairs.users), gain), charges)
        user_duals = least_held(self._holdings(worths), prices, duals.outside)

        def helpful(users: Array, block: Array) -> Array:
            surplus = charges.taken_off(users, (gain - prices)[None]) - user_duals[users, None]
            return xp.where(surplus > 0.5, xp.where(block > -inf, full(block, 1, 0), block), -inf)

        if charges.vary:
            highest_gain = inf
        else:
            highest_gain = gain - duals.prices[~pairs.closed].min(initial=inf)
        hopeful = nonzero(user_duals < highest_gain)
        count = self._shards.sum(len(hopeful))
        # An item is listed in proportion to the seats that it lacks.
        seats = np.where(duals.prices < 0, np.minimum(self._market.least, self._market.seats), self._market.seats)
        as_long_as_a_program = self._shards.sum(len(pairs.users)) * _SCANS_IN_A_PAIR // pairs.width
        self._crowd = max(self._crowd or 2 * int(seats[duals.prices < gain].sum()) + 1, as_long_as_a_program)
        while True:
            [users] = select(pairs.uniform(hopeful) * count <= self._crowd, hopeful)
            is_everybody = count <= self._crowd
            self._crowd = min(_GROWTH * self._crowd, pairs.total)
            listed = self._extend(users, -np.log1p(seats), 1.0, helpful)
            pairs.cutoffs[users] = inf
            if listed or is_everybody:
                return listed > 0

    def above(self, bar: float) -> "WorkingSet":
        """Return a whole working set of the candidates whose value is greater, of which the same are held."""
        above = WorkingSet(self.candidates.above(bar))
        [held] = select(self.candidates.values >= above.candidates.market.floor, self.held)
        above.held[: len(held)] = held
        return above

    def count(self) -> int:
        """Say how many pairs are held, in all processes."""
        return self._shards.sum(int(to_host(self.held.sum())))

    def worst(self) -> float:
        """Return the least value of a pair that is held, in all processes."""
        [values] = select(self.held, self.candidates.values)
        own_least = inf
        if len(values):
            own_least = float(to_host(values.min()))
        return -self._shards.max(-own_least)

    def allocation(self) -> tuple[Allocation, np.ndarray | None]:
        """Return the pairs that are held since the last program, and their gains in any order if on the host."""
        pairs = self.candidates
        held = nonzero(self.held, self._fixed_count + int(self._active_held.sum()))
        users, items = all_to_host(pairs.users[held], pairs.items[held])
        if not pairs.complete:
            users, items = np.divmod(np.sort(users * pairs.width + items), pairs.width)
        held_values = pairs.values[held] if self._xp is np else None
        return Allocation(pairs.rows[users], items), held_values

    def all_prices(self, duals: Duals) -> np.ndarray:
        """Return the duals' prices [M]. An item with no seats gets the least that nobody would pay."""
        pairs = self.candidates
        closed = pairs.closed
        if not np.count_nonzero(closed):
            return duals.prices
        charges = self._charges(duals.rents)
        user_duals = least_held(self._holdings(self._net(pairs.values, charges)), pairs.place(duals.prices), 0.0)
        return np.where(closed, pairs.bids(user_duals, charges.view, charges.of_pairs), duals.prices)

    def _is_optimal(self, duals: Duals, bonus: float, can_leave: bool) -> bool:
        """Check the pairs that are not active, with this `bonus` for each previous pair."""
        pairs = self.candidates
        to_buyers = self._charges(duals.rents, -1)
        to_holders = self._charges(duals.rents, 1)
        while True:
            values = self._net(pairs.values, to_holders)
            if bonus:
                were = self._were_previous(Allocation(pairs.rows, to_host(pairs.items)), to_host(pairs.users))
                values = values + pairs.place(bonus * were)
            leaving = duals.outside if can_leave else -inf
            leaving_bound = None if self._whole else leaving
            slacks, user_duals = self._slack(duals, values, leaving_bound)
            if not self._whole:
                inactive = ~self.active
                # Pairs that are nearer to violating than the typical violation is large are likely to be next.
                near = nonzero((slacks < -median_where((slacks < 0) & inactive, slacks, self._shards)) & inactive)
                if self._shards.any(len(near)):
                    self._activate(near, slacks)
                    return False
            if not self._list_again(duals.prices - self._error(duals.prices), user_duals, to_buyers.view):
                return True
            if self._whole:
                return False

    def _charges(self, rents: tuple[tuple[int, Rents], ...], side: int = 0) -> Charges:
        """Return what these rents charge, as buyers see their rounding if the side is -1, and as holders do if 1."""
        if side:
            rents = tuple(
                (number, each._replace(duals=each.duals + side * self._error(each.duals))) for number, each in rents
            )
        return Charges(self.candidates, self._first_user, rents)

    def _net(self, values: Array, charges: Charges) -> Array:
        """Take the charges off the values [K] of the pairs that are held. With charges, all others are active."""
        if not charges.rents:
            return values
        pairs = self.candidates
        held = nonzero(self.held)
        values = values + 0
        values[held] -= charges.of_pairs(pairs.users[held], pairs.items[held])
        return values

    def _were_previous(self, pairs: Allocation, users: np.ndarray) -> np.ndarray:
        """Say which pairs [K] were in the previous allocation. Their users are these places among `pairs.users`."""
        if self._market.previous is None:
            return np.zeros(len(users), bool)
        return places_among(self._market.previous, Allocation(pairs.users[users], pairs.items)) >= 0

    def _extend(self, users: Array, prices: np.ndarray, noise: Array, view: View | None) -> int:
        """List more for these users. Return how many pairs are new, in all processes."""
        pairs = self.candidates
        pairs.extend(users, prices, noise, view=view)
        new = full(self.held, len(pairs.users) - len(self.held), False)
        self.held = self._xp.concatenate([self.held, new])
        self.active = self._xp.concatenate([self.active, new | self._whole])
        for name in ("_ordinary", "_by_user"):
            self.__dict__.pop(name, None)
        count = self._shards.sum(len(new))
        if count:
            pairs.spare += 1 + pairs.spare // 4
        return count

    def _holdings(self, values: Array) -> Holdings:
        pairs = self.candidates
        return Holdings(pairs.users, pairs.items, values, self.held, pairs.demands, lambda: self._by_user)

    @cached_property
    def _by_user(self) -> ByUser:
        return ByUser.of(self.candidates.users, self.candidates.size)

    @property
    def _error(self) -> Rounding:
        return Rounding(self._ordinary, self.candidates.epsilon)

    def _slack(self, duals: Duals, values: Array, leaving: float | None) -> Slack:
        """Buyers see the prices at the low end of their rounding, and holders at the high end."""
        errors = self._error(duals.prices)
        prices = self.candidates.place(np.stack([duals.prices - errors, duals.prices + errors]))
        return slack(prices, self._holdings(values), float(duals.outside), leaving, self._error)

    @cached_property
    def _ordinary(self) -> float:
        """Return the limit of what is not huge beside the candidates' least value, or their typical difference."""
        values = self.candidates.values
        least = inf
        first = np.zeros(0)
        if len(values):
            least, first = all_to_host(self._xp.where(values == 0, inf, abs(values)).min(), values[:256])
        gaps = abs(np.diff(first))
        return _RANGE * min(-self._shards.max(-float(least)), shared_median(gaps[gaps > 0], self._shards) or inf)

    def _list_again(self, prices: np.ndarray, user_duals: Array, view: View | None = None) -> bool:
        """Add candidates for the users who prefer an item that they have not listed. Returns whether there are any."""
        pairs = self.candidates
        if view is not None:
            pairs.cutoffs[:] = inf
        gains = user_duals[:0]
        users = nonzero(~(pairs.cutoffs_at(prices) <= user_duals))
        if len(users):
            # Most prove to have no better item, which takes less finding out than a list.
            pairs.extend(users, prices, view=view)
            gains = pairs.cutoffs[users] - user_duals[users]
            users, gains = select(gains > 0, users, gains)
        is_listed = self._shards.any(len(users)) and self._list_for(users, gains, prices, view)
        if view is not None:
            # They hold only for these rents.
            pairs.cutoffs[:] = inf
        return is_listed

    def _list_for(self, users: Array, gains: Array, prices: np.ndarray, view: View | None) -> bool:
        """Add candidates for some of these users, who would gain so much by them. Return whether there are any."""
        pairs = self.candidates
        most = 2 * len(pairs.users) // pairs.spare + pairs.width
        if len(users) > most:
            # One price that is far too low tempts everybody, and those who gain the most are enough to raise it.
            users, gains = select(gains >= gains[self._xp.argsort(-gains)[most]], users, gains)
        needed = (len(pairs.users) + len(users) * min(pairs.spare, pairs.width)) * candidate_bytes(gains.itemsize)
        if needed > memory(gains):
            self._refuse(needed)
        return self._extend(users, prices, self._xp.nan_to_num(gains / 8, posinf=0), view) > 0

    def _refuse(self, needed: int) -> None:
        """Say why lists of so many bytes do not fit."""
        values = self.candidates.values
        what = "Clearing"
        if to_host(abs(values).sum() > self._ordinary * len(values)):
            what = "Checking values that differ a millionfold and more, which takes long lists,"
        require_memory(needed, what, "Use -inf for the pairs that are ruled out, or split the market.", memory(values))

    def _activate(self, places: Array, slacks: Array) -> None:
        """Add the least slack of the candidates in these places, about half as many as are in the working set.

        Where a price is far out, most violations would pass with it. So each item adds only its share: the worst in
        each of so many random groups of its buyers, and of its holders.
        """
        if not len(places):
            return
        pairs = self.candidates
        xp = self._xp
        users = pairs.users[places]
        items = pairs.items[places]
        sides = 2 * items + self.held[places]
        present = (sums(sides, 2 * pairs.width) > 0).cumsum(0)
        share = (xp.count_nonzero(self.active) // 2 + pairs.width) // present[-1] + 1
        draws = pairs.uniform(users + items)
        groups = (present[sides] - 1) * share + cast(draws * cast(share, draws.dtype), xp.int64) % share
        # The host need not wait to learn how many groups there are, since there are no more than this.
        most_groups = len(self.active) // 2 + 3 * pairs.width
        is_chosen = _are_least(groups, most_groups, slacks[places] + pairs.least_noise * draws)
        self.active[places] |= is_chosen

        # A pair can change sides only together with the one that its user would swap for it.
        is_theirs = (counts(users, pairs.size, is_chosen) > 0)[pairs.users]
        # A GPU goes through all the pairs more quickly than it waits to learn which.
        if on_cuda(is_theirs):
            places = slice(None)
        else:
            places = nonzero(is_theirs)
        sides = 2 * pairs.users[places] + self.held[places]
        self.active[places] |= is_theirs[places] & _are_least(sides, 2 * pairs.size, slacks[places])


def _largest(numbers: Array) -> float:
    if len(numbers):
        return float(to_host(abs(numbers).max()))
    return 0.0


def _nudged(duals: Duals, nudge: float) -> Duals:
    """Return the duals plus this small multiple of their tie-break's."""
    if duals.ties is None:
        return duals
    rents = dict(duals.rents)
    for number, small in duals.ties.rents:
        large = rents.get(number, Rents(small.keys, 0 * small.duals))
        keys = np.union1d(large.keys, small.keys)
        rents[number] = Rents(keys, large.at(keys) + nudge * small.at(keys))
    outside = duals.outside + nudge * duals.ties.outside
    return Duals(duals.prices + nudge * duals.ties.prices, outside, tuple(rents.items()))


def _are_least(groups: Array, size: int, numbers: Array) -> Array:
    """Say which numbers are the least of their groups."""
    negated = -numbers
    return ~(negated < maxima(groups, size, negated)[groups])
