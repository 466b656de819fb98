"""The compiled loops of the exact solver: min-cost flow, and shortest paths.

Definitions. Each arc a = (u, v) has a whole cost c(a), a capacity and a flow. A node's *excess* is its supply, plus
the flow in, less the flow out; a negative one is a *deficit*. Given node *potentials* p, the *reduced cost* of an arc
is c(a) + p(u) - p(v), and the arc is *tight* if that is zero. The *residual graph* has each arc that is not full and,
at the opposite cost, the reverse of each arc that has flow. A flow is a cheapest one if and only if no node has an
excess and, for some potentials, no residual arc has a negative reduced cost.

The primal-dual method (Ford and Fulkerson) keeps the second condition and works toward the first. It lowers the
potentials by the distances to the deficits, which makes the shortest paths tight, and then pushes the excess along
tight arcs. Distances come from Dijkstra's method with Dial's buckets, and pushing is Goldberg and Tarjan's
push-relabel. A node's *label* holds its distance in the high bits, and in the low bits the arcs on its path.

Cost scaling (Roeck; Bland and Jensen) runs this on costs that are rounded to fewer bits, so that many paths tie, and
then on more. One `refine` moves no potential by more than a *window*, so it can leave out every arc that is further
than that from tight.

Arcs are stored by tail: those of node u are `starts[u]` to `starts[u + 1]`. The first `sources` nodes have no arcs in.
A source's best potential follows from its own arcs, so it is computed anew each time, midway between the last arc that
it uses and the next. One whose choice is clear then has no arc in the window.

Papers:
    Ford and Fulkerson, Flows in Networks, 1962.
    Dial, Algorithm 360: shortest-path forest with topological ordering, 1969.
    Roeck, Scaling techniques for minimal cost network flows, 1980.
    Goldberg and Tarjan, A new approach to the maximum-flow problem, 1988.
    Bland and Jensen, On the computational behavior of a polynomial-time network flow algorithm, 1992.
    Cherkassky and Goldberg, Negative-cycle detection algorithms, 1999.

Numba's cache notices a change to this file only, so every helper and constant of these functions must stay in it.
Indices are unsigned, which spares the test for a negative one.
"""

from typing import Any

import numpy as np
from numba import njit

from ilap_torch.core.compiling import compiled

Array = np.ndarray
# NumPy's and Python's whole numbers mix freely here.
Whole = Any

# Beyond every cost and potential.
FAR = 2**62
# The low bits of a label.
_HOPS = 32
# A residual arc: how much more it can carry, and how much its reverse can.
_ARC = np.dtype([("cost", np.int32), ("head", np.uint32), ("room", np.int32), ("back", np.int32)])


@njit(inline="always")
def _threshold(keys: Array, size: Whole, capacities: Array, first: Whole, supply: int) -> int:
    """A cost such that a source's cheaper arcs are full and its dearer ones empty."""
    last = -FAR
    while True:
        # The two least keys above the last, and the room on the arcs with the first.
        least, second, room = FAR, FAR, 0
        for k in range(size):
            key = keys[k] if keys[k] > last else FAR
            room = room * (key >= least) + capacities[first + k] * (key <= least)
            least, second = min(least, key), min(second, max(least, key))
        if least == FAR:
            return last
        if room > supply:
            return least
        if room == supply:
            return least if second == FAR else (least + second) >> 1
        supply, last = supply - room, least


@njit
def _scan(
    starts: Array,
    heads: Array,
    capacities: Array,
    sources: int,
    costs: Array,
    flow: Array,
    potentials: Array,
    excess: Array,
    shift: int,
    window: int,
    near: Array,
) -> Whole:
    """Fill or empty the arcs that are not tight. `near` gets each arc in the window: its number, tail and cost."""
    count, longest = np.uint64(0), 0
    for node in range(len(excess)):
        longest = max(longest, starts[node + 1] - starts[node])
    keys = np.empty(longest, np.int64)
    for node in range(len(excess)):
        first, size = np.uint64(starts[node]), np.uint64(starts[node + 1] - starts[node])
        own, level, out = ((1 << shift) >> 1) + (0 if node < sources else potentials[node]), 0, 0
        for k in range(size):
            keys[k] = (costs[first + k] + own - potentials[heads[first + k]]) >> shift
        if node < sources:
            level = _threshold(keys, size, capacities, first, excess[node])
            potentials[node] = -level << shift
        for k in range(size):
            arc, reduced = first + k, keys[k] - level
            amount = capacities[arc] * (reduced < 0) + flow[arc] * (reduced == 0)
            flow[arc] = amount
            out += amount
            excess[heads[arc]] += amount
            # Written always and kept by the count, since a branch here could not be predicted.
            near[count, 0], near[count, 1], near[count, 2] = arc, node, reduced
            count += np.uint64(abs(reduced) <= window)
        excess[node] -= out
    return np.int64(count)


@njit
def _residual(
    heads: Array, capacities: Array, flow: Array, excess: Array, near: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """The residual graph of the `near` arcs: its nodes, starts, arcs and their reverses, and each near arc's place."""
    numbers = np.zeros(len(excess), np.uint32)
    for k in range(len(near)):
        numbers[np.uint32(near[k, 1])] += 1
        numbers[heads[np.uint32(near[k, 0])]] += 1
    nodes, starts, count = np.empty(len(excess), np.uint32), np.zeros(len(excess) + 1, np.uint32), 0
    for node in range(len(excess)):
        if numbers[node] or excess[node]:
            nodes[count], starts[count + 1], numbers[node] = node, starts[count] + numbers[node], count
            count += 1
    free, places = starts.copy(), np.empty(len(near), np.uint32)
    arcs, reverses = np.empty(2 * len(near), _ARC), np.empty(2 * len(near), np.uint32)
    for k in range(len(near)):
        arc, cost = np.uint32(near[k, 0]), near[k, 2]
        tail, head, room = numbers[np.uint32(near[k, 1])], numbers[heads[arc]], capacities[arc] - flow[arc]
        out, back = free[tail], free[head]
        free[tail] += 1
        free[head] += 1
        arcs[out].cost, arcs[out].head, arcs[out].room, arcs[out].back = cost, head, room, flow[arc]
        arcs[back].cost, arcs[back].head, arcs[back].room, arcs[back].back = -cost, tail, flow[arc], room
        reverses[out], reverses[back], places[k] = back, out, out
    return nodes[:count], starts[: count + 1], arcs, reverses, places


@njit
def _search(starts: Array, arcs: Array, labels: Array, excess: Array, limit: int, active: Array) -> tuple[int, int]:
    """Raise the labels by the distances to the deficits, up to `limit`.

    Lists the `active` nodes, those with an excess that are so near. Returns how many, and the arcs looked at.
    """
    count, waiting, end = len(labels), 0, 0
    found, queue = np.full(count, FAR), np.empty(count, np.uint32)
    # Each bucket is a linked list of entries: a node, and the next entry.
    buckets, entries = np.full(limit + 1, -1), np.empty((len(arcs), 2), np.int32)
    for node in range(count):
        waiting += excess[node] > 0
        if excess[node] < 0:
            found[node], queue[end] = 0, node
            end += 1
    front, size, distance, farthest, reached, work = 0, 0, 0, limit * (waiting > 0), 0, 0
    while reached < waiting and (front < end or distance < limit):
        if front == end:
            distance += 1
            entry = buckets[distance]
            while entry >= 0:
                if found[entries[entry, 0]] >> _HOPS == distance:
                    queue[end] = entries[entry, 0]
                    end += 1
                entry = entries[entry, 1]
            continue
        head = queue[front]
        front += 1
        if excess[head] > 0:
            active[reached], farthest = head, distance
            reached += 1
        base = found[head] + labels[head] + 1
        work += starts[head + 1] - starts[head]
        for place in range(np.uint64(starts[head]), np.uint64(starts[head + 1])):
            tail = arcs[place].head
            label = base - (np.int64(arcs[place].cost) << _HOPS) - labels[tail]
            if (arcs[place].back > 0) & (label >> _HOPS < found[tail] >> _HOPS):
                found[tail], further = label, label >> _HOPS
                if further == distance:
                    queue[end] = tail
                    end += 1
                elif further <= limit:
                    entries[size, 0], entries[size, 1], buckets[further] = tail, buckets[further], size
                    size += 1
    for node in range(count):
        labels[node] += min(found[node], (farthest << _HOPS) + count)
    return reached, work


@njit
def _push(
    starts: Array, arcs: Array, reverses: Array, labels: Array, excess: Array, active: Array, count: int, budget: Whole
) -> None:
    """Push and relabel on the tight arcs, from the last of the `active` nodes back, until the `budget` is spent."""
    # The active nodes are a queue in a ring.
    size, current = len(labels), starts.copy()
    front, end = count - 1, size - 1
    while count and budget > 0:
        node = active[front]
        front, count = (front or size) - 1, count - 1
        place, stop, label, left = np.uint64(current[node]), np.uint64(starts[node + 1]), labels[node], excess[node]
        while left:
            if place == stop:
                least, place = FAR, np.uint64(starts[node])
                for other in range(place, stop):
                    arc = arcs[other]
                    least = min(least, labels[arc.head] + (np.int64(arc.cost) << _HOPS) + FAR * (arc.room == 0))
                budget -= np.int64(stop - place) + 1
                if least >> _HOPS > label >> _HOPS:
                    break
                label = least + 1
            arc = arcs[place]
            if (arc.room > 0) & (labels[arc.head] + (np.int64(arc.cost) << _HOPS) < label):
                amount, reverse = min(left, arc.room), arcs[reverses[place]]
                arc.room, arc.back, left = arc.room - amount, arc.back + amount, left - amount
                reverse.room, reverse.back = arc.back, arc.room
                if -amount < excess[arc.head] <= 0:
                    active[end] = arc.head
                    end, count = (end or size) - 1, count + 1
                excess[arc.head] += amount
                if arc.room:
                    break
            place += np.uint64(1)
        current[node], labels[node], excess[node] = place, label, left


@njit
def _route(starts: Array, arcs: Array, reverses: Array, excess: Array, window: int) -> tuple[Array, bool]:
    """Move all the excess that can be moved within the window.

    Returns how far each potential rises, and whether the graph is left reversed, with the moves and the excess negated.
    """
    labels, active = np.zeros(len(excess), np.int64), np.empty(len(excess), np.uint32)
    low, high, reached, backward = 0, 0, 1, False
    while reached:
        reached, work = _search(starts, arcs, labels, excess, window - (high - low), active)
        _push(starts, arcs, reverses, labels, excess, active, reached, (work + len(labels)) // 2)
        low, high, senders, receivers = FAR, -FAR, 0, 0
        for node in range(len(labels)):
            labels[node] = labels[node] >> _HOPS << _HOPS
            low, high = min(low, labels[node] >> _HOPS), max(high, labels[node] >> _HOPS)
            senders, receivers = senders + (excess[node] > 0), receivers + (excess[node] < 0)
        # A search gives each node with an excess one path, so it is best turned toward the side with more nodes.
        if reached and senders < 2 * receivers:
            low, high, backward = -high, -low, not backward
            for node in range(len(labels)):
                labels[node], excess[node] = -labels[node], -excess[node]
            for arc in arcs:
                arc.cost, arc.room, arc.back = -arc.cost, arc.back, arc.room
    # Most nodes move the whole way, so it is the others that are moved, the other way.
    for node in range(len(labels)):
        labels[node] = high - (labels[node] >> _HOPS)
    return labels, backward


@compiled("(i8[::1], u4[::1], i4[::1], i4[::1], i8, i8[::1], i4[::1], i8[::1], i8, i8, i4[:, ::1])")
def refine(
    starts: Array,
    heads: Array,
    capacities: Array,
    supplies: Array,
    sources: int,
    costs: Array,
    flow: Array,
    potentials: Array,
    shift: int,
    window: int,
    workspace: Array,
) -> tuple[int, int, int]:
    """Improve `flow` and `potentials` in place, on costs rounded to units of 2^shift, within a `window` of so many.

    `workspace` is [arcs + 1, 3]. Returns how many arcs were in the window, and the total excess before and after.
    """
    excess = supplies.copy()
    count = _scan(starts, heads, capacities, sources, costs, flow, potentials, excess, shift, window, workspace)
    before, after = 0, 0
    for amount in excess:
        before += max(amount, 0)
    if not before:
        return count, 0, 0
    near = workspace[:count]
    nodes, firsts, arcs, reverses, places = _residual(heads, capacities, flow, excess, near)
    left = excess[nodes]
    moves, backward = _route(firsts, arcs, reverses, left, window)
    for k in range(count):
        flow[near[k, 0]] = arcs[places[k]].room if backward else arcs[places[k]].back
    for k in range(len(nodes)):
        potentials[nodes[k]] += (-moves[k] if backward else moves[k]) << shift
        after += max(left[k], 0)
    return count, before, after


@njit
def _has_cycle(parents: Array) -> bool:
    visits = np.full(len(parents), -1)
    for first in range(len(parents)):
        node = first
        while node >= 0 and visits[node] < 0:
            visits[node], node = first, parents[node]
        if node >= 0 and visits[node] == first:
            return True
    return False


@compiled("(i8[::1], u4[::1], i4[::1], i8[::1], i4[::1], i8[::1], b1)")
def shortest_paths(
    starts: Array, heads: Array, capacities: Array, costs: Array, flow: Array, distances: Array, backward: bool
) -> bool:
    """Lower the `distances` in place until no residual arc, taken forward or `backward`, shortens one.

    This is Bellman-Ford with a queue. Returns false at a negative cycle, which shows as a cycle among the parents.
    """
    count = len(distances)
    firsts = np.zeros(count + 2, np.uint32)
    for tail in range(count):
        for arc in range(np.uint64(starts[tail]), np.uint64(starts[tail + 1])):
            firsts[tail + 2] += flow[arc] > 0 if backward else flow[arc] < capacities[arc]
            firsts[heads[arc] + 2] += flow[arc] < capacities[arc] if backward else flow[arc] > 0
    for node in range(count):
        firsts[node + 2] += firsts[node + 1]
    targets, lengths, sign = np.empty(firsts[-1], np.uint32), np.empty(firsts[-1], np.int64), 1 - 2 * backward
    for tail in range(count):
        for arc in range(np.uint64(starts[tail]), np.uint64(starts[tail + 1])):
            head = heads[arc]
            if flow[arc] > 0 if backward else flow[arc] < capacities[arc]:
                targets[firsts[tail + 1]], lengths[firsts[tail + 1]] = head, sign * costs[arc]
                firsts[tail + 1] += 1
            if flow[arc] < capacities[arc] if backward else flow[arc] > 0:
                targets[firsts[head + 1]], lengths[firsts[head + 1]] = tail, -sign * costs[arc]
                firsts[head + 1] += 1

    # The queue is a ring, read backward so that the sources come last.
    queue, queued, parents = np.arange(count), np.ones(count, np.bool_), np.full(count, -1)
    front, end, waiting, changes = count - 1, count - 1, count, 0
    while waiting:
        node = queue[front]
        front, waiting, queued[node] = (front or count) - 1, waiting - 1, False
        for place in range(np.uint64(firsts[node]), np.uint64(firsts[node + 1])):
            target = targets[place]
            if distances[node] + lengths[place] < distances[target]:
                distances[target], parents[target] = distances[node] + lengths[place], node
                changes += 1
                if not queued[target]:
                    queue[end], queued[target] = target, True
                    end, waiting = (end or count) - 1, waiting + 1
        if changes > count:
            if _has_cycle(parents):
                return False
            changes = 0
    return True
