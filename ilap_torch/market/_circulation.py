"""Minimum-cost circulation by the primal-dual method, on SciPy's graph routines."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra, maximum_flow


def balance_flow(
    tails: np.ndarray,
    heads: np.ndarray,
    costs: np.ndarray,
    limits: np.ndarray,
    flow: np.ndarray,
    potentials: np.ndarray,
    reach: float,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Work any flow within the arcs' limits toward a cheapest circulation.

    Returns the flow, its potentials, and whether it balances. It stops early when a search finds nothing
    within `reach`, a sign that arcs are missing. Costs and potentials are whole numbers held in floats,
    so that ties are exact.
    """
    nodes, arcs = len(potentials), len(tails)
    reduced = costs + potentials[tails] - potentials[heads]
    flow = np.where(reduced < 0, limits, np.where(reduced > 0, 0, flow))
    excess = (np.bincount(heads, flow, nodes) - np.bincount(tails, flow, nodes)).astype(np.int64)

    # The residual graph holds every arc and its reverse, in CSR order.
    starts, ends = np.concatenate([tails, heads]), np.concatenate([heads, tails])
    order = np.argsort(starts * nodes + ends)
    place = np.empty_like(order)
    place[order] = np.arange(2 * arcs)
    reverse = np.roll(place, arcs)[order]
    starts, ends = starts[order], ends[order]
    lengths = np.concatenate([costs, -costs])[order]
    room = np.concatenate([limits - flow, flow])[order]
    graph = _graph(lengths, starts, ends, nodes)

    # Searching from surpluses and from shortages in turn opens more paths than either alone.
    direction = 1
    while excess.any():
        reduced = lengths + potentials[starts] - potentials[ends]
        graph.data = np.where((room if direction > 0 else room[reverse]) > 0, direction * reduced, np.inf)
        distances = dijkstra(graph, indices=np.flatnonzero(direction * excess > 0), min_only=True, limit=reach)
        reached = distances[(direction * excess < 0) & np.isfinite(distances)]
        potentials = potentials + direction * np.minimum(distances, reached.max() if reached.size else reach)
        if not reached.size:
            break

        tight = np.flatnonzero((lengths + potentials[starts] == potentials[ends]) & (room > 0))
        pushed = _push(starts[tight], ends[tight], room[tight], excess)
        room[tight] -= pushed
        room[reverse[tight]] += pushed
        moved = np.bincount(ends[tight], pushed, nodes) - np.bincount(starts[tight], pushed, nodes)
        excess += moved.astype(np.int64)
        direction = -direction
    return room[place[arcs:]], potentials, not excess.any()


def _push(starts: np.ndarray, ends: np.ndarray, room: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """The flow on each arc that carries the most from surpluses to shortages."""
    source, sink = len(excess), len(excess) + 1
    over, under = np.flatnonzero(excess > 0), np.flatnonzero(excess < 0)
    tails = np.concatenate([starts, np.full(len(over), source), under]).astype(np.int32)
    heads = np.concatenate([ends, over, np.full(len(under), sink)]).astype(np.int32)
    limits = np.concatenate([room, excess[over], -excess[under]]).astype(np.int32)
    network = csr_array((limits, (tails, heads)), shape=(sink + 1, sink + 1))
    return np.maximum(maximum_flow(network, source, sink).flow[starts, ends], 0)


def _graph(weights: np.ndarray, starts: np.ndarray, ends: np.ndarray, nodes: int) -> csr_array:
    pointers = np.searchsorted(starts, np.arange(nodes + 1)).astype(np.int32)
    return csr_array((weights, ends.astype(np.int32), pointers), shape=(nodes, nodes))
