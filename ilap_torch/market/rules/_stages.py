"""Clear a market that has rules: the most pairs under `fill`, then the best worst pair under `fair`, then the total."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf

import numpy as np

from ilap_torch.core.shards import shards
from ilap_torch.market.problem import Allocation, AnyValues, Cleared, Device, Market
from ilap_torch.market.rules._counts import Counts, Grouping
from ilap_torch.market.rules._milp import OutOfTime
from ilap_torch.market.rules._pairs import all_ones
from ilap_torch.market.rules._rule import NO_PAIRS, Program, Rule, places_among
from ilap_torch.market.rules._search import Answer, Conflict, Search


def clear_by_rules(
    values: AnyValues, market: Market, generator: np.random.Generator, solver: str, device: Device
) -> Cleared:
    """See `clear`."""
    assert market.rules is not None
    search, rules, floor, gap = Search(values, market, generator, solver), market.rules.rules, -inf, 0.0
    search.start(device)
    start = NO_PAIRS
    if market.fill:
        best = search.best(rules, lambda values, _: np.ones_like(values), share=0.5)
        everybody = Grouping("user"), Grouping("item")
        total = Counts("fill", *everybody, np.full(1, best.solution.taken.sum()), np.full(1, inf))
        rules, gap = (*rules, total), best.solution.gap
        if market.rules.fair:
            best, proved = _fairest(search, rules, best)
            floor, gap = best.worst, gap if proved else inf
        start = best.allocation
    best = search.best(rules, None, floor, start=start)
    allocation, gap, priced = best.allocation, max(gap, best.solution.gap), best
    _certify(rules, allocation)
    if market.fill:
        # Nobody may leave, so the prices need not keep anybody from it.
        capacities, demands, *others = market.rules.rules
        assert isinstance(demands, Counts)
        held = np.bincount(allocation.users, minlength=len(market.rules.sizes))[:, None] * 1.0
        rules = capacities, replace(demands, low=held), *others
    if market.fill or best.solution.duals is None:
        priced = search.best(rules, None, floor, relaxed=True)
    prices, supported = _prices(priced, allocation, values.shape[1])
    supported &= floor == -inf and all(rule.keeps_values for rule in rules)
    users = allocation.users - shards().before(len(market.demands))
    own = slice(*np.searchsorted(users, [0, len(market.demands)]))
    return Cleared(Allocation(users[own], allocation.items[own]), prices, prices, gap, supported)


def require_rules_can_hold(values: "AnyValues | None", market: Market, generator: np.random.Generator) -> None:
    """Raise `InputError` if they are known not to, or if the market is too large for them."""
    assert market.rules is not None
    search = Search(all_ones(market) if values is None else values, market, generator, "flow")
    search.start(None)
    if (Program(market.rules.rules, search.listed.pairs).low > 0).any():
        try:
            search.best(market.rules.rules, lambda values, _: np.zeros_like(values), share=0.25)
        except OutOfTime:
            return


def _certify(rules: Sequence[Rule], allocation: Allocation) -> None:
    """Trust no back end: state the rules anew for the allocated pairs, and check every row."""
    for rule in rules:
        if not rule.is_kept_by(allocation):
            raise RuntimeError(f"The solver's answer breaks {rule.title}, and is withheld.")


def _fairest(search: Search, rules: Sequence[Rule], best: Answer) -> tuple[Answer, bool]:
    """Bisect for the greatest value that every allocated pair can reach. Also returns whether that is proved."""
    ceiling, proved = inf, True
    while best.worst < inf and (above := np.nextafter(best.worst, inf)) < ceiling:
        values = search.listed.values
        between = np.unique(values[(values >= above) & (values < ceiling)])
        floor = between[len(between) // 2] if len(between) else above
        try:
            best = search.best(rules, lambda values, _: np.zeros_like(values), floor, share=0.25, explained=False)
        except (Conflict, OutOfTime) as error:
            ceiling, proved = floor, proved and isinstance(error, Conflict)
    return best, proved


def _prices(priced: Answer, allocation: Allocation, width: int) -> tuple[np.ndarray, bool]:
    """The duals of the rows that all users meet alike [M], and whether they support the allocation by themselves."""
    program, (taken, duals, *_) = priced.program, priced.solution
    if duals is None:
        return np.zeros(width), False
    prices = sum(program.charges(duals, np.zeros(1, np.int64), "all users"), np.zeros((1, width)))[0]
    shortfall = priced.gains @ taken - priced.gains[places_among(program.pairs, allocation)].sum()
    tight = taken.dtype == bool or shortfall <= 1e-9 * np.abs(priced.gains) @ taken
    # A price for each seat cannot also stand for a bound on pairs.
    by_seat = np.repeat([rows.coefficients is not None for rows in program.blocks], program.lengths)
    mixed = program.in_scope("all users") & ~by_seat & (program.blocks[0].coefficients is not None)
    return prices, bool(tight and not duals[program.in_scope("some users") | mixed].any())
