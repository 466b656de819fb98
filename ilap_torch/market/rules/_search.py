"""Optimise one objective under some rules, on the pairs that are listed.

In a large market, the other pairs are then searched for any that the duals undervalue, and it is solved again: column
generation. Rows that are no network need every pair listed.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from math import inf
from time import monotonic
from typing import NamedTuple

import numpy as np

from ilap_torch.core.errors import InputError
from ilap_torch.core.memory import TooLargeError, require_memory
from ilap_torch.core.shards import shards
from ilap_torch.market.problem import Allocation, AnyValues, Device, Market, candidate_bytes
from ilap_torch.market.rules._milp import IntegerProgram
from ilap_torch.market.rules._network import Network, NoNetwork, as_network
from ilap_torch.market.rules._pairs import Listed
from ilap_torch.market.rules._rule import NO_PAIRS, Program, Rule, Solution

# A market of so many pairs is listed whole. An integer program may have so many.
_SMALL, _MOST_INTEGER = 2**16, 250_000
# The share of each dual that is put down to rounding.
_ROUNDING = 2.0**-44
_MOST_NAMED, _SAMPLE = 4, 8
_CONFLICT_SECONDS = 10


class Answer(NamedTuple):
    """A stage's `solution` to a `program`, whose pairs have these `values` and `gains` [K]."""

    program: Program
    solution: Solution
    values: np.ndarray
    gains: np.ndarray

    @property
    def allocation(self) -> Allocation:
        return Allocation(*(each[self.solution.taken] for each in self.program.pairs))

    @property
    def worst(self) -> float:
        return float(self.values[self.solution.taken].min(initial=inf))


class Conflict(InputError):
    """The rules cannot all hold."""


class Search:
    """Solves one stage after another on a growing list of pairs, within the market's time limit."""

    def __init__(self, values: AnyValues, market: Market, generator: np.random.Generator, solver: str) -> None:
        assert market.rules is not None
        self._market, self._rules = market, market.rules.rules
        # Every process solves the same network, and searches its own users.
        self._generator, self._own_generator = shards().common(generator), generator
        self._solver = "flow" if solver in ("auto", "flow") else "simplex"
        self._deadline = monotonic() + market.rules.time_limit
        self.listed, self._guess = Listed(values, market, market.rules.unlisted), np.zeros(0)

    def start(self, device: "Device | None") -> None:
        """List the first pairs. Given a `device`, they include those that are likely to be allocated."""
        listed = self.listed
        if len(listed.active) * listed.width <= _SMALL:
            listed.add_all(_SMALL)
        elif not listed.complete:
            # A few users' pairs show most rules that are no network, before any long work.
            named = [rule.concerns[:_SAMPLE] for rule in self._rules]
            some = np.concatenate([self._generator.permutation(listed.active)[:_SAMPLE], *named])
            listed.add(Allocation(some.repeat(listed.width), np.tile(np.arange(listed.width), len(some))))
            self._back_end(Program(self._rules, listed.pairs))
        if (
            not listed.complete
            and device is not None
            and (prices := listed.add_likely(self._own_generator, device)) is not None
        ):
            self._guess = prices
        for rule in self._rules:
            listed.add(rule.names)
        if device is None and listed.complete:
            self._back_end(Program(self._rules, listed.pairs))

    def best(
        self,
        rules: Sequence[Rule],
        objective: Callable[[np.ndarray, np.ndarray], np.ndarray] | None,
        floor: float = -inf,
        *,
        share: float = 1.0,
        relaxed: bool = False,
        explained: bool = True,
        start: Allocation = NO_PAIRS,
    ) -> Answer:
        """The optimum over the pairs whose value is at least the `floor`.

        Args:
            rules: state the rows.
            objective: the gains, from values and their users. None for the market's own, with its tie-breaks.
            floor: the least value.
            share: of the time that is left, for an integer program.
            relaxed: whether only duals are wanted, so that an integer program's relaxation will do.
            explained: whether a `Conflict` names the rows that cause it.
            start: an allocation from which an integer program sets out.
        """
        scaled = objective or (lambda values, users: reduce(lambda v, rule: rule.scaled(v, users), rules, values))
        solution: Solution | None
        while True:
            listed = self.listed
            chosen = slice(None) if floor == -inf else listed.values >= floor
            pairs, values = Allocation(*(each[chosen] for each in listed.pairs)), listed.values[chosen]
            program, gains, ties = Program(rules, pairs), scaled(values, pairs.users), list[np.ndarray]()
            if objective is None:
                gains, ties = self._with_bonuses(rules, pairs, gains)
            for row in np.flatnonzero(program.low > program.high)[:1]:
                raise Conflict(_conflict([program.says(row, False)], [program.says(row, True)]))
            back_end, seconds = self._back_end(program), max((self._deadline - monotonic()) * share, 0.05)
            if isinstance(back_end, IntegerProgram):
                if relaxed:
                    solution = back_end.relaxed(gains, max(seconds, 5)) or Solution(np.zeros(len(values), bool))
                elif (solution := back_end.solve(gains, ties, seconds, start)) is None:
                    raise self._explained(program, back_end.conflict(_CONFLICT_SECONDS) if explained else None)
                return Answer(program, solution, values, gains)
            if back_end is None:
                continue
            own = objective is None
            guess = np.append(self._guess, np.zeros(len(program.low)))[: len(program.low)] if own else None
            solution = back_end.solve(gains, [] if relaxed else ties, guess, self._solver)
            if solution is None:
                self._widen(program, back_end, floor, explained)
                continue
            assert solution.duals is not None
            self._guess = solution.duals if own else self._guess
            if not self._add_gainful(program, scaled, solution.duals, solution.tie_duals, floor):
                return Answer(program, solution, values, gains)

    def _with_bonuses(
        self, rules: Sequence[Rule], pairs: Allocation, gains: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The gains [K], and the tie-breaks: for the pairs that rules prefer, and against those that gain nothing."""
        bonuses = [np.asarray(bonus) for rule in rules if np.any(bonus := rule.bonus(pairs))]
        gains, preferred = sum(bonuses, gains), [each for rule in rules if (each := rule.preferred(pairs)) is not None]
        if not np.isfinite(gains).all():
            raise OverflowError
        needless = -(gains == 0).astype(np.int8) * (not self._market.fill)
        return gains, [sum(preferred, np.zeros(len(gains), np.int8)), needless]

    def _back_end(self, program: Program) -> Network | IntegerProgram | None:
        """None if the program is no network and more pairs had to be listed for that."""
        require_memory(2 * program.size * candidate_bytes(8), "Clearing under these rules", "Split the market.")
        network, complete = as_network(program, self.listed.complete, self._generator), self.listed.complete
        if not isinstance(network, NoNetwork):
            return network
        shards().refuse(f"A market with {program.rule_of(network.row).title}, which is no network,")
        if not self.listed.add_all(_MOST_INTEGER):
            raise TooLargeError(
                f"With {program.rule_of(network.row).title} the market is no network, so it needs an integer program. "
                f"That takes at most {_MOST_INTEGER:,} eligible pairs, and this market has more. "
                "Drop that rule, allow fewer pairs, or split the market."
            )
        return IntegerProgram(program, self._generator) if complete else None

    def _widen(self, program: Program, network: Network, floor: float, explained: bool) -> None:
        """List pairs that lessen the shortfall of an infeasible network. Raises `Conflict` if there are none."""
        if self.listed.complete and not explained:
            raise self._explained(program, None)
        shortfalls = network.shortfalls()
        if not any(self._add_gainful(program, lambda v, _: np.zeros_like(v), each, None, floor) for each in shortfalls):
            raise self._explained(program, shortfalls[1])

    def _add_gainful(
        self,
        program: Program,
        gains: Callable[[np.ndarray, np.ndarray], np.ndarray],
        duals: np.ndarray,
        tie_duals: np.ndarray | None,
        floor: float,
    ) -> bool:
        dear, cheap = (duals + sign * _ROUNDING * np.abs(duals) for sign in (1, -1))

        def less_charges(block: np.ndarray, duals: np.ndarray, users: np.ndarray) -> np.ndarray:
            block = block.copy()
            for charges in program.charges(duals, users):
                block -= charges
            return block

        def surplus(users: np.ndarray, values: np.ndarray) -> np.ndarray:
            return less_charges(gains(values, users[:, None]), dear, users)

        def surplus_of_ties(users: np.ndarray, values: np.ndarray) -> np.ndarray:
            assert tie_duals is not None
            tied = less_charges(gains(values, users[:, None]), cheap, users) >= 0
            return tied * less_charges(np.zeros_like(values), tie_duals, users)

        searches = [surplus] if tie_duals is None else [surplus, surplus_of_ties]
        return any(self.listed.add_gainful(search, floor, self._own_generator) for search in searches)

    def _explained(self, program: Program, signs: np.ndarray | None) -> Conflict:
        if signs is None:
            return Conflict()
        lower = list(dict.fromkeys(program.says(int(row), False) for row in np.flatnonzero(signs < 0)))
        upper = dict.fromkeys(program.says(int(row), True) for row in np.flatnonzero(signs > 0))
        return Conflict(_conflict(lower, [each for each in upper if each not in lower[:_MOST_NAMED]]))


def _conflict(needs: list[str], limits: list[str]) -> str:
    def named(bounds: list[str]) -> str:
        more = len(bounds) - _MOST_NAMED
        return "; ".join(bounds[:_MOST_NAMED]) + f"; and {more:,} more" * (more > 0)

    against = named(limits) or "too few pairs are eligible (one needs a value, and its user a demand)"
    return f"These rules cannot all hold: {named(needs)}, but {against}. Loosen one of them, or allow more pairs."
