"""The one place where a market's limits become a network.

Each user is a source of as much flow as the user demands. A unit goes to an item, at minus the pair's value, or to the
node `idle` if the user goes without. All of it ends at the `root`:

    user -> item    at most 1
    user -> idle    at most the demand, less what the user must get
    item -> root    between the item's minimum and its capacity
    idle -> root    at most the total demand, less the pairs that must be allocated in all

A lower bound is taken off the arc's capacity, and moved between the supplies of its ends. An item's price is the root's
potential less its own.
"""

from typing import Any, NamedTuple

import numpy as np

from ilap_torch.market.exact._kernel import shuffled_rows
from ilap_torch.market.problem import Limits, Subproblem


class Graph(NamedTuple):
    """Arcs by tail, as the kernel takes them. The nodes are the users, who are its `sources`, items, idle and root."""

    starts: np.ndarray
    heads: np.ndarray
    capacities: np.ndarray
    supplies: np.ndarray
    sources: int

    @property
    def tails(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.supplies)), np.diff(self.starts))

    @property
    def longest_path(self) -> int:
        """A bound on the arcs of a path or a cycle: users and items alternate on it."""
        return 2 * min(self.sources, len(self.supplies) - self.sources) + 4


class Network(NamedTuple):
    """A graph, its arcs' `costs`, and a first `flow`, which is `balanced` if it keeps to all the limits.

    `pairs` says which pair each of the users' arcs stands for, and is -1 for an arc to idle.
    """

    graph: Graph
    costs: np.ndarray
    flow: np.ndarray
    balanced: bool
    pairs: np.ndarray


def build_network(problem: Subproblem, limits: Limits, generator: np.random.Generator) -> Network | None:
    """The users are in a random order, and so is each one's arcs, or ties would pile up on the first item.

    Returns None if the limits plainly cannot hold.
    """
    starts, items, values, held, demands, sold = problem
    users, count = len(demands), len(sold)
    idle, root = users + count, users + count + 1
    order = generator.permutation(users)
    pairs = shuffled_rows(starts, order, generator.integers(2**63))
    ends, taken = (np.diff(starts)[order] + 1).cumsum(), np.flatnonzero(held)
    demands = demands[order]
    unmet = demands - np.diff(np.searchsorted(taken, starts))[order]
    loads = sold + np.bincount(items[taken], minlength=count)
    required = max(limits.total - sold.sum(), 0)
    if required > demands.sum():
        return None
    # One spare seat keeps an item that cannot sell out from looking sold out, and the sums small.
    room = np.minimum(limits.capacities - limits.minimums, sold + np.bincount(items, minlength=count) + 1)
    outflow = np.append(loads - limits.minimums, unmet.sum())
    outlets = np.append(room, demands.sum() - required if required else demands.sum() + 1)

    def arcs(dtype: type, of_pairs: Any, to_idle: Any, to_root: Any) -> np.ndarray:
        column: np.ndarray = np.empty(len(pairs) + count + 1, dtype)
        column[: len(pairs)] = of_pairs.take(pairs) if np.ndim(of_pairs) else of_pairs
        column[ends - 1], column[len(pairs) :] = to_idle, to_root
        return column

    supplies = np.concatenate([demands, sold - limits.minimums, [0, 0]], dtype=np.int32)
    supplies[root] = -supplies.sum()
    graph = Graph(
        np.concatenate([[0], ends, len(pairs) + 1 + np.arange(count + 1), [len(pairs) + count + 1]]),
        arcs(np.uint32, users + items, idle, root),
        arcs(np.int32, 1, unmet if limits.committed else demands, outlets),
        supplies,
        users,
    )
    flow = arcs(np.int32, held, unmet, outflow.clip(0, outlets))
    return Network(graph, arcs(np.float64, -values, 0, 0), flow, (flow[len(pairs) :] == outflow).all(), pairs)
