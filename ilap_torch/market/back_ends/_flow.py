"""This module holds the back ends for programs that are networks. They differ only in how they find a cheapest flow."""

from fractions import Fraction

import numpy as np

from ilap_torch.core.stopwatch import profiled
from ilap_torch.market.back_ends._nesting import CAPACITIES, DEMANDS, FIRST_RULE
from ilap_torch.market.back_ends._network import Network
from ilap_torch.market.back_ends._program import BackEnd, Duals, Goal, Program, Shortfall
from ilap_torch.market.back_ends._scipy import BY_SCIPY
from ilap_torch.market.back_ends._ties import break_ties
from ilap_torch.market.exact import AUCTION, Graph, Method, cheapest_flow, extreme_potentials, reach


class MinCostFlow(BackEnd):
    """This back end solves a network exactly.

    The `method` is for the gains; pairs are always counted by the auction.
    """

    def __init__(self, method: Method) -> None:
        self._method = method

    @profiled("exact LP")
    def solve(
        self, program: Program, goal: Goal, start: Duals, generator: np.random.Generator
    ) -> tuple[np.ndarray, Duals] | None:
        network = Network(program, goal, generator)
        if network.is_contradictory:
            return None
        graph = network.graph
        flow = network.flow
        watched = network.watched
        priced = network.priced_nodes()

        def settle(costs: np.ndarray, potentials: np.ndarray, earlier: np.ndarray) -> None:
            extreme_potentials(graph, costs, flow, potentials, goal.prices, priced, earlier[priced - watched.start])

        method = self._method if goal.aim == "gain" else AUCTION
        guess = None
        if start.outside or np.count_nonzero(start.prices):
            guess = network.potentials_of(start)
        optimum = cheapest_flow(graph, network.costs, flow, method, guess, settle, network.balanced, watched)
        if optimum is None:
            return None
        duals = network.duals(optimum.potentials, optimum.unit)
        if goal.aim == "gain":
            duals = duals._replace(ties=break_ties(network, optimum))
        return network.taken(), duals

    @profiled("exact LP")
    def shortfall(self, program: Program, goal: Goal, generator: np.random.Generator) -> Shortfall:
        """Give each lower bound a further arc that meets it at a cost, and find a cut around one that is used."""
        network = Network(program, goal._replace(aim="fits"), generator)
        graph, origins = _elastic(network)
        is_further = origins >= len(network.flow)
        flow = np.append(network.flow, np.zeros(is_further.sum(), np.int32))[origins]
        priced = network.priced_nodes()

        def settle(costs: np.ndarray, potentials: np.ndarray, earlier: np.ndarray) -> None:
            # At the highest prices the fewest items need a subsidy.
            extreme_potentials(graph, costs, flow, potentials, "highest", priced, earlier[priced])

        optimum = cheapest_flow(graph, 1.0 * is_further, flow, AUCTION, settle=settle)
        assert optimum is not None
        network.flow[origins[~is_further]] = flow[~is_further]
        loads = np.bincount(program.items[network.taken()], minlength=len(program.sold))

        arc = int(np.flatnonzero(is_further & (flow > 0))[0])
        graph = graph._replace(capacities=graph.capacities * ~is_further)
        flow = flow * ~is_further
        sides = reach(graph, flow, graph.tails[arc], False), ~reach(graph, flow, graph.heads[arc], True)
        cuts = [side.astype(np.int64) for side in sides]
        cut = min(cuts, key=lambda potentials: len(_binding(network, potentials)))
        proofs = network.duals(optimum.potentials, optimum.unit), network.duals(cut, Fraction(1))
        return Shortfall(proofs, _binding(network, cut), loads)


def _elastic(network: Network) -> tuple[Graph, np.ndarray]:
    """Return the graph with a further arc for each lower bound, and each arc's number if those come last."""
    graph = network.graph
    trees = network.trees
    bounded = np.flatnonzero(trees.low > 0)
    own = network.nodes[bounded]
    above = network.nodes[trees.parents[bounded]]
    tails = np.append(graph.tails, np.where(trees.by_user[bounded], own, above))
    heads = np.append(graph.heads, np.where(trees.by_user[bounded], above, own))
    return graph.with_arcs(tails, heads, np.append(graph.capacities, trees.low[bounded]))


def _binding(network: Network, potentials: np.ndarray) -> np.ndarray:
    """Return the bounds that have a dual at these potentials, as `Shortfall` has them."""
    program = network.program
    blocks = {
        CAPACITIES: (network.item_rows.start, np.arange(len(program.sold))),
        DEMANDS: (0, program.numbers),
        **dict(enumerate(network.trees.further, FIRST_RULE)),
    }
    found = []
    for place, (first, keys) in blocks.items():
        duals = network.row_duals(potentials, slice(first, first + len(keys)))
        found.append(np.column_stack([np.full(len(keys), place), keys, duals > 0])[duals != 0])
    return np.concatenate(found)


FLOW = MinCostFlow(AUCTION)
SCIPY = MinCostFlow(BY_SCIPY)
