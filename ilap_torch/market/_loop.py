"""Every market takes this one loop: estimate the prices, take a working set, solve it, check it, and repeat."""

from contextlib import suppress
from dataclasses import replace
from math import inf

import numpy as np

from ilap_torch.core.low_rank import LowRank
from ilap_torch.core.memory import TooLargeError
from ilap_torch.market._arrays import nonzero, shared_median
from ilap_torch.market._conflicts import conflict
from ilap_torch.market._working_set import WorkingSet
from ilap_torch.market.back_ends import BackEnd, Duals, Goal, OutOfTime, Shortfall
from ilap_torch.market.estimate import Candidates, Groups, estimate
from ilap_torch.market.problem import AnyValues, Cleared, Device, Market, gains_are_values

# So many users' pairs show most rules that a back end cannot take, before any long work.
_SAMPLE = 8


class Loop:
    """A loop solves one goal after another on a growing `working_set`."""

    def __init__(self, working_set: WorkingSet, back_end: BackEnd) -> None:
        self.working_set = working_set
        self._back_end = back_end
        self._candidates = working_set.candidates
        self._free = Duals(np.zeros(self._candidates.width))
        self._shortfall: Shortfall | None = None

    def optimise(self, goal: Goal, start: Duals) -> Duals | None:
        """Allocate for the greatest gain. Return None if no allocation of the candidates fits the rules."""
        duals = start
        while True:
            solved = self._solve(goal, duals)
            if solved:
                duals = solved
                if self.working_set.check(duals, goal):
                    return duals
            elif not self.working_set.widen(duals):
                return None

    def reach(self, goal: Goal) -> bool:
        """Allocate the most pairs, or any that fit, and list those that it takes. Return false if none fit."""
        working_set = self.working_set
        if self._candidates.complete:
            return self._solve(goal, self._free) is not None
        # At the highest prices, the fewest items are short of users.
        goal = goal._replace(prices="highest")
        while True:
            duals = self._solve(goal, self._free)
            if duals:
                if goal.aim == "fits" or not working_set.list_helpful(duals, 1):
                    return True
                continue
            self._shortfall = self._back_end.shortfall(working_set.program(), goal, self._candidates.generator)
            if not any(working_set.list_helpful(proof, 0) for proof in self._shortfall.proofs):
                return False

    def require(self, goal: Goal) -> int:
        """Reach the goal and return how many pairs are allocated, or raise an `InputError` that says why not."""
        if self.reach(goal):
            return self.working_set.count()
        if self._shortfall is None:
            self._shortfall = self._back_end.shortfall(self.working_set.program(), goal, self._candidates.generator)
        raise conflict(self._candidates.market, self._shortfall)

    def _solve(self, goal: Goal, start: Duals) -> Duals | None:
        solution = self._back_end.solve(self.working_set.program(), goal, start, self._candidates.generator)
        if solution is None:
            return None
        self.working_set.take(solution[0])
        return solution[1]


def clear_in_loop(
    values: AnyValues,
    market: Market,
    back_end: BackEnd,
    generator: np.random.Generator,
    warm_start: np.ndarray | None,
    which: str,
    device: Device,
) -> Cleared:
    """Find the most pairs under `fill`, then the best worst pair under `fair`, and then the greatest gain."""
    total = None
    is_proved = True
    if market.fair:
        unweighted = replace(market, weights=None, previous=None, change_cost=0.0)
        total, floor, is_proved = _fairest(_candidates(values, unweighted, back_end, generator, device), back_end)
        market = replace(market, floor=floor)
    candidates = _candidates(values, market, back_end, generator, device)
    working_set, start, estimated = _first_working_set(candidates, warm_start)
    loop = Loop(working_set, back_end)

    if not market.fill:
        goal = Goal(prices=which)
    elif total is not None:
        goal = Goal(total=total)
    elif back_end.most_pairs:
        goal = Goal(total=loop.require(Goal("pairs")))
    else:
        # This many pairs mostly can be allocated, and are counted only if not.
        goal = Goal(total=_seats_wanted(market))
    duals = loop.optimise(goal, start)
    if duals is None:
        count = loop.require(Goal("pairs" if market.fill else "fits"))
        duals = loop.optimise(goal._replace(total=count * market.fill), start)
    if duals and market.fill and which != "any":
        # Nobody may leave, so the prices need not keep anybody from it.
        duals = loop.optimise(Goal(committed=True, prices=which), duals._replace(outside=0.0))
    if duals is None:
        raise RuntimeError("The solver's answer failed its certificate: it lost an allocation that it had found.")

    prices = working_set.all_prices(duals)
    if estimated:
        warm_start = start.prices
    elif warm_start is None:
        warm_start = prices
    else:
        # Exact prices jump about, so the next auction starts from their average.
        warm_start = (prices + warm_start) / 2
    is_supported = duals.supports and market.weights is None and not (market.change_cost or market.fair)
    gap = back_end.gap if is_proved else inf
    allocation, gains = working_set.allocation()
    known_values = gains if gains_are_values(market) else None
    return Cleared(allocation, prices, gap, is_supported, warm_start, known_values)


def require_allocation(market: Market, back_end: BackEnd, device: Device) -> None:
    """Raise `InputError` if no allocation fits the market whatever its values, or if it is too large."""
    values = LowRank(np.ones((len(market.demands), 1)), np.ones((len(market.capacities), 1)))
    market = replace(market, weights=None, previous=None, change_cost=0.0)
    candidates = _candidates(values, market, back_end, market.shards.stream(0, 0, "placing"), device)
    if market.needs_pairs:
        with suppress(OutOfTime):
            Loop(WorkingSet(candidates), back_end).require(Goal("fits"))


def _candidates(
    values: AnyValues, market: Market, back_end: BackEnd, generator: np.random.Generator, device: Device
) -> Candidates:
    """Return candidates that suit the back end, with none listed unless all are."""
    candidates = Candidates(values, market, generator, device)
    if back_end.most_pairs and not candidates.list_every_pair(back_end.most_pairs):
        raise TooLargeError(
            f"With {back_end.reason} the market is no network, so it needs an integer program. "
            f"That takes at most {back_end.most_pairs:,} eligible pairs, and this market has more. "
            "Drop that rule, allow fewer pairs, or split the market."
        )
    if (market.rules or market.sizes is not None) and not candidates.complete:
        first = market.shards.before(len(market.demands))
        concerned = [rule.concerns[:_SAMPLE] - first for rule in market.rules]
        some = candidates.listed_whole(np.concatenate([generator.permutation(candidates.rows)[:_SAMPLE], *concerned]))
        back_end.solve(WorkingSet(some).program(), Goal("fits"), Duals(np.zeros(some.width)), generator)
    return candidates


def _first_working_set(candidates: Candidates, warm_start: np.ndarray | None) -> tuple[WorkingSet, Duals, bool]:
    """Return the first working set, the duals to start from, and whether those are an estimate.

    An auction mends a small market's warm start more quickly than an estimate would.
    """
    if candidates.complete or (candidates.small and warm_start is not None):
        if warm_start is None:
            prices = np.zeros(candidates.width)
        else:
            prices = warm_start.astype(np.float64)
        if not candidates.complete:
            candidates.list_all(prices, candidates.least_noise, 0)
        return WorkingSet(candidates), Duals(prices), False
    dual = estimate(candidates, warm_start)
    start = Duals(dual.prices.astype(np.float64), dual.outside)
    # The estimate knows only the rules that all users share, so under others it settles no pair.
    shared_dual = None if candidates.market.has_private_rules else dual
    return WorkingSet(candidates, shared_dual), start, True


def _seats_wanted(market: Market) -> int:
    """Return how many pairs the demands, the capacities and the caps on groups of items would allow."""
    seats = market.seats
    groups = Groups.of(market)
    if groups:
        seats = groups.in_proportion(np.stack([0 * seats, seats]))[1]
    return min(market.wanted, round(seats.sum()))


def _fairest(candidates: Candidates, back_end: BackEnd) -> tuple[int, float, bool]:
    """Return the most pairs, the greatest value that they all can reach, and whether that is proved.

    Each trial asks for values above the median of the listed ones that are still in question.
    """
    best = WorkingSet(candidates)
    total = Loop(best, back_end).require(Goal("pairs"))
    if not total:
        return total, -inf, True
    ceiling = inf
    is_proved = True
    while (worst := best.worst()) < ceiling:
        values = best.candidates.values
        bar = shared_median(values[nonzero((values >= worst) & (values < ceiling))], candidates.shards)
        trial = best.above(bar)
        try:
            is_reached = Loop(trial, back_end).reach(Goal("fits", total))
        except OutOfTime:
            is_reached = is_proved = False
        if is_reached:
            best = trial
        else:
            ceiling = bar
    return total, worst, is_proved
