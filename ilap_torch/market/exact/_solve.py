"""Solve a subproblem in exact arithmetic, with a back end that takes whole costs of limited size.

The costs are split into digits. The back end solves on the first, and each later one is appended to the reduced costs
that are left. An arc that is far from tight stays so, and its cost is clipped. So 1e30 can stand beside 0.1.
"""

from collections.abc import Callable
from fractions import Fraction

import numpy as np

from ilap_torch.core.stopwatch import profiled
from ilap_torch.market.exact._digits import digits
from ilap_torch.market.exact._flow import min_cost_flow
from ilap_torch.market.exact._network import Graph, build_network
from ilap_torch.market.exact._prices import certify, extreme_potentials
from ilap_torch.market.exact._scipy import scipy_flow
from ilap_torch.market.problem import Duals, Limits, Subproblem, require_sound

Backend = Callable[[Graph, np.ndarray, np.ndarray, np.ndarray], bool]
# Each back end, and the bits that the cost of a path may have in it: within an int64, or within HiGHS's precision.
_BACKENDS: dict[str, tuple[Backend, int]] = {"flow": (min_cost_flow, 58), "scipy": (scipy_flow, 42)}


@profiled("exact LP")
def solve_exactly(
    problem: Subproblem, limits: Limits, start: Duals, solver: str, which: str, generator: np.random.Generator
) -> tuple[np.ndarray, Duals] | None:
    """Which pairs [K] to allocate, and `which` of the duals that support them. None if the limits cannot hold.

    The search begins at the pairs that are held and at the duals `start`.
    """
    if (network := build_network(problem, limits, generator)) is None:
        return None
    graph, flow, present, (backend, bits) = network.graph, network.flow, network.items, _BACKENDS[solver]
    bits -= graph.longest_path.bit_length()
    # Later digits change a path's cost by less than a unit for each arc, and an extreme price hangs on a few paths.
    clip = 8 * graph.longest_path
    balanced, potentials = bool(network.balanced and problem.held.any()), np.zeros(len(graph.supplies), np.int64)
    costs, total, unit = None, potentials[graph.sources : -1].copy(), Fraction(0)
    for digit, finer in digits(network.costs, bits, max(bits - clip.bit_length(), 1)):
        if costs is None:
            most = float(np.abs(digit).max()) * graph.longest_path * float(finer)
            potentials[graph.sources : -1] = np.append(-start.prices[present], start.outside).clip(-most, most) / float(
                finer
            )
            costs = digit
        else:
            reduced = (costs + potentials[graph.tails] - potentials[graph.heads]).clip(-clip, clip)
            costs, total = reduced * int(unit / finer) + digit, total.astype(object) * int(unit / finer)
            potentials[:] = 0
        # Mostly, new pairs or digits change the prices and nothing else.
        if not (balanced and certify(graph, costs, flow, potentials)) and not backend(graph, costs, flow, potentials):
            return None
        extreme_potentials(graph, costs, flow, potentials, which)
        total, unit, balanced = total + potentials[graph.sources : -1], finer, True

    taken = np.zeros(len(problem.items) + 1, dtype=bool)
    taken[network.pairs[flow[: len(network.pairs)] > 0]] = True
    require_sound(int(np.abs(total).max()) * unit < 2**1023)
    # Python's whole numbers have no limit, and their quotients are rounded correctly. So is a power of two's product.
    binary = total.dtype != object and unit.numerator == 1 == unit.denominator.bit_count()
    duals = -total * float(unit) if binary else -total.astype(object) * unit.numerator / unit.denominator
    prices = np.zeros(len(problem.sold))
    prices[present] = duals[:-1]
    return taken[:-1], Duals(prices, min(-float(duals[-1]), 0))
