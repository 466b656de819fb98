"""`solver=scipy`: a network as an assignment where every demand is one, and otherwise as an LP for HiGHS."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csc_array, csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from ilap_torch.market.exact._network import Graph
from ilap_torch.market.exact._prices import certify

Array = np.ndarray

# An assignment has a column for each seat. Beyond this many entries for each pair, its bidding can take very long.
_MOST_COPIES = 5
# SciPy's sparse assignment may outbid by one unit at a time, so finer costs could keep it busy for ever.
_COARSE = 2.0**23
# The largest cost that HiGHS gets. One unit of cost is then still above its tolerance of 1e-7.
_LARGEST = 2.0**20


def scipy_flow(graph: Graph, costs: Array, flow: Array, potentials: Array) -> bool:
    """Replace `flow` and `potentials`, in place, by a cheapest flow and its duals. False if there is no flow.

    SciPy takes no warm start, so it is given the reduced costs, on which its first guess is nearly right.
    """
    tails, users = graph.tails, graph.sources
    if users:
        firsts, surpluses = graph.starts[:users], (potentials[graph.heads] - costs)[: graph.starts[users]]
        # A user's potential is the least surplus among the pairs held, or with none the greatest of all.
        held = (flow > 0)[: len(surpluses)] & (graph.heads[: len(surpluses)] < len(potentials) - 2)
        best = np.maximum.reduceat(surpluses, firsts)[tails[: len(surpluses)]]
        potentials[:users] = np.minimum.reduceat(np.where(held, surpluses, best), firsts)
    return _solved(graph, costs, flow, potentials, (_assignment, _simplex) if _is_assignment(graph) else (_simplex,))


def simplex_flow(graph: Graph, costs: Array, flow: Array, potentials: Array) -> bool:
    """The same for a network of any shape."""
    return _solved(graph, costs, flow, potentials, (_simplex,))


def _solved(
    graph: Graph, costs: Array, flow: Array, potentials: Array, methods: tuple[Callable[..., Any], ...]
) -> bool:
    """By the first of the `methods` whose flow proves to be a cheapest one."""
    tails = graph.tails
    reduced = (costs + potentials[tails] - potentials[graph.heads]).astype(np.float64)
    # The order of the arcs is random already, so it can seed the ties.
    generator = np.random.default_rng(graph.heads[:32])
    for method in methods:
        if (found := method(graph, tails, reduced, generator)) is None:
            return False
        flow[:] = found
        if certify(graph, costs, flow, potentials):
            return True
    raise RuntimeError("SciPy's allocation is not optimal. Use solver=flow, and please report this.")


def _noise(graph: Graph, generator: np.random.Generator) -> Array:
    """For each pair's arc. On a cycle it adds up to less than half a unit of cost, so it only breaks ties."""
    return generator.random(len(graph.heads)) * (graph.heads < len(graph.supplies) - 2) / (2 * graph.longest_path)


def _seats(graph: Graph) -> Array:
    """How many [M] each item may take from the users."""
    return graph.capacities[graph.starts[graph.sources] : -1] - graph.supplies[graph.sources : -2]


def _is_assignment(graph: Graph) -> bool:
    """Whether every user wants one item, there are no lower bounds left, and items have few seats."""
    users, seats, end = graph.sources, _seats(graph), graph.starts[graph.sources]
    optional = graph.capacities[-1] > users and graph.capacities[:end].all() and (graph.supplies[users:-2] >= 0).all()
    small = (seats >= 0).all() and np.append(seats, 0)[graph.heads[:end] - users].sum() < _MOST_COPIES * end
    return bool(optional and small and (graph.supplies[:users] == 1).all())


def _assignment(graph: Graph, tails: Array, reduced: Array, generator: np.random.Generator) -> Array:
    """The best flow, unless that hangs on a near tie. Each pair is copied for each of its item's seats."""
    users, end, stock = graph.sources, graph.starts[graph.sources], _seats(graph)
    leaving, arcs = graph.starts[1 : users + 1] - 1, np.flatnonzero(graph.heads[:end] < users + len(stock))
    items, seats = graph.heads[arcs] - users, stock.sum()
    copies = stock[items]
    places = (stock.cumsum()[items] - copies.cumsum()).repeat(copies) + np.arange(copies.sum())
    arcs, numbers = arcs.repeat(copies), generator.permutation(seats)
    sitters, chairs, costs = tails[arcs], numbers[places], (reduced + _noise(graph, generator))[arcs]
    unseated, empty = reduced[leaving] + reduced[-1], np.empty(seats)
    empty[numbers] = -reduced[end:-1].repeat(stock)
    matches = _match(sitters, chairs, costs, unseated, empty)
    taken, flow = arcs[matches[sitters] == chairs], np.zeros(len(reduced), np.int32)
    flow[taken], flow[leaving], flow[-1] = 1, 1 - np.bincount(tails[taken], minlength=users), users - len(taken)
    flow[end:-1] = graph.supplies[users:-2] + np.bincount(graph.heads[taken] - users, minlength=len(stock))
    return flow


def _match(users: Array, seats: Array, costs: Array, unseated: Array, empty: Array) -> Array:
    """Each user's seat, given these pairs' `costs` and those of leaving each user `unseated` and each seat `empty`.

    Each user gets a column for going without, and each seat a row for staying empty. When a user takes a seat, those
    two are left for each other.
    """
    count, size, everybody, every_seat = len(unseated), len(empty), np.arange(len(unseated)), np.arange(len(empty))
    rows = np.concatenate([users, everybody, count + seats, count + every_seat])
    columns = np.concatenate([seats, size + everybody, size + users, every_seat])
    costs = np.concatenate([costs, unseated, 0 * costs, empty])
    costs -= costs.min()
    costs = np.rint(costs * (_COARSE / (costs.max() or 1))) + 1
    return min_weight_full_bipartite_matching(csr_array((costs, (rows, columns)), shape=(count + size,) * 2))[1]


def _simplex(graph: Graph, tails: Array, reduced: Array, generator: np.random.Generator) -> Array | None:
    """Flow is conserved at each node, which for the root follows from the others. Every vertex is integral."""
    arcs = len(tails)
    entries = np.tile([1.0, -1.0], arcs), np.column_stack([tails, graph.heads]).ravel(), 2 * np.arange(arcs + 1)
    costs = reduced + _noise(graph, generator)
    result = linprog(
        costs / max(np.abs(costs).max() / _LARGEST, 1),
        A_eq=csc_array(entries, shape=(len(graph.supplies), arcs))[:-1],
        b_eq=graph.supplies[:-1],
        bounds=np.column_stack([np.zeros(arcs), graph.capacities]),
        method="highs-ds",
        options={"presolve": False},
    )
    if result.status not in (0, 2):
        raise RuntimeError(f"HiGHS did not solve the market: {result.message}")
    return np.rint(result.x) if result.success else None
