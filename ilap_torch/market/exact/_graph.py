"""This module holds a network, and the terms that this package uses.

Each arc a = (u, v) has a whole cost c(a), a capacity and a flow. A node's *excess* is its supply, plus the flow in,
minus the flow out; a negative one is a *deficit*. Each node has a *potential* p, which for an item is its price. The
*reduced cost* of an arc is c(a) + p(v) - p(u), and the arc is *tight* if that is zero.

The *residual graph* has each arc that is not full and, at the opposite cost, the reverse of each arc that has flow. A
flow is a cheapest one if and only if no node has an excess and, for some potentials, no residual arc has a negative
reduced cost.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ilap_torch.core.compiling import compiled
from ilap_torch.core.heaps import span

Array = np.ndarray


class Graph(NamedTuple):
    """The arcs of node u are those from `starts[u]` up to `starts[u + 1]`.

    The first `sources` nodes have no arcs in, and the last node is the root. No path or cycle has more arcs than the
    `longest_path`.
    """

    starts: np.ndarray
    heads: np.ndarray
    capacities: np.ndarray
    supplies: np.ndarray
    sources: int
    longest_path: int

    @property
    def tails(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.supplies)), np.diff(self.starts))

    def reduced_costs(self, costs: np.ndarray, potentials: np.ndarray) -> np.ndarray:
        return _reduced_costs(self.starts, self.heads, costs, potentials)

    def with_arcs(self, tails: np.ndarray, heads: np.ndarray, capacities: np.ndarray) -> tuple["Graph", np.ndarray]:
        """Return a graph of the same nodes with these arcs, and the place among them of each of its own."""
        order = np.argsort(tails, stable=True)
        starts = np.append(0, np.bincount(tails, minlength=len(self.supplies)).cumsum())
        graph = self._replace(
            starts=starts,
            heads=heads[order].astype(np.uint32),
            capacities=capacities[order].astype(np.int32),
        )
        return graph, order

    def part(self, arcs: np.ndarray, capacities: np.ndarray, flow: np.ndarray) -> "Graph":
        """Return a graph of these ascending arcs, which may repeat, with the supplies that this flow in them meets."""
        graph = self._replace(
            starts=np.searchsorted(arcs, self.starts),
            heads=self.heads[arcs],
            capacities=capacities.astype(np.int32),
            supplies=np.zeros_like(self.supplies),
        )
        return graph._replace(supplies=-graph.excess(flow))

    def without_idle_sources(self) -> "Graph":
        """Return the graph with the same arcs, and without the sources that have none."""
        is_kept = np.diff(self.starts) > 0
        is_kept[self.sources :] = True
        dropped = len(is_kept) - int(is_kept.sum())
        return self._replace(
            starts=self.starts[np.append(is_kept, True)],
            heads=self.heads - dropped,
            supplies=self.supplies[is_kept],
            sources=self.sources - dropped,
        )

    def excess(self, flow: np.ndarray) -> np.ndarray:
        """Return each node's excess under this flow."""
        return _excess(self.starts, self.heads, self.supplies, flow)


class Method(NamedTuple):
    """This is a way to find a cheapest flow, for whole costs whose sum along a path has at most so many `bits`.

    `solve(graph, costs, flow, potentials)` moves any flow and potentials, in place, to a cheapest flow and potentials
    that prove it. It returns false if there is no flow.
    """

    solve: Callable[[Graph, np.ndarray, np.ndarray, np.ndarray], bool]
    bits: int


@compiled("(i8[::1], u4[::1], i8[::1], i8[::1])")
def _reduced_costs(starts: Array, heads: Array, costs: Array, potentials: Array) -> Array:
    reduced = np.empty_like(costs)
    for node, potential in enumerate(potentials):
        for arc in span(starts, node):
            reduced[arc] = costs[arc] + potentials[heads[arc]] - potential
    return reduced


@compiled("(i8[::1], u4[::1], i4[::1], i4[::1])")
def _excess(starts: Array, heads: Array, supplies: Array, flow: Array) -> Array:
    excess = supplies.copy()
    for node in range(len(supplies)):
        for arc in span(starts, node):
            excess[node] -= flow[arc]
            excess[heads[arc]] += flow[arc]
    return excess
