"""Potentials that support a flow, by shortest paths in its residual graph. The root's is kept at zero."""

import numpy as np

from ilap_torch.market.exact._kernel import FAR, shortest_paths
from ilap_torch.market.exact._network import Graph


def certify(graph: Graph, costs: np.ndarray, flow: np.ndarray, potentials: np.ndarray) -> bool:
    """Whether a balanced flow is a cheapest one. If so, the `potentials` move to nearby ones that prove it."""
    distances = potentials.copy()
    distances[: graph.sources] = FAR
    optimal = shortest_paths(*graph[:3], costs, flow, distances, False)
    if optimal:
        potentials[:] = distances
    return optimal


def reach(graph: Graph, flow: np.ndarray, node: int, backward: bool) -> np.ndarray:
    """Which nodes the residual graph leads to from this one, or `backward` from which it leads there."""
    distances = (np.arange(len(graph.supplies)) != node).astype(np.int64)
    shortest_paths(*graph[:3], np.zeros(len(flow), np.int64), flow, distances, backward)
    return distances == 0


def extreme_potentials(
    graph: Graph,
    costs: np.ndarray,
    flow: np.ndarray,
    potentials: np.ndarray,
    which: str,
    items: slice | np.ndarray,
    earlier: np.ndarray,
) -> None:
    """Move optimal `potentials` to those of the "lowest" or "highest" prices, or leave them for "any".

    A price is minus the potential of one of the nodes `items`, with what `earlier` digits gave it. The lowest prices
    have the least subsidies: none is further below zero than it must be.
    """

    def prices() -> np.ndarray:
        return -earlier - potentials[items]

    def raise_prices(most: int) -> None:
        distances = most - potentials
        distances[-1] = 0
        shortest_paths(*graph[:3], costs, flow, distances, True)
        np.negative(distances, out=potentials)

    if which == "highest":
        raise_prices(graph.longest_path * np.abs(costs).max() - prices().min(initial=0))
    elif which == "lowest":
        if (subsidy := -prices().min(initial=0)) > 0:
            raise_prices(subsidy)
        falls = np.maximum(prices(), 0)
        potentials[:-1] += falls.max(initial=0)
        potentials[items] += falls - falls.max(initial=0)
        shortest_paths(*graph[:3], costs, flow, potentials, False)
