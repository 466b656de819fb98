"""Other solvers of the same markets. Each prepares its own form of the problem, and returns a call that solves it.

The call returns the welfare. A peer that cannot take a market returns None in place of a call.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from ortools.graph.python.min_cost_flow import SimpleMinCostFlow
from ot import emd2
from pylmcf.graph import Graph
from scipy.sparse import coo_array, coo_matrix, csr_array

from ilap_torch.market import Market

Values = np.ndarray | csr_array
Solve = Callable[[], float]

# OR-Tools and LEMON need whole costs. Their time grows with the digits, so sixtieths go in as such.
_COARSE = 60
_FINE = 1e7


class Network(NamedTuple):
    """Arcs sorted by tail and head, what a unit of flow in each is `worth`, and the nodes' `supplies`."""

    tails: np.ndarray
    heads: np.ndarray
    capacities: np.ndarray
    costs: np.ndarray
    worth: np.ndarray
    supplies: np.ndarray


def _network(values: Values, market: Market) -> Network:
    """Users send their demands to a sink, through an item or directly. No cost is negative, which LEMON needs."""
    pairs = coo_array(values)
    users, items = values.shape
    sink = users + items
    worth = pairs.data.astype(np.float64)
    is_coarse = np.allclose(_COARSE * worth, np.rint(_COARSE * worth), rtol=1e-12)
    gains = np.rint(worth * (_COARSE if is_coarse else _FINE)).astype(np.int64)
    top = gains.max()
    # Under fill, going without costs more than any chain of moves could gain.
    going_without = top * (items + 1 if market.fill else 1)

    tails = np.append(pairs.row, np.arange(sink)).astype(np.int32)
    heads = np.append(users + pairs.col, np.full(sink, sink)).astype(np.int32)
    capacities = np.concatenate([np.ones_like(gains), market.demands, market.capacities - market.least])
    costs = np.append(top - gains, np.repeat([going_without, 0], [users, items]))
    supplies = np.concatenate([market.demands, -market.least, [market.least.sum() - market.demands.sum()]])
    order = np.lexsort((heads, tails))
    arcs = tails, heads, capacities, costs, np.append(worth, np.zeros(sink))
    return Network(*(each[order] for each in arcs), supplies)


def or_tools(values: Values, market: Market) -> Solve:
    network = _network(values, market)

    def solve() -> float:
        flow = SimpleMinCostFlow()
        arcs = flow.add_arcs_with_capacity_and_unit_cost(*network[:4])
        flow.set_nodes_supplies(np.arange(len(network.supplies)), network.supplies)
        if flow.solve() != flow.OPTIMAL:
            raise RuntimeError("OR-Tools found no optimum.")
        return float(flow.flows(arcs) @ network.worth)

    return solve


def lemon(values: Values, market: Market) -> Solve:
    network = _network(values, market)

    def solve() -> float:
        graph = Graph(len(network.supplies), network.tails, network.heads)
        graph.set_node_supply(network.supplies)
        graph.set_edge_capacities(network.capacities)
        graph.set_edge_costs(network.costs)
        graph.solve()
        return float(graph.result() @ network.worth)

    return solve


def pot(values: Values, market: Market) -> Solve | None:
    """A spare user takes the unsold seats, and a spare item the users who get nothing.

    POT has no bound on a pair or minimum on an item, so it takes only demands of one.
    """
    if market.demands.max() > 1 or market.minimums is not None:
        return None
    users, items = values.shape
    supply = np.append(market.demands, market.capacities.sum()).astype(float)
    demand = np.append(market.capacities, market.demands.sum()).astype(float)
    top = float(values.max())
    if isinstance(values, np.ndarray):
        table = top - np.pad(values.astype(np.float64), (0, 1))
        return lambda: top * supply.sum() - float(emd2(supply, demand, table, numItermax=10**9))
    if market.fill:
        return None
    pairs = values.tocoo()
    rows = np.concatenate([pairs.row, np.arange(users), np.full(items + 1, users)])
    columns = np.concatenate([pairs.col, np.full(users, items), np.arange(items + 1)])
    listed = coo_matrix((top - np.append(pairs.data, np.zeros(users + items + 1)), (rows, columns)))
    return lambda: top * supply.sum() - float(emd2(supply, demand, listed, numItermax=10**9))


PEERS: dict[str, Callable[[Values, Market], Solve | None]] = {"OR-Tools": or_tools, "LEMON": lemon, "POT": pot}
