"""A market's capacities, demands and minimums as a network. `rules._network` builds the one for any nested rows.

Each user is a source of as much flow as the user demands. A unit goes to an item, at minus the pair's value, or to the
node `idle` if the user goes without. All of it ends at the `root`:

    user -> item    at most 1
    user -> idle    at most the demand, less what the user must get
    item -> root    between the item's minimum and its capacity
    idle -> root    at most the total demand, less the pairs that must be allocated in all

A lower bound is taken off the arc's capacity, and moved between the supplies of its ends. An item's price is the root's
potential less its own.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from ilap_torch.core.compiling import compiled
from ilap_torch.market._arrays import Array
from ilap_torch.market.problem import Limits, Subproblem


class Graph(NamedTuple):
    """Arcs by tail, as the kernel takes them. The `sources` come first among the nodes, and the root last.

    No path or cycle has more arcs than the `longest_path`.
    """

    starts: np.ndarray
    heads: np.ndarray
    capacities: np.ndarray
    supplies: np.ndarray
    sources: int
    longest_path: int

    @property
    def tails(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.supplies)), np.diff(self.starts))


class Network(NamedTuple):
    """A graph, its arcs' `costs`, and a first `flow`, which is `balanced` if it keeps to all the limits.

    `pairs` says which pair each of the users' arcs stands for, or -1. Only the `items` that are in play have nodes.
    """

    graph: Graph
    costs: np.ndarray
    flow: np.ndarray
    balanced: bool
    pairs: np.ndarray
    items: np.ndarray


def build_network(problem: Subproblem, limits: Limits, generator: np.random.Generator) -> Network | None:
    """Or None if the total plainly cannot be reached."""
    problem = problem._replace(values=np.require(problem.values, np.float64, ["C", "W"]))
    graph, *rest = _build(*problem, *limits, np.uint64(generator.bit_generator.random_raw()))
    # Users and items alternate on a path.
    longest_path = 2 * min(graph[4], len(graph[3]) - graph[4]) + 4
    return Network(Graph._make([*graph, longest_path]), *rest) if graph[2][-1] >= 0 else None


@njit(inline="always")
def _shuffle_in(numbers: Array, first: int, count: int, number: int, state: Array) -> Array:
    """Add a number to so many from the `first`, in a random place: Fisher-Yates, on Knuth's congruential generator."""
    state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    other = first + (np.int64(state >> np.uint64(33)) * (count + 1) >> 31)
    numbers[first + count], numbers[other] = numbers[other], number
    return state


@compiled("(i8[::1], i8[::1], f8[::1], b1[::1], i8[::1], i8[::1], i8[::1], i8[::1], i8, b1, u8)")
def _build(
    users: Array, items: Array, values: Array, held: Array, demands: Array, sold: Array,
    minimums: Array, capacities: Array, total: int, committed: bool, state: Array,
) -> tuple[Array, ...]:  # fmt: skip
    count, lengths, degrees = len(demands), np.zeros(len(demands), np.int64), sold.copy()
    for k in range(len(users)):
        lengths[users[k]] += 1
        degrees[items[k]] += 1
    nodes, present, idle = np.empty(len(sold), np.uint32), np.empty(len(sold), np.int64), count
    for item in range(len(sold)):
        nodes[item], present[idle - count] = idle, item
        idle += degrees[item] + minimums[item] > 0

    # The users are in a random order, and so is each one's arcs, or ties would pile up on the first item.
    order, firsts, starts = np.empty_like(lengths), np.empty_like(lengths), np.zeros(idle + 3, np.int64)
    for user in range(count):
        state = _shuffle_in(order, 0, user, user, state)
    for node in range(idle + 2):
        starts[node + 1] = starts[node] + (node <= idle)
        if node < count:
            starts[node + 1] += lengths[order[node]]
            firsts[order[node]], lengths[order[node]] = starts[node], 0
    pairs = np.full(starts[count], -1)
    for k, user in enumerate(users):
        state = _shuffle_in(pairs, firsts[user], lengths[user], k, state)
        lengths[user] += 1

    heads, rooms, flow = np.empty(starts[-1], np.uint32), np.empty(starts[-1], np.int32), np.empty(starts[-1], np.int32)
    costs, supplies, loads, wanted, unmet = np.zeros(starts[-1]), np.zeros(idle + 2, np.int32), sold.copy(), 0, 0
    for node in range(count):
        # A user who can have everything is left wanting one more, and an item that cannot sell out has one spare.
        supplies[node] = left = min(demands[order[node]], lengths[order[node]] + 1)
        last = starts[node + 1] - 1
        for arc in range(starts[node], last):
            k = pairs[arc]
            heads[arc], rooms[arc], flow[arc], costs[arc] = nodes[items[k]], 1, held[k], -values[k]
            loads[items[k]], left = loads[items[k]] + held[k], left - held[k]
        heads[last], rooms[last], flow[last] = idle, left if committed else supplies[node], left
        wanted, unmet = wanted + supplies[node], unmet + left
    balanced = True
    for node in range(count, idle + 1):
        if node < idle:
            item = present[node - count]
            supplies[node], outflow = sold[item] - minimums[item], loads[item] - minimums[item]
            room, total = min(capacities[item] - minimums[item], degrees[item] + 1), total - sold[item]
        else:
            room, outflow = wanted - total if total > 0 else wanted + 1, unmet
        heads[starts[node]], rooms[starts[node]], flow[starts[node]] = idle + 1, room, min(max(outflow, 0), room)
        supplies[-1], balanced = supplies[-1] - supplies[node], balanced & (flow[starts[node]] == outflow)
    supplies[-1] -= wanted
    return (starts, heads, rooms, supplies, count), costs, flow, balanced, pairs, present[: idle - count]
