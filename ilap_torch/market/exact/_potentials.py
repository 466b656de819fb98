"""This module holds potentials that support a flow, from shortest paths in its residual graph."""

import numpy as np

from ilap_torch.market.exact._graph import Graph
from ilap_torch.market.exact._paths import FAR, fit_sources, shortest_paths


def _search(
    graph: Graph,
    costs: np.ndarray,
    flow: np.ndarray,
    potentials: np.ndarray,
    distances: np.ndarray,
    bars: np.ndarray,
    backward: bool = False,
    scale: int = 1,
    slack: int = 0,
    budget: int = FAR,
) -> bool:
    arcs = graph.starts, graph.heads, graph.capacities
    return shortest_paths(*arcs, costs, flow, potentials, distances, bars, backward, scale, slack, budget)


def margins_of(graph: Graph, costs: np.ndarray, flow: np.ndarray, potentials: np.ndarray) -> np.ndarray:
    """Fit the sources' potentials to their flow, and return by how much each prefers the arcs that it uses."""
    return fit_sources(graph.starts, graph.heads, graph.capacities, graph.sources, costs, flow, potentials)


def certify(graph: Graph, costs: np.ndarray, flow: np.ndarray, potentials: np.ndarray, budget: int = FAR) -> bool:
    """Say whether a flow with no excess is a cheapest one, and if so move the `potentials` to some that prove it.

    With a `budget` of visits to nodes, it may give up on one that is.
    """
    margins = margins_of(graph, costs, flow, potentials)
    distances = np.zeros(len(potentials), np.int64)
    bars = distances + 1
    bars[: graph.sources] = -margins
    is_optimal = _search(graph, costs, flow, potentials, distances, bars, budget=budget)
    if is_optimal:
        potentials -= distances
    return is_optimal


def lift(
    graph: Graph,
    costs: np.ndarray,
    flow: np.ndarray,
    potentials: np.ndarray,
    excess: np.ndarray,
    scale: int,
    epsilon: int,
) -> bool:
    """Raise an auction's potentials at once by their distances to the deficits. Return false if an excess has none.

    Bids alone would get there by an epsilon at a time (Goldberg, "An efficient implementation of a scaling
    minimum-cost flow algorithm", 1997).
    """
    distances = np.where(excess < 0, 0, FAR)
    _search(graph, costs, flow, potentials, distances, np.full(len(excess), FAR), True, scale, epsilon)
    farthest = distances[excess > 0].max(initial=0)
    if farthest == FAR:
        return False
    potentials += np.minimum(distances, farthest)
    return True


def reach(graph: Graph, flow: np.ndarray, node: int, backward: bool) -> np.ndarray:
    """Say which nodes the residual graph leads to from this one, or `backward` from which it leads there."""
    distances = (np.arange(len(graph.supplies)) != node).astype(np.int64)
    _search(graph, np.zeros(len(flow), np.int64), flow, 0 * distances, distances, np.ones_like(distances), backward)
    return distances == 0


def extreme_potentials(
    graph: Graph,
    costs: np.ndarray,
    flow: np.ndarray,
    potentials: np.ndarray,
    which: str,
    priced: np.ndarray,
    earlier: np.ndarray,
) -> None:
    """Move optimal `potentials` to those of the "lowest" or "highest" prices, or leave them for "any".

    A price is the potential of one of the `priced` nodes, plus what `earlier` digits gave it. The root's potential is
    zero, and stays so. The lowest prices have the least subsidies: none is further below zero than it must be.
    """
    if which == "any" or not len(priced):
        return
    root = len(potentials) - 1
    subsidy = -int((earlier + potentials[priced]).min())
    if which == "highest" or subsidy > 0:
        most = subsidy + (which == "highest") * graph.longest_path * int(np.abs(costs).max())
        rises = np.full(len(potentials), max(most, 0))
        rises[root] = 0
        _search(graph, costs, flow, potentials, rises, rises.clip(min=most), backward=True)
        potentials += rises
    if which == "lowest":
        prices = np.maximum(earlier + potentials[priced], 0)
        bars = np.full(len(potentials), prices.max())
        falls = bars.copy()
        falls[priced] = prices
        falls[root] = 0
        _search(graph, costs, flow, potentials, falls, bars)
        potentials -= falls
