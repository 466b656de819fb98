"""Find a cheapest flow in exact arithmetic, by a method that takes whole costs of limited size.

The costs are split into digits. The method solves on the first, and each later one is appended to the reduced costs
that are left. An arc that is far from tight stays so, and its cost is clipped. So 1e30 can stand beside 0.1.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ilap_torch.market.exact._digits import digits
from ilap_torch.market.exact._graph import Graph, Method
from ilap_torch.market.exact._potentials import certify

# The first flow is given up on after so many visits to each node, since the method would be quicker.
_VISITS = 8


class Optimum(NamedTuple):
    """These are the `potentials` that prove a flow cheapest, in whole `unit`s, and the last digit's costs and
    potentials.
    """

    potentials: np.ndarray
    unit: Fraction
    last_costs: np.ndarray
    last_potentials: np.ndarray

    def reduced_costs(self, graph: Graph) -> np.ndarray:
        """Return each arc's reduced cost, of which only the sign is true."""
        return graph.reduced_costs(self.last_costs, self.last_potentials)


def cheapest_flow(
    graph: Graph,
    exact_costs: np.ndarray,
    flow: np.ndarray,
    method: Method,
    guess: np.ndarray | None = None,
    settle: Callable[[np.ndarray, np.ndarray, np.ndarray], None] | None = None,
    balanced: bool = False,
    watched: slice = slice(None),
) -> Optimum | None:
    """Move any `flow`, in place, to a cheapest one. Return None if there is no flow.

    Args:
        graph, exact_costs: the network, and its arcs' costs as floats.
        flow: where the search starts, which may be `balanced`.
        method: solves for one digit.
        guess: the `watched` nodes' potentials to start from. Only theirs are returned.
        settle: moves a digit's potentials to those that are wanted, given its costs, those potentials, and the
            watched nodes' from the earlier digits.
    """
    bits = method.bits - graph.longest_path.bit_length()
    # Later digits change a path's cost by less than a unit for each arc, and an extreme price hangs on a few paths.
    clip = 8 * graph.longest_path
    optimum = None
    for digit, unit in digits(exact_costs, bits, max(bits - clip.bit_length(), 1)):
        potentials = np.zeros(len(graph.supplies), np.int64)
        if optimum is None:
            costs = digit
            total = earlier = potentials[watched].copy()
            if guess is not None:
                most = float(np.abs(digit).max()) * graph.longest_path * float(unit)
                potentials[watched] = np.rint(guess.clip(-most, most) / float(unit))
        else:
            finer = int(optimum.unit / unit)
            costs = optimum.reduced_costs(graph).clip(-clip, clip) * finer + digit
            earlier = optimum.potentials.clip(-clip, clip).astype(np.int64) * finer
            total = optimum.potentials.astype(object) * finer
        # Mostly, new pairs or digits change the prices and nothing else.
        is_optimal = balanced and certify(graph, costs, flow, potentials, _VISITS * len(potentials))
        if not is_optimal and not method.solve(graph, costs, flow, potentials):
            return None
        potentials -= potentials[-1]
        if settle:
            settle(costs, potentials, earlier)
        optimum = Optimum(total + potentials[watched], unit, costs, potentials)
        balanced = True
    return optimum


def as_floats(numbers: np.ndarray, unit: Fraction) -> np.ndarray:
    """Return so many whole units, correctly rounded. Raise `OverflowError` if one is beyond 1e308."""
    largest = int(np.abs(numbers).max(initial=0))
    if largest * unit.numerator >= 2**1023 * unit.denominator:
        raise OverflowError
    # The quotient of two floats that are exact is rounded correctly, and so is that of Python's whole numbers.
    if numbers.dtype == object or max(largest * unit.numerator, unit.numerator, unit.denominator) > 2**53:
        numbers = numbers.astype(object)
    return (numbers * unit.numerator / unit.denominator).astype(np.float64)
