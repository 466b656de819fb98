"""The min-cost flow runs auctions with a falling epsilon, until shortest paths prove the flow a cheapest one."""

import numpy as np

from ilap_torch.core.heaps import ENTRY
from ilap_torch.market.exact._auction import bid, drop_margins, heap_starts
from ilap_torch.market.exact._graph import Graph, Method
from ilap_torch.market.exact._potentials import certify, lift, margins_of

# The scaled cost of a path has at most so many bits, which leaves the potentials room to drift.
_BITS = 56
# Epsilon falls by this factor from one auction to the next.
_FALL = 4
# The first epsilon is the typical gap between a source's arcs over the first, or one unit of cost over the second.
_STEPS_IN_A_GAP = 16
_STEPS_IN_A_UNIT = 5
# The typical gap is judged by the arcs of so many sources.
_SAMPLE = 32
# Bidding is interrupted after so many steps for each node and each unit to be placed, and a proof after so many visits.
_STEPS = 16
_VISITS = 4


class Auction:
    """An auction improves a `flow` in place.

    Its `potentials` and its `epsilon` are in units of one `scale`-th of a cost.

    The flow is a cheapest one once epsilon is less than one unit of cost over the longest path.
    """

    def __init__(self, graph: Graph, costs: np.ndarray, flow: np.ndarray, potentials: np.ndarray) -> None:
        self._graph = graph
        self._costs = costs
        self._flow = flow
        largest = int(max(costs.max(), -costs.min(), 1))
        path_bits = graph.longest_path.bit_length()
        self.scale = 2 ** max(min(path_bits + 2, _BITS - path_bits - largest.bit_length()), 0)
        self.potentials = potentials * self.scale
        self._network = graph.starts, graph.heads, graph.capacities, graph.sources, costs, self.scale
        gap = max(_typical_gap(graph, costs, potentials), _greatest_regret(graph, costs, flow, potentials))
        self._coarsest = max(largest * self.scale // _FALL, 1)
        self.epsilon = min(max(gap * self.scale // _STEPS_IN_A_GAP, self.scale // _STEPS_IN_A_UNIT, 1), self._coarsest)
        self._firsts = heap_starts(graph.starts, graph.heads, graph.sources)
        self._workspace = np.empty((self._firsts[-1] + 1) * ENTRY.itemsize, np.uint8)
        units = min(int(graph.supplies[: graph.sources].sum()), len(costs))
        self._budget = _STEPS * (len(potentials) + units)

    def run(self) -> bool:
        """Bid until no excess is left, and return false if there is no flow."""
        graph = self._graph
        while True:
            excess = graph.supplies.copy()
            state = self._flow, self.potentials, excess, self._workspace, self._firsts
            if bid(*self._network, *state, self.epsilon, self._budget):
                self.potentials -= self.potentials[-1]
                return True
            if not lift(graph, self._costs, self._flow, self.potentials, excess, self.scale, self.epsilon):
                return False
            # Before the first flow is found, the potentials may be further out than they seemed.
            self.epsilon = min(self.epsilon * _FALL**2, self._coarsest)

    def refine(self) -> None:
        """Lower epsilon, which from now on cannot rise."""
        self.epsilon = self._coarsest = max(self.epsilon // _FALL, 1)
        drop_margins(*self._network, self._flow, self.potentials)

    def finish(self, potentials: np.ndarray) -> bool:
        """Run finer auctions until the flow is proved cheapest, and write the proof. Return false if there is none."""
        graph = self._graph
        costs = self._costs
        flow = self._flow
        while self.run():
            potentials[:] = self.rounded_potentials()
            if self.epsilon * graph.longest_path < self.scale:
                return certify(graph, costs, flow, potentials)
            if certify(graph, costs, flow, potentials, _VISITS * len(potentials)):
                return True
            if self.epsilon == 1:
                # Large costs left no room for a finer scale. What is left of them is small, since no cycle can gain by
                # an arc that is further from tight than the longest path.
                rest = self.reduced_costs().clip(-graph.longest_path, graph.longest_path)
                return min_cost_flow(graph, rest, flow, 0 * potentials) and certify(graph, costs, flow, potentials)
            self.refine()
        return False

    def rounded_potentials(self) -> np.ndarray:
        """Return them in the units of the costs."""
        return (self.potentials + self.scale // 2) // self.scale

    def reduced_costs(self) -> np.ndarray:
        """Return them in the scaled units."""
        return self._graph.reduced_costs(self._costs * self.scale, self.potentials)


def min_cost_flow(graph: Graph, costs: np.ndarray, flow: np.ndarray, potentials: np.ndarray) -> bool:
    """Move any `flow` and `potentials`, in place, to a cheapest flow and its proof. Return false if there is none."""
    return Auction(graph, costs, flow, potentials).finish(potentials)


def _typical_gap(graph: Graph, costs: np.ndarray, potentials: np.ndarray) -> int:
    """Say how far the typical arc of the first few sources is from their best, as a guess at the potentials' error."""
    starts = graph.starts[: min(graph.sources, _SAMPLE) + 1]
    end = starts[-1]
    if not end:
        return 0
    keys = costs[:end] + potentials[graph.heads[:end]]
    keys -= np.minimum.reduceat(keys, np.minimum(starts[:-1], end - 1)).repeat(starts[1:] - starts[:-1])
    keys.sort()
    return int(keys[end // 2])


def _greatest_regret(graph: Graph, costs: np.ndarray, flow: np.ndarray, potentials: np.ndarray) -> int:
    """Say how much a source would gain at most by another arc than those it uses. The potentials must move so far."""
    if not np.count_nonzero(flow[graph.starts[graph.sources] :]):
        return 0
    return -int(margins_of(graph, costs, flow, potentials).min(initial=0))


AUCTION = Method(min_cost_flow, _BITS)
