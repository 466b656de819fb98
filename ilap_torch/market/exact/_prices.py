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


def extreme_potentials(graph: Graph, costs: np.ndarray, flow: np.ndarray, potentials: np.ndarray, which: str) -> None:
    """Move optimal `potentials` to those of the "lowest" or "highest" prices, or leave them for "any".

    The lowest prices have the least subsidies: none is further below zero than it must be.
    """
    potentials -= potentials[-1]
    items, outlets = slice(graph.sources, -2), slice(graph.starts[graph.sources], -1)

    def prices() -> np.ndarray:
        return -costs[outlets] - potentials[items]

    def raise_prices(most: int) -> None:
        distances = most - potentials
        distances[-1] = 0
        shortest_paths(*graph[:3], costs, flow, distances, True)
        np.negative(distances, out=potentials)

    if which == "highest":
        raise_prices(graph.longest_path * np.abs(costs).max() - prices().min(initial=0))
    elif which == "lowest":
        # Without a minimum to meet, an item whose price is below zero has no buyer, so nothing stops it rising.
        potentials[items] += np.minimum(prices(), 0) * (graph.supplies[items] >= 0)
        if (subsidy := -prices().min(initial=0)) > 0:
            raise_prices(subsidy)
        falls = np.maximum(prices(), 0)
        potentials[:-1] += falls.max(initial=0)
        potentials[items] += falls - falls.max(initial=0)
        shortest_paths(*graph[:3], costs, flow, potentials, False)
