"""The compiled loop of the min-cost flow is an auction, in the general form that is called epsilon-relaxation.

No residual arc may have a reduced cost below minus epsilon. A node with an excess sends it along its cheapest residual
arc, and raises its potential as far as that condition allows. For a user, that is a bid for the best item, by the
margin over the second best. For an item with too many bids, it is to turn the lowest away, and to charge the next.

A source looks through its arcs at each bid. Any other node keeps its residual arcs in a heap, by their cost plus the
potential at their far end. Potentials only rise, so a key that is out of date is too low, and is mended when it comes
to the top. The reverse of an arc is entered as the complement of its number.

Papers:
    Bertsekas, Distributed relaxation methods for linear network flow problems, 1986.
    Bertsekas and Castanon, The auction algorithm for the transportation problem, 1989.
    Goldberg and Tarjan, Finding minimum-cost circulations by successive approximation, 1990.
"""

from typing import Any

import numpy as np
from numba import njit

from ilap_torch.core.compiling import compiled
from ilap_torch.core.heaps import ENTRY, add, remove_top, replace_top, span

Array = np.ndarray
# NumPy's and Python's whole numbers mix freely here.
Whole = Any

# This is beyond every key.
_FAR = 2**62
# Potentials rise so far only if there is no flow, and must stop before they overflow.
_HIGHEST = 2**60


@compiled("(i8[::1], u4[::1], i8)")
def heap_starts(starts: Array, heads: Array, sources: int) -> Array:
    """Return where each node's heap starts, and where the last one ends, if each has room for all its node's arcs."""
    firsts = np.zeros(len(starts), np.int64)
    for head in heads:
        firsts[head + 1] += 1
    for node in range(sources, len(starts) - 1):
        firsts[node + 1] += firsts[node] + starts[node + 1] - starts[node]
    return firsts


@compiled("(i8[::1], u4[::1], i4[::1], i8, i8[::1], i8, i4[::1], i8[::1])")
def drop_margins(
    starts: Array,
    heads: Array,
    capacities: Array,
    sources: int,
    costs: Array,
    scale: int,
    flow: Array,
    potentials: Array,
) -> None:
    """Take back the epsilons by which the nodes that are no sources stand above their arcs with room.

    An item that has seats left then costs nothing again, and the next auction need not try to sell it out.
    """
    for node in range(len(potentials) - 1, sources - 1, -1):
        for arc in span(starts, node):
            if flow[arc] < capacities[arc]:
                potentials[node] = min(potentials[node], costs[arc] * scale + potentials[heads[arc]])


@njit
def _open(network: tuple[Any, ...], state: tuple[Array, ...], epsilon: int) -> None:
    """Fill or empty the arcs that are more than epsilon from tight, count the excess, and build the heaps."""
    starts, heads, capacities, sources, costs, scale = network
    flow, potentials, excess, heaps, firsts, sizes = state
    for node in range(len(excess)):
        if node < sources:
            best = _FAR
            worst = -_HIGHEST
            for arc in span(starts, node):
                key = costs[arc] * scale + potentials[heads[arc]]
                barrier = _FAR if flow[arc] == capacities[arc] else -_FAR
                best = min(best, max(key, barrier))
                worst = max(worst, key)
            if worst > -_HIGHEST:
                potentials[node] = min(best, worst) + epsilon
        else:
            for arc in span(starts, node):
                if costs[arc] * scale + potentials[heads[arc]] + epsilon < potentials[node]:
                    flow[arc] = capacities[arc]
        for arc in span(starts, node):
            if not flow[arc]:
                continue
            head = heads[arc]
            key = potentials[node] - costs[arc] * scale
            if key + epsilon < potentials[head]:
                flow[arc] = 0
                continue
            excess[node] -= flow[arc]
            excess[head] += flow[arc]
            add(heaps, firsts[head], sizes[head], key, ~np.int64(arc), node)
            sizes[head] += 1
    for node in range(sources, len(excess)):
        for arc in span(starts, node):
            if flow[arc] < capacities[arc]:
                key = costs[arc] * scale + potentials[heads[arc]]
                add(heaps, firsts[node], sizes[node], key, arc, heads[arc])
                sizes[node] += 1


@njit
def _discharge(network: tuple[Any, ...], state: tuple[Array, ...], epsilon: int, budget: int) -> bool:
    """Move all the excess, and return false if so many steps do not suffice.

    Sources take turns. Any other node goes at once, so that a bidder sees the latest prices.
    """
    starts, heads, capacities, sources, costs, scale = network
    flow, potentials, excess, heaps, firsts, sizes = state

    def bid_from(node: Whole) -> tuple[Whole, Whole]:
        """Send a source's excess along its best arc. Return the node that gets it, and the amount."""
        best = second = _FAR
        chosen = np.int64(0)
        for arc in span(starts, node):
            key = costs[arc] * scale + potentials[heads[arc]]
            key = max(key, _FAR if flow[arc] == capacities[arc] else -_FAR)
            second = min(second, max(best, key))
            if key < best:
                chosen = np.int64(arc)
            best = min(best, key)
        if best >= _HIGHEST:
            return node, -1
        head = heads[chosen]
        room = capacities[chosen] - flow[chosen]
        amount = min(excess[node], room)
        if amount == room and second < _FAR:
            level = second
        else:
            level = best
        potentials[node] = level + epsilon
        if not flow[chosen]:
            add(heaps, firsts[head], sizes[head], potentials[node] - costs[chosen] * scale, ~chosen, node)
            sizes[head] += 1
        flow[chosen] += amount
        return head, amount

    def pass_on(node: Whole) -> tuple[Whole, Whole]:
        """Send another node's excess along the arc on top of its heap, or else mend that arc's key."""
        first = firsts[node]
        top = heaps[first]
        if not sizes[node] or top["key"] >= _HIGHEST:
            return node, -1
        entry = np.int64(top["arc"])
        other = top["node"]
        sign = -1 if entry < 0 else 1
        arc = np.uint64(max(entry, ~entry))
        cost = sign * costs[arc] * scale
        key = cost + potentials[other]
        if key >= potentials[node]:
            if key > top["key"]:
                replace_top(heaps, first, sizes[node], key, entry, other)
                return other, 0
            potentials[node] = key + epsilon
        room = flow[arc] if entry < 0 else capacities[arc] - flow[arc]
        amount = min(excess[node], room)
        flow[arc] += sign * amount
        if amount == room:
            remove_top(heaps, first, sizes[node])
            sizes[node] -= 1
            potentials[node] = max(potentials[node], top["key"])
        if other >= sources and room == capacities[arc]:
            add(heaps, firsts[other], sizes[other], potentials[node] - cost, ~entry, node)
            sizes[other] += 1
        return other, amount

    # The nodes with an excess wait in a ring. Sources join it at the end, and the others at the front.
    mask = 1
    while mask < len(excess):
        mask = 2 * mask + 1
    waiting = np.empty(mask + 1, np.uint32)
    front = end = 0
    for index in range(len(excess)):
        if excess[index] > 0 and index < sources:
            waiting[end] = index
            end += 1
        elif excess[index] > 0:
            front -= 1
            waiting[front & mask] = index
    while front < end:
        node = waiting[front & mask]
        front += 1
        while excess[node] > 0:
            if node < sources:
                other, amount = bid_from(node)
            else:
                other, amount = pass_on(node)
            budget -= 1
            if amount < 0:
                return False
            excess[node] -= amount
            excess[other] += amount
            if 0 < excess[other] <= amount and other < sources:
                waiting[end & mask] = other
                end += 1
            elif 0 < excess[other] <= amount:
                front -= 1
                waiting[front & mask] = other
        if budget < 0:
            break
    return front == end


@compiled("(i8[::1], u4[::1], i4[::1], i8, i8[::1], i8, i4[::1], i8[::1], i4[::1], u1[::1], i8[::1], i8, i8)")
def bid(
    starts: Array,
    heads: Array,
    capacities: Array,
    sources: int,
    costs: Array,
    scale: int,
    flow: Array,
    potentials: Array,
    excess: Array,
    workspace: Array,
    firsts: Array,
    epsilon: int,
    budget: int,
) -> bool:
    """Move any `flow` and `potentials`, in place, to a flow with no excess and no reduced cost below minus `epsilon`.

    The costs count `scale` times. `excess` holds the supplies at first, and what is left at the end. The `workspace`
    has the bytes of the heaps, which start at `firsts`. Return false if the `budget` of steps does not suffice.
    """
    network = starts, heads, capacities, sources, costs, scale
    state = flow, potentials, excess, workspace.view(ENTRY), firsts, np.zeros(len(excess), np.int32)
    _open(network, state, epsilon)
    return _discharge(network, state, epsilon, budget)
