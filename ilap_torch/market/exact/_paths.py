"""This module holds the compiled shortest paths in a residual graph, whose lengths are its reduced costs."""

from typing import Any

import numpy as np
from numba import njit

from ilap_torch.core.compiling import compiled
from ilap_torch.core.heaps import ENTRY, add, remove_top, span

Array = np.ndarray
# NumPy's and Python's whole numbers mix freely here.
Whole = Any

# This is beyond every cost, potential and distance.
FAR = 2**62


@compiled("(i8[::1], u4[::1], i4[::1], i8, i8[::1], i4[::1], i8[::1])")
def fit_sources(
    starts: Array, heads: Array, capacities: Array, sources: int, costs: Array, flow: Array, potentials: Array
) -> Array:
    """Give each source the least potential that its flow allows, so that the dearest arc that it uses is tight.

    Return how far each could then rise before it would rather use another arc, which is negative if it would now.
    """
    margins = np.empty(sources, np.int64)
    for node in range(sources):
        used = -FAR
        unused = FAR
        for arc in span(starts, node):
            key = costs[arc] + potentials[heads[arc]]
            used = max(used, min(key, FAR if flow[arc] else -FAR))
            barrier = FAR if flow[arc] == capacities[arc] else -FAR
            unused = min(unused, max(key, barrier))
        if used > -FAR or unused < FAR:
            potentials[node] = used if used > -FAR else unused
        margins[node] = unused - potentials[node]
    return margins


@njit
def _arcs_by_head(starts: Array, heads: Array, capacities: Array, flow: Array, with_room: bool) -> tuple[Array, Array]:
    """List the arcs that have flow, or else those `with_room`. Return where each head's start, and arcs and tails."""
    count = 0
    for arc in range(len(heads)):
        count += flow[arc] != capacities[arc] * with_room
    found = np.empty((count + 1, 2), np.uint32)
    place = np.uint64(0)
    for tail in range(len(starts) - 1):
        for arc in span(starts, tail):
            # Each is written and then kept by the count, since a branch here could not be predicted.
            found[place, 0] = arc
            found[place, 1] = tail
            place += np.uint64(flow[arc] != capacities[arc] * with_room)
    firsts = np.zeros(len(starts) + 1, np.uint32)
    for k in range(count):
        firsts[heads[found[k, 0]] + 2] += 1
    for node in range(len(starts)):
        firsts[node + 1] += firsts[node]
    entries = np.empty_like(found)
    for k in range(count):
        following = heads[found[k, 0]] + 1
        entries[firsts[following], 0] = found[k, 0]
        entries[firsts[following], 1] = found[k, 1]
        firsts[following] += 1
    return firsts, entries


@njit(inline="always")
def _descends_from_a_cycle(parents: Array, node: Whole, steps: int) -> bool:
    """Look so many steps up from the node, by Brent's method."""
    mark = ancestor = np.int64(node)
    for step in range(1, steps + 1):
        ancestor = parents[ancestor]
        if ancestor < 0 or ancestor == mark:
            return ancestor == mark
        if step & (step - 1) == 0:
            mark = ancestor
    return False


@compiled("(i8[::1], u4[::1], i4[::1], i8[::1], i4[::1], i8[::1], i8[::1], i8[::1], b1, i8, i8, i8)")
def shortest_paths(
    starts: Array,
    heads: Array,
    capacities: Array,
    costs: Array,
    flow: Array,
    potentials: Array,
    distances: Array,
    bars: Array,
    backward: bool,
    scale: int,
    slack: int,
    budget: int,
) -> bool:
    """Lower the `distances` in place until no residual arc shortens one, from each node that is nearer than its bar.

    The arcs are followed forward or `backward`. Their costs count `scale` times, and each is longer by the `slack`.
    A node that is no further than the present level waits in a queue, and any other in a heap. So this is Dijkstra's
    method where no length is negative, and Bellman and Ford's where no distance is positive.

    Return false at a negative cycle, which shows as a cycle among the parents, or after a `budget` of visits.
    """
    count = len(distances)
    firsts, entries = _arcs_by_head(starts, heads, capacities, flow, backward)
    sign = -1 if backward else 1
    parents = np.full(count, -1, np.int32)
    # The nodes whose distances have changed are gathered first, and then put in the queue or the heap.
    changed = np.empty(count + len(heads), np.uint32)
    changed[:count] = np.arange(count)
    changes = count
    is_queued = np.zeros(count, np.bool_)
    mask = 1
    while mask < count:
        mask = 2 * mask + 1
    ring = np.empty(mask + 1, np.uint32)
    heap = np.empty(count + 2 * len(heads), ENTRY)
    front = end = size = level = 0
    next_look = 64

    for _ in range(budget):
        for node in changed[:changes]:
            if distances[node] >= bars[node] or is_queued[node]:
                continue
            if distances[node] > level:
                add(heap, 0, size, distances[node], 0, node)
                size += 1
            else:
                is_queued[node] = True
                ring[end & mask] = node
                end += 1

        if front < end:
            node = ring[front & mask]
            front += 1
            is_queued[node] = False
        else:
            while size and heap[0]["key"] > distances[heap[0]["node"]]:
                remove_top(heap, 0, size)
                size -= 1
            if not size:
                return True
            level = heap[0]["key"]
            node = heap[0]["node"]
            remove_top(heap, 0, size)
            size -= 1
        if front == next_look:
            if _descends_from_a_cycle(parents, node, front):
                return False
            next_look += next_look // 8

        changes = 0
        base = distances[node] + slack - sign * potentials[node]
        for arc in span(starts, node):
            head = heads[arc]
            distance = base + sign * (costs[arc] * scale + potentials[head])
            if (distance < distances[head]) & (flow[arc] != capacities[arc] * (not backward)):
                distances[head] = distance
                parents[head] = node
                changed[changes] = head
                changes += 1
        for place in span(firsts, node):
            tail = entries[place, 1]
            distance = base + sign * (potentials[tail] - costs[entries[place, 0]] * scale)
            if distance < distances[tail]:
                distances[tail] = distance
                parents[tail] = node
                changed[changes] = tail
                changes += 1
    return False
