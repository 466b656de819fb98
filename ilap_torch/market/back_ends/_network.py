"""This module turns a program into a network, with a node for each row that is in play.

A pair is an arc from its innermost row on the users' side to that on the items' side, at minus its gain. Each row has
an arc to its parent, which comes after its pairs' arcs:

    items' side    carries the row's count, minus its lower bound
    users' side    carries what the count lacks of its upper bound, which starts as supply in the row's subtree

So in a plain market each user is a source of as much flow as the user demands, and a unit goes to an item or, if the
user goes without, to the row of all pairs. A row's dual is the difference of the potentials across its arc.
"""

from fractions import Fraction
from typing import Any

import numpy as np
from numba import njit

from ilap_torch.core.compiling import compiled
from ilap_torch.market._arrays import Array
from ilap_torch.market.back_ends._nesting import nested
from ilap_torch.market.back_ends._program import Duals, Goal, Program
from ilap_torch.market.exact import Graph, as_floats
from ilap_torch.market.rules import Rents


class Network:
    """This has a program's `graph`, its arcs' `costs`, and a first `flow`, which is `balanced` if it keeps all bounds.

    Attributes:
        trees: the rows, whose bounds are moved to just out of reach where they cannot bind, so that they get no dual.
        nodes: each row's node, and then the root's. A row that is not in play has -1.
        pairs: the pair that each arc stands for, or -1.
        is_contradictory: whether some row's bounds leave no room between them. The graph is then of no use.
    """

    def __init__(self, program: Program, goal: Goal, generator: np.random.Generator) -> None:
        self.program = program
        self.trees = trees = nested(program, goal)
        seed = generator.bit_generator.random_raw() >> 1
        rows = trees.parents, trees.low, trees.high, trees.by_user
        self.nodes, starts, loads, sources, longest_path = _number(trees.tails, trees.heads, program.held, *rows, seed)

        count = starts[-1]
        self.pairs = np.empty(count, np.int32)
        _deal(trees.tails, self.nodes, starts, seed, self.pairs)
        heads = np.empty(count, np.uint32)
        capacities = np.empty(count, np.int32)
        supplies = np.zeros(len(starts) - 1, np.int32)
        self.costs = np.empty(count)
        self.flow = np.empty(count, np.int32)
        arcs = heads, capacities, self.costs, self.flow
        gains = np.require(goal.gains(program), np.float64, ["C", "W"])
        _add_pairs(self.pairs, trees.heads, gains, program.held, self.nodes, *arcs)
        self.balanced, self.is_contradictory = _add_rows(*rows, loads, self.nodes, starts, supplies, *arcs)
        self.graph = Graph(starts, heads, capacities, supplies, sources, longest_path)

        self.item_rows = slice(len(program.demands), len(program.demands) + len(program.sold))
        # Only a rule that users do not share needs the potentials of sources.
        first_watched = 0 if program.market.has_private_rules else sources
        self.watched = slice(first_watched, None)

    def priced_nodes(self) -> np.ndarray:
        """Return the nodes whose potentials are prices: the items', and those of the rules that all users share."""
        nodes = self.nodes[self.item_rows]
        for rule, (first, keys) in zip(self.program.market.rules, self.trees.further, strict=True):
            if rule.is_shared:
                nodes = np.append(nodes, self.nodes[first : first + len(keys)])
        return nodes[nodes >= 0]

    def potentials_of(self, duals: Duals) -> np.ndarray:
        """Return the watched nodes' potentials as far as prices tell them."""
        potentials = np.zeros(len(self.graph.supplies))
        potentials[self.nodes[self.item_rows]] = duals.prices
        potentials[self.nodes[-2]] = -duals.outside
        potentials[-1] = 0
        return potentials[self.watched]

    def taken(self) -> np.ndarray:
        """Say which pairs [K] the flow allocates."""
        taken = np.zeros(len(self.program.items) + 1, bool)
        taken[self.pairs[self.flow > 0]] = True
        return taken[:-1]

    def row_duals(self, potentials: np.ndarray, rows: slice) -> np.ndarray:
        """Return these rows' duals, from the potentials of the last so many nodes."""
        skipped = len(self.graph.supplies) - len(potentials)
        above = self.nodes[self.trees.parents[rows]]
        own = self.nodes[rows]
        is_present = own >= 0
        duals = np.zeros(len(own), potentials.dtype)
        duals[is_present] = potentials[own[is_present] - skipped] - potentials[above[is_present] - skipped]
        return np.where(self.trees.by_user[rows], -duals, duals)

    def duals(self, potentials: np.ndarray, unit: Fraction) -> Duals:
        """Return the duals, from at least the watched nodes' potentials in whole units."""
        prices = self.row_duals(potentials, self.item_rows)
        rents = []
        supports = True
        for number, rule in enumerate(self.program.market.rules):
            first, keys = self.trees.further[number]
            duals = self.row_duals(potentials, slice(first, first + len(keys)))
            if rule.is_shared:
                by_item = rule.rows_by_item(len(prices))
                np.add.at(prices, by_item.columns, duals[by_item.rows])
            elif len(binding := np.flatnonzero(duals)):
                rents.append((number, Rents(keys[binding], as_floats(duals[binding], unit))))
                supports &= rule.scope == "one user"
        # The row of all pairs has the last node before the root.
        floats = as_floats(np.concatenate((prices, potentials[-1:] - potentials[-2:-1])), unit)
        return Duals(floats[:-1], float(floats[-1]), tuple(rents), None, supports)


@njit(inline="always")
def _below(bound: Any, seed: int, number: int) -> int:
    """Return a random whole number below the bound, as a hash of the seed and another number."""
    bits = (seed + number) & 0x7FFFFFFF
    bits = ((bits ^ bits >> 15) * 0x2C1B3C6D + (seed >> 32)) & 0x7FFFFFFF
    bits = (bits ^ bits >> 13) * 0x297A2D39 & 0x7FFFFFFF
    return bits * bound >> 31


@compiled("(i8[::1], i8[::1], b1[::1], i8[::1], i8[::1], i8[::1], b1[::1], i8)")
def _number(
    tails: Array, heads: Array, held: Array, parents: Array, low: Array, high: Array, by_user: Array, seed: int
) -> tuple[Array, Array, Array, int, int]:
    """Give a node to each row that is in play, and move the bounds that cannot bind to just out of reach.

    Return the nodes, where their arcs start, the rows' counts of held pairs, the sources and the longest path.
    """
    root = len(parents)
    own = np.zeros((root, 2), np.int32)
    for pair in range(len(tails)):
        for end in (np.uint64(tails[pair]), np.uint64(heads[pair])):
            own[end, 0] += 1
            own[end, 1] += held[pair]
    counts = np.zeros(root, np.int64)
    loads = np.zeros(root, np.int64)
    depth = 0
    for row in range(root):
        ancestor = row
        steps = 0
        while ancestor < root:
            counts[ancestor] += own[row, 0]
            loads[ancestor] += own[row, 1]
            ancestor = parents[ancestor]
            steps += 1
        depth = max(depth, (steps - 1) * by_user[row])

    is_present = (counts > 0) | (low > 0) | (high < 0)
    is_present[-1] = True
    is_source = is_present & by_user
    is_source[-1] = False
    for row in range(root):
        if low[row] > 0:
            low[row] = min(low[row], counts[row] + 1)
        else:
            low[row] = -1
        high[row] = min(high[row], counts[row] + 1)
        if is_present[row] and parents[row] < root:
            is_source[parents[row]] = False

    # The sources are in a random order, or ties would go by the order of a file.
    order = np.concatenate((np.flatnonzero(is_source), np.flatnonzero(is_present & ~is_source)))
    sources = int(is_source.sum())
    for place in range(sources):
        other = _below(place + 1, seed, -place)
        order[place], order[other] = order[other], order[place]
    nodes = np.full(root + 1, -1, np.int32)
    starts = np.zeros(len(order) + 2, np.int64)
    for node, row in enumerate(order):
        nodes[row] = node
        starts[node + 1] = starts[node] + own[row, 0] * by_user[row] + 1
    nodes[root] = len(order)
    starts[-1] = starts[-2]
    # Between two nodes of the items' side, a path climbs and descends the users' side at most once.
    longest_path = min(2 * max(depth, 1) * (int((is_present & ~by_user).sum()) + 2) + 1, len(order) + 1)
    return nodes, starts, loads, sources, int(longest_path)


@compiled("(i8[::1], i4[::1], i8[::1], i8, i4[::1])")
def _deal(tails: Array, nodes: Array, starts: Array, seed: int, pairs: Array) -> None:
    """Write each arc's pair. A node's are in a random order, or ties would pile up on the first item."""
    dealt = np.zeros(len(starts), np.int32)
    for end in starts[1:]:
        pairs[end - 1] = -1
    for pair in range(len(tails)):
        node = np.uint64(nodes[np.uint64(tails[pair])])
        count = np.int64(dealt[node])
        other = np.uint64(starts[node] + _below(count + 1, seed, pair))
        pairs[np.uint64(starts[node] + count)] = pairs[other]
        pairs[other] = pair
        dealt[node] = count + 1


@compiled("(i4[::1], i8[::1], f8[::1], b1[::1], i4[::1], u4[::1], i4[::1], f8[::1], i4[::1])")
def _add_pairs(
    pairs: Array,
    rows: Array,
    gains: Array,
    held: Array,
    nodes: Array,
    heads: Array,
    capacities: Array,
    costs: Array,
    flow: Array,
) -> None:
    """Write the pairs' arcs, which lead to these `rows`."""
    for arc in range(len(pairs)):
        if pairs[arc] >= 0:
            pair = np.uint64(pairs[arc])
            heads[arc] = nodes[np.uint64(rows[pair])]
            capacities[arc] = 1
            costs[arc] = -gains[pair]
            flow[arc] = held[pair]


@compiled(
    "(i8[::1], i8[::1], i8[::1], b1[::1], i8[::1], i4[::1], i8[::1], i4[::1], u4[::1], i4[::1], f8[::1], i4[::1])"
)
def _add_rows(
    parents: Array,
    low: Array,
    high: Array,
    by_user: Array,
    loads: Array,
    nodes: Array,
    starts: Array,
    supplies: Array,
    heads: Array,
    capacities: Array,
    costs: Array,
    flow: Array,
) -> tuple[bool, bool]:
    """Write the rows' arcs and supplies. Return whether the flow is balanced, and whether any bounds contradict.

    With no pair held there is no flow, since it would all have to be taken back.
    """
    is_balanced = is_started = loads[-1] > 0
    is_contradictory = False
    for row in range(len(parents)):
        node = nodes[row]
        if node < 0:
            continue
        arc = starts[node + 1] - 1
        supply = high[row] if by_user[row] else -low[row]
        if by_user[row]:
            amount = high[row] - loads[row]
        else:
            amount = loads[row] - low[row]
        heads[arc] = nodes[parents[row]]
        capacities[arc] = high[row] - low[row]
        costs[arc] = 0
        flow[arc] = min(max(amount, 0), capacities[arc]) * is_started
        supplies[node] += supply
        supplies[heads[arc]] -= supply
        is_balanced &= flow[arc] == amount
        is_contradictory |= high[row] < max(low[row], 0)
    return is_balanced, is_contradictory
