"""This module holds a back end for a market whose users are shared among processes. The first solves for all."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ilap_torch.core.shards import Shards
from ilap_torch.market.back_ends._program import BackEnd, Duals, Goal, Program, Shortfall, Unfit
from ilap_torch.market.rules import Rents

Result = TypeVar("Result")


class Shared(BackEnd):
    """Each process of the `group` gives its own part of a program, and gets its own pairs with all the duals."""

    def __init__(self, back_end: BackEnd, group: Shards) -> None:
        self._back_end = back_end
        self._group = group

    def solve(
        self, program: Program, goal: Goal, start: Duals, generator: np.random.Generator
    ) -> tuple[np.ndarray, Duals] | None:
        solution, is_solved = self._in_first(program, lambda whole: self._back_end.solve(whole, goal, start, generator))
        if not is_solved:
            return None
        taken, duals = solution or (program.held[:0], start)
        return self._group.scatter(taken, len(program.users)), self._sent(duals, program)

    def shortfall(self, program: Program, goal: Goal, generator: np.random.Generator) -> Shortfall:
        found, _ = self._in_first(program, lambda whole: self._back_end.shortfall(whole, goal, generator))
        free = Duals(np.zeros(len(program.sold)))
        proofs, bounds, loads = found or Shortfall((free, free), np.zeros((0, 3), np.int64), 0 * program.sold)
        proofs = tuple(self._sent(duals, program) for duals in proofs)
        return Shortfall(proofs, self._group.gather(bounds), self._group.first(loads))

    def _in_first(self, program: Program, work: Callable[[Program], Result]) -> tuple[Result | None, bool]:
        """Work on the whole program in the first process. All learn whether there is a result, or get its `Unfit`."""
        group = self._group
        own = program._replace(users=program.users + group.before(len(program.demands)))
        *columns, sold = group.collect(*own[1:])
        result = None
        unfit = -1
        try:
            if group.is_first:
                result = work(Program._make([program.market, *columns, sold.reshape(group.size, -1).sum(0)]))
        except Unfit as error:
            unfit = error.place
        has_result, unfit = group.first(np.array([result is not None, unfit])).tolist()
        if unfit >= 0:
            raise Unfit(unfit)
        return result, bool(has_result)

    def _sent(self, duals: Duals, program: Program) -> Duals:
        """Return the first process's duals."""
        group = self._group
        market = program.market
        numbers = group.first(np.append(duals.prices, [duals.outside, duals.supports, duals.ties is not None]))
        outside, supports, has_ties = numbers[-3:].tolist()
        known = dict(duals.rents if group.is_first else ())
        rents = []
        for number, rule in enumerate(market.rules):
            if not rule.is_shared:
                own = known.get(number, Rents(np.zeros(0, np.int64), np.zeros(0)))
                rents.append((number, Rents(group.gather(own.keys), group.gather(own.duals))))
        ties = None
        if has_ties:
            ties = self._sent(duals.ties or duals, program)
        return Duals(numbers[:-3], outside, tuple(each for each in rents if len(each[1].keys)), ties, bool(supports))
