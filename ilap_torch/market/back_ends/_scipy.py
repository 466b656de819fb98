"""SciPy finds a cheapest flow as an assignment where every demand is one, and otherwise as an LP for HiGHS.

Its time grows much faster than the network. So in a large one, auctions first settle most users, and SciPy decides the
rest. SciPy's optimisers take long to load, and are imported on need.
"""

import numpy as np
from scipy.sparse import csc_array, csr_array

from ilap_torch.market.exact import Auction, Graph, Method, certify

Array = np.ndarray

# SciPy is given at most so many arcs at once.
_MOST_ARCS = 2**12
# After an auction, an arc is undecided if it is within so many epsilons of being tight.
_MARGIN = 8
# An assignment has a column for each seat. Beyond this many entries for each pair, its bidding can take very long.
_MOST_COPIES = 5
# SciPy's sparse assignment may outbid by one unit at a time, so finer costs could keep it busy for ever.
_COARSE = 2.0**23
# The largest cost that HiGHS gets. One unit of cost is then still above its tolerance of 1e-7.
_LARGEST = 2.0**20
# HiGHS tells apart the costs of paths that have so many bits.
_BITS = 42


def _scipy_flow(graph: Graph, costs: Array, flow: Array, potentials: Array) -> bool:
    """SciPy takes no warm start, so it is given the reduced costs, on which its first guess is nearly right."""
    if len(costs) > _MOST_ARCS:
        return _with_auctions(graph, costs, flow, potentials)
    tails = graph.tails
    users = graph.sources
    if users:
        end = graph.starts[users]
        keys = costs[:end] + potentials[graph.heads[:end]]
        # A user's potential is that of the dearest pair held, or with none that of the cheapest of all.
        is_held = (flow[:end] > 0) & (graph.heads[:end] < len(potentials) - 2)
        best = np.minimum.reduceat(keys, graph.starts[:users])[tails[:end]]
        potentials[:users] = np.maximum.reduceat(np.where(is_held, keys, best), graph.starts[:users])
    reduced = (costs + potentials[graph.heads] - potentials[tails]).astype(np.float64)
    if _is_assignment(graph):
        methods = [_assignment, _simplex]
    else:
        methods = [_simplex]
    for method in methods:
        found = method(graph, tails, reduced + _noise(graph))
        if found is None:
            return False
        flow[:] = found
        if not graph.excess(flow).any() and certify(graph, costs, flow, potentials):
            return True
    raise RuntimeError("SciPy's allocation is not optimal. Use solver=flow, and please report this.")


def _with_auctions(graph: Graph, costs: Array, flow: Array, potentials: Array) -> bool:
    """Run finer auctions until few users are undecided, and let SciPy decide those.

    Where very many users tie, they never are few, and the auctions finish the work.
    """
    auction = Auction(graph, costs, flow, potentials)
    before = len(costs) + 1
    while auction.run():
        potentials[:] = auction.rounded_potentials()
        reduced = auction.reduced_costs()
        arcs = _undecided(graph, flow, np.abs(reduced) <= _MARGIN * auction.epsilon)
        if 0 < len(arcs) <= _MOST_ARCS:
            _decide(graph, arcs, reduced / auction.scale, flow)
            if certify(graph, costs, flow, potentials):
                return True
        elif len(arcs) >= before:
            return auction.finish(potentials)
        before = len(arcs)
        if auction.epsilon == 1:
            return auction.finish(potentials)
        auction.refine()
    return False


def _undecided(graph: Graph, flow: Array, is_near: Array) -> Array:
    """Return the arcs that are near to tight, but for those of the users who could move no flow among them."""
    tails = graph.tails
    has_choice = np.bincount(tails[is_near], minlength=len(graph.supplies)) > 1
    has_choice &= np.bincount(tails[is_near & (flow > 0)], minlength=len(graph.supplies)) > 0
    has_choice[graph.sources :] = True
    return np.flatnonzero(is_near & has_choice[tails])


def _decide(graph: Graph, arcs: Array, reduced: Array, flow: Array) -> None:
    """Move the flow in these arcs, in place, to the cheapest at these reduced costs."""
    # An assignment also needs each of its users' and items' own arc, which is the node's last.
    nodes = np.append(graph.tails[arcs], np.arange(graph.sources, len(graph.supplies) - 1))
    with_own = np.union1d(arcs, graph.starts[nodes + 1] - 1)
    part = graph.part(with_own, graph.capacities[with_own], flow[with_own]).without_idle_sources()
    method = _assignment
    if _is_assignment(part):
        arcs = with_own
    else:
        part = graph.part(arcs, graph.capacities[arcs], flow[arcs])
        method = _simplex
    found = method(part, part.tails, reduced[arcs] + _noise(part))
    if found is not None and not part.excess(found).any():
        flow[arcs] = found


def _noise(graph: Graph) -> Array:
    """Return some for each pair's arc. It only breaks ties, since no cycle has half a unit of it."""
    is_pair = graph.heads < len(graph.supplies) - 2
    return _generator(graph).random(len(graph.heads)) * is_pair / (2 * graph.longest_path)


def _generator(graph: Graph) -> np.random.Generator:
    """The order of the arcs is random already, so it can seed the ties."""
    return np.random.default_rng(graph.heads[:32])


def _seats(graph: Graph) -> Array:
    """Return how many users each item [M] may take."""
    return graph.capacities[graph.starts[graph.sources] : -1] - graph.supplies[graph.sources : -2]


def _is_assignment(graph: Graph) -> bool:
    """Say whether there are only users who want one item, and items with few seats, and no lower bound is left."""
    users = graph.sources
    root = len(graph.supplies) - 1
    end = graph.starts[users]
    if len(graph.heads) - end != root - users or (graph.heads[end:] != root).any():
        return False
    is_optional = graph.capacities[-1] >= graph.supplies[-2] + users and graph.capacities[:end].all()
    has_minimums = (graph.supplies[users:-2] < 0).any()
    copies = np.append(_seats(graph), 0)[graph.heads[:end] - users].sum()
    return bool(
        is_optional and not has_minimums and copies < _MOST_COPIES * end and (graph.supplies[:users] == 1).all()
    )


def _assignment(graph: Graph, tails: Array, costs: Array) -> Array | None:
    """Return the best flow, unless that hangs on a near tie. Each pair is copied for each of its item's seats."""
    users = graph.sources
    end = graph.starts[users]
    stock = _seats(graph)
    leaving = graph.starts[1 : users + 1] - 1
    arcs = np.flatnonzero(graph.heads[:end] < users + len(stock))
    items = graph.heads[arcs] - users
    copies = stock[items]
    places = (stock.cumsum()[items] - copies.cumsum()).repeat(copies) + np.arange(copies.sum())
    arcs = arcs.repeat(copies)
    numbers = _generator(graph).permutation(stock.sum())
    sitters = tails[arcs]
    chairs = numbers[places]
    empty = np.empty(len(numbers))
    empty[numbers] = -costs[end:-1].repeat(stock)
    matches = _match(sitters, chairs, costs[arcs], costs[leaving] + costs[-1], empty)

    taken = arcs[matches[sitters] == chairs]
    flow = np.zeros(len(costs), np.int32)
    flow[taken] = 1
    flow[leaving] = 1 - np.bincount(tails[taken], minlength=users)
    flow[end:-1] = graph.supplies[users:-2] + np.bincount(graph.heads[taken] - users, minlength=len(stock))
    flow[-1] = graph.supplies[-2] + users - len(taken)
    return flow


def _match(users: Array, seats: Array, costs: Array, unseated: Array, empty: Array) -> Array:
    """Return each user's seat, given the `costs` of these pairs, of each user `unseated` and of each seat `empty`.

    Each user gets a column for going without, and each seat a row for staying empty. When a user takes a seat, those
    two are left for each other.
    """
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    count = len(unseated)
    size = len(empty)
    rows = np.concatenate([users, np.arange(count), count + seats, count + np.arange(size)])
    columns = np.concatenate([seats, size + np.arange(count), size + users, np.arange(size)])
    costs = np.concatenate([costs, unseated, 0 * costs, empty])
    costs -= costs.min()
    costs = np.rint(costs * (_COARSE / (costs.max() or 1))) + 1
    return min_weight_full_bipartite_matching(csr_array((costs, (rows, columns)), shape=(count + size,) * 2))[1]


def _simplex(graph: Graph, tails: Array, costs: Array) -> Array | None:
    """Flow is conserved at each node, which for the last follows from the others. Every vertex is integral."""
    from scipy.optimize import linprog

    arcs = len(tails)
    nodes, rows = np.unique(np.column_stack([tails, graph.heads]).ravel(), return_inverse=True)
    balances = csc_array((np.tile([1.0, -1.0], arcs), rows, 2 * np.arange(arcs + 1)), shape=(len(nodes), arcs))
    result = linprog(
        costs / max(np.abs(costs).max() / _LARGEST, 1),
        A_eq=balances[:-1],
        b_eq=graph.supplies[nodes[:-1]],
        bounds=np.column_stack([np.zeros(arcs), graph.capacities]),
        method="highs-ds",
        options={"presolve": False},
    )
    if result.status not in (0, 2):
        raise RuntimeError(f"HiGHS did not solve the market: {result.message}")
    if result.success:
        return np.rint(result.x).astype(np.int32)
    return None


BY_SCIPY = Method(_scipy_flow, _BITS)
