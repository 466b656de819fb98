"""Rules that are no network take a search by HiGHS, which starts from the best of a few good allocations."""

from collections.abc import Sequence
from math import inf
from time import monotonic

import numpy as np

from ilap_torch.core.errors import InputError
from ilap_torch.market._allocation import NO_PAIRS, Allocation
from ilap_torch.market.back_ends import _highs
from ilap_torch.market.back_ends._greedy import Bundles
from ilap_torch.market.back_ends._highs import ABANDONED, INFEASIBLE, STOPPED
from ilap_torch.market.back_ends._milp import Incumbent, Milp
from ilap_torch.market.back_ends._nesting import CAPACITIES, DEMANDS
from ilap_torch.market.back_ends._program import BackEnd, Duals, Goal, Program, Shortfall
from ilap_torch.market.back_ends._relaxation import relaxed
from ilap_torch.market.exact import common_unit
from ilap_torch.market.rules import Counts, Grouping, Inequalities

# The bits of the largest gain that HiGHS gets, and the step of its tie-breaks if the gains have no unit. Its own
# tolerance is about 1e-6.
_BITS = 20
_TIE = 2.0**-8
# The largest gain may be this many times the typical one.
_RANGE = 1e9
# Each search may take this share of the time that is left.
_SHARES = {"gain": 1.0, "pairs": 0.5, "fits": 0.25}
# Once the time is up, a search that has no allocation yet, the prices and the naming of a conflict get these seconds.
_LEAST_SECONDS = 0.05
_PRICE_SECONDS = 0.5
_CONFLICT_SECONDS = 10
# In a start for the most pairs, one more pair is worth so many times the largest gain.
_PAIR_WORTH = 8


class OutOfTime(InputError):
    """Neither an allocation nor a proof that there is none was found."""


class IntegerSearch(BackEnd):
    """This back end solves the stages of one market, which share a time limit.

    Each starts from the one before, among others.
    """

    most_pairs = 250_000

    def __init__(self, time_limit: float, reason: str) -> None:
        self.reason = reason
        self._deadline = monotonic() + time_limit
        self._last = NO_PAIRS
        self._is_beyond_highs = False
        _highs.warm_up()

    def solve(
        self, program: Program, goal: Goal, start: Duals, generator: np.random.Generator
    ) -> tuple[np.ndarray, Duals] | None:
        rows = _inequalities(program, goal)
        milp = Milp(rows, generator)
        bundles = Bundles(rows)
        if goal.committed:
            # An allocation with the most pairs stays the best one, so only its prices are wanted.
            return program.held, self._duals(program, program.held, rows, milp, bundles, generator)

        found = self._search(program, goal, milp, bundles, generator)
        if found.taken is None and found.status == INFEASIBLE:
            return None
        if found.taken is None:
            raise OutOfTime(
                "No allocation that keeps to the rules was found in time. Raise the time limit, or loosen them."
            )
        self._last = Allocation(*(each[found.taken] for each in rows.pairs))
        if goal.aim != "fits":
            self.gap = max(self.gap, found.gap)
        if goal.prices == "any":
            return found.taken, Duals(np.zeros(len(program.sold)), supports=False)
        return found.taken, self._duals(program, found.taken, rows, milp, bundles, generator)

    def shortfall(self, program: Program, goal: Goal, generator: np.random.Generator) -> Shortfall:
        rows = _inequalities(program, goal)
        places, are_upper = Milp(rows, generator).conflict(_CONFLICT_SECONDS)
        return Shortfall((), np.column_stack([rows.owners[places], rows.keys[places], are_upper]), program.sold)

    def _search(
        self, program: Program, goal: Goal, milp: Milp, bundles: Bundles, generator: np.random.Generator
    ) -> Incumbent:
        is_needless = (program.gains == 0) & (not program.market.fill)
        if goal.aim == "gain":
            ties = [1.0 * program.preferred, -1.0 * is_needless]
        else:
            ties = []
        objective = _with_ties(goal.gains(program), ties)
        starts = _starts(program, goal, bundles, generator)
        first = milp.best_of(objective, [*starts, self._last])
        seconds = (self._deadline - monotonic()) * _SHARES[goal.aim]
        if milp.keeps_rows(first) and (seconds <= 0 or self._is_beyond_highs or goal.aim == "fits"):
            return Incumbent(STOPPED, milp.taken(first), inf)
        found = milp.search(objective, first, max(seconds, _LEAST_SECONDS))
        self._is_beyond_highs |= found.status == ABANDONED and monotonic() > self._deadline
        return found

    def _duals(
        self,
        program: Program,
        taken: np.ndarray,
        rows: Inequalities,
        milp: Milp,
        bundles: Bundles,
        generator: np.random.Generator,
    ) -> Duals:
        """Return the prices of the market in which pairs could be shared, or else those of its flow of seats."""
        seconds = max(self._deadline - monotonic(), _PRICE_SECONDS)
        shared = None
        if not self._is_beyond_highs:
            shared = milp.relaxed(program.gains, seconds)
        if shared is None:
            gains = bundles.means(program.gains)
            return Duals(relaxed(program, gains, bundles, generator).prices, supports=False)

        best, duals = shared
        prices = np.zeros(len(program.sold))
        supports = best - program.gains[taken].sum() <= 1e-9 * np.abs(program.gains[taken]).sum()
        for place, rule in enumerate(rows.rules):
            own = duals[rows.owners == place]
            if rule.is_shared:
                by_item = None
                if place != CAPACITIES:
                    by_item = rule.rows_by_item(len(prices))
                if by_item is None:
                    prices += own
                else:
                    prices += np.bincount(by_item.columns, own[by_item.rows], len(prices))
            # A price for each seat cannot also stand for a bound on pairs.
            is_mixed = rule.is_shared and place != CAPACITIES and program.market.sizes is not None
            supports &= not ((rule.scope == "some users" or is_mixed) and own.any())
        return Duals(prices, supports=bool(supports))


def _inequalities(program: Program, goal: Goal) -> Inequalities:
    rules = list(program.market.all_rules())
    pairs = program.pairs
    if goal.committed:
        demands = rules[DEMANDS]
        assert isinstance(demands, Counts)
        held = np.bincount(pairs.users[program.held], minlength=len(demands.high))[:, None] * 1.0
        rules[DEMANDS] = Counts(demands.title, demands.users, demands.items, held, demands.high)
    if goal.total:
        rules.append(Counts("fill", Grouping("user"), Grouping("item"), np.full(1, 1.0 * goal.total), np.full(1, inf)))
    return Inequalities(rules, pairs)


def _starts(program: Program, goal: Goal, bundles: Bundles, generator: np.random.Generator) -> list[Allocation]:
    """Round the relaxation and fill it up, and also take the most gainful pairs first."""
    gains = bundles.means(program.gains)
    if goal.aim == "pairs" or goal.total:
        gains = gains + _PAIR_WORTH * (np.abs(gains).max(initial=0) or 1)
    shares, prices = relaxed(program, gains, bundles, generator)
    if program.market.sizes is None:
        sizes = 1
    else:
        sizes = program.market.sizes[program.pairs.users]
    surpluses = gains - bundles.means(prices[program.items] * sizes)
    # Among equals a larger bundle goes first, since it is the harder to fit later.
    lots = generator.random(len(gains)), -bundles.sizes
    orders = np.lexsort((*lots, -surpluses, -bundles.means(shares))), np.lexsort((*lots, -gains))
    return [bundles.taken_in(order, gains > 0) for order in orders]


def _with_ties(gains: np.ndarray, ties: Sequence[np.ndarray]) -> np.ndarray:
    """Return gains of a size that suits HiGHS, with each of the `ties` too small to outweigh what comes before it."""
    objective, is_whole = _scaled(gains)
    step = 1.0 if is_whole else _TIE
    for tie in filter(np.any, ties):
        step /= np.count_nonzero(tie) + 1 if is_whole else 16
        objective = objective + step * tie
    return objective


def _scaled(gains: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return gains of a size that suits HiGHS, and whether they are whole numbers."""
    gains = gains.astype(np.float64)
    sizes = np.abs(gains)
    largest = sizes.max(initial=0)
    others = sizes[sizes < largest].sum()
    if largest > _RANGE * others > 0:
        # A value such as -1e30 says "last of all", which a smaller one says as well.
        largest = 3 * others
        gains = gains.clip(-largest, largest)
        sizes = np.abs(gains)
    if not largest:
        return gains, True
    common = common_unit(gains, _BITS)
    if common:
        return common[0] * 1.0, True
    if largest > _RANGE * np.median(sizes[sizes > 0]):
        raise InputError(
            "Under rules that are no network, values must lie within a billion times the typical one. "
            "Use -inf for the pairs that are ruled out, and pin those that must be allocated."
        )
    return gains / largest * 2.0**_BITS, False
