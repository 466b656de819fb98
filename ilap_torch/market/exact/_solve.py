"""Solve a subproblem in exact arithmetic, with a back end that takes whole costs of limited size.

The costs are split into digits. The back end solves on the first, and each later one is appended to the reduced costs
that are left. An arc that is far from tight stays so, and its cost is clipped. So 1e30 can stand beside 0.1.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ilap_torch.core.shards import shards
from ilap_torch.core.stopwatch import profiled
from ilap_torch.market.exact._digits import digits
from ilap_torch.market.exact._flow import min_cost_flow
from ilap_torch.market.exact._network import Graph, build_network
from ilap_torch.market.exact._prices import certify, extreme_potentials
from ilap_torch.market.exact._scipy import scipy_flow, simplex_flow
from ilap_torch.market.problem import Duals, Limits, Subproblem, require_sound

Backend = Callable[[Graph, np.ndarray, np.ndarray, np.ndarray], bool]
# Each back end, and the bits that the cost of a path may have in it: within an int64, or within HiGHS's precision.
_BACKENDS: dict[str, tuple[Backend, int]] = {
    "flow": (min_cost_flow, 58),
    "scipy": (scipy_flow, 42),
    "simplex": (simplex_flow, 42),
}


class Optimum(NamedTuple):
    """The `potentials` that prove a flow cheapest, in whole `unit`s, and the last digit's own costs and potentials."""

    potentials: np.ndarray
    unit: Fraction
    last_costs: np.ndarray
    last_potentials: np.ndarray

    def reduced_costs(self, graph: Graph) -> np.ndarray:
        """Only their signs are true."""
        return self.last_costs + self.last_potentials[graph.tails] - self.last_potentials[graph.heads]


def cheapest_flow(
    graph: Graph,
    exact_costs: np.ndarray,
    flow: np.ndarray,
    guess: np.ndarray,
    solver: str,
    settle: Callable[[np.ndarray, np.ndarray, np.ndarray], None] | None = None,
    balanced: bool = False,
    watched: slice = slice(None),
) -> Optimum | None:
    """Move any `flow`, in place, to a cheapest one. None if there is no flow.

    Args:
        graph, exact_costs: the network, and its arcs' costs as floats.
        flow: where the search starts, which may be `balanced`.
        guess: the `watched` nodes' potentials to start from. Only theirs are returned.
        solver: the back end.
        settle: moves a digit's potentials to those that are wanted, given its costs, those potentials, and the
            watched nodes' from the earlier digits.
    """
    backend, bits = _BACKENDS[solver]
    bits -= graph.longest_path.bit_length()
    # Later digits change a path's cost by less than a unit for each arc, and an extreme price hangs on a few paths.
    clip, potentials = 8 * graph.longest_path, np.zeros(len(graph.supplies), np.int64)
    optimum, earlier = None, potentials[watched].copy()
    for digit, unit in digits(exact_costs, bits, max(bits - clip.bit_length(), 1)):
        if optimum is None:
            most = float(np.abs(digit).max()) * graph.longest_path * float(unit)
            potentials[watched] = guess.clip(-most, most) / float(unit)
            costs, total = digit, earlier
        else:
            finer = int(optimum.unit / unit)
            costs = optimum.reduced_costs(graph).clip(-clip, clip) * finer + digit
            earlier = optimum.potentials.clip(-clip, clip).astype(np.int64) * finer
            total, potentials[:] = optimum.potentials.astype(object) * finer, 0
        # Mostly, new pairs or digits change the prices and nothing else.
        if not (balanced and certify(graph, costs, flow, potentials)) and not backend(graph, costs, flow, potentials):
            return None
        potentials -= potentials[-1]
        if settle:
            settle(costs, potentials, earlier)
        optimum, balanced = Optimum(total + potentials[watched], unit, costs, potentials), True
    return optimum


def as_floats(numbers: np.ndarray, unit: Fraction) -> np.ndarray:
    """So many whole units, correctly rounded."""
    require_sound(int(np.abs(numbers).max()) * unit < 2**1023)
    # Python's whole numbers have no limit, and their quotients are rounded correctly. So is a power of two's product.
    if numbers.dtype != object and unit.numerator == 1 == unit.denominator.bit_count():
        return numbers * float(unit)
    return (numbers.astype(object) * unit.numerator / unit.denominator).astype(np.float64)


@profiled("exact LP")
def solve_exactly(
    problem: Subproblem, limits: Limits, start: Duals, solver: str, which: str, generator: np.random.Generator
) -> tuple[np.ndarray, Duals] | None:
    """Which pairs [K] to allocate, and `which` of the duals that support them. None if the limits cannot hold.

    The search begins at the pairs that are held and at the duals `start`. The first process solves for all.
    """
    group, earlier = shards(), shards().before(len(problem.demands))
    users = problem.users + earlier if earlier else problem.users
    *columns, sold = group.collect(users, *problem[1:])
    whole = Subproblem._make([*columns, sold.reshape(group.size * group.is_first, len(problem.sold)).sum(0)])
    solution = _solve(whole, limits, start, solver, which, generator) if group.is_first else None
    taken, (prices, outside) = solution or (whole.held, Duals(np.zeros(len(whole.sold)), 0))
    answer = group.first(np.concatenate([[solution is not None, outside], prices]))
    return (group.scatter(taken, len(users)), Duals(answer[2:], float(answer[1]))) if answer[0] else None


def _solve(
    problem: Subproblem, limits: Limits, start: Duals, solver: str, which: str, generator: np.random.Generator
) -> tuple[np.ndarray, Duals] | None:
    if (network := build_network(problem, limits, generator)) is None:
        return None
    graph, flow, present = network.graph, network.flow, network.items
    items = slice(graph.sources, -2)

    def settle(costs: np.ndarray, potentials: np.ndarray, earlier: np.ndarray) -> None:
        if which == "lowest":
            # Without a minimum to meet, an item whose price is below zero has no buyer, so nothing stops it rising.
            potentials[items] -= np.maximum(potentials[items] + earlier[:-1], 0) * (graph.supplies[items] >= 0)
        extreme_potentials(graph, costs, flow, potentials, which, items, earlier[:-1])

    guess, balanced = np.append(-start.prices[present], start.outside), bool(network.balanced and problem.held.any())
    optimum = cheapest_flow(graph, network.costs, flow, guess, solver, settle, balanced, slice(graph.sources, -1))
    if optimum is None:
        return None
    taken = np.zeros(len(problem.items) + 1, dtype=bool)
    taken[network.pairs[flow[: len(network.pairs)] > 0]] = True
    duals, prices = as_floats(-optimum.potentials, optimum.unit), np.zeros(len(problem.sold))
    prices[present] = duals[:-1]
    return taken[:-1], Duals(prices, min(-float(duals[-1]), 0))
