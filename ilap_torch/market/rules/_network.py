"""Rows that form a bihierarchy, as a network for the kernel (Budish, Che, Kojima and Milgrom, 2013).

The rows fall into two families, in each of which any two are nested or disjoint. So each family is a tree under the
root, with a node for each row. A pair is an arc from its innermost row on the users' side to that on the items' side.
Each row has an arc to its parent:

    items' side    carries the row's count, less its lower bound
    users' side    carries what the count lacks of its upper bound, which starts as supply in the row's subtree

The leaves on the users' side then have no arcs in, which is what the kernel is quickest on. A row's dual is the
difference of the potentials across its arc.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ilap_torch.core.compiling import compiled
from ilap_torch.market._arrays import Array
from ilap_torch.market.exact import Graph, as_floats, cheapest_flow, extreme_potentials, reach
from ilap_torch.market.rules._rule import Program, Solution


class NoNetwork(NamedTuple):
    """This `row` has coefficients other than 1, or crosses another of its family."""

    row: int


def as_network(program: Program, complete: bool, generator: np.random.Generator) -> "Network | NoNetwork":
    """Unless the pairs are `complete`, a row that they just fill is kept, for the dual that turns others away."""
    for rows, first in zip(program.blocks, program.firsts, strict=False):
        if rows.coefficients is not None and len(rows.rows):
            return NoNetwork(first)
    blocks, size = program.blocks, len(program.low)
    by_user, priced = np.repeat([rows.by_user for rows in blocks], program.lengths), program.in_scope("all users")
    keys = np.concatenate(
        [np.add(b.rows, first, dtype=np.int32) for b, first in zip(blocks, program.firsts, strict=False)]
    )
    starts, members = _grouped(keys, np.concatenate([rows.columns for rows in blocks], dtype=np.int32), size)
    counts = np.diff(starts)
    kept = np.flatnonzero(priced | (program.low > 0) | (program.high < counts + (not complete)))
    # Outer rows first. Of two with the same pairs, the one that is part of a price is the outer.
    kept = kept[np.argsort(-2 * counts[kept] - priced[kept], stable=True)]
    innermost, parents, depths = (
        np.full((2, program.size), -1, np.int32),
        np.full(size, -1),
        np.zeros(size + 1, np.int64),
    )
    if (crossing := _nest(kept, by_user, starts, members, innermost, parents, depths)) >= 0:
        return NoNetwork(crossing)
    return Network(program, kept, by_user[kept], counts[kept], parents[kept], depths[kept], innermost, generator)


@compiled("(i4[::1], i4[::1], i8)")
def _grouped(keys: Array, numbers: Array, size: int) -> tuple[Array, Array]:
    """A counting sort: where each key's numbers start, and the numbers in that order."""
    starts, out = np.zeros(size + 2, np.int64), np.empty_like(numbers)
    for key in keys:
        starts[key + 2] += 1
    for key in range(size):
        starts[key + 2] += starts[key + 1]
    for k, key in enumerate(keys):
        out[starts[key + 1]] = numbers[k]
        starts[key + 1] += 1
    return starts[:-1], out


@compiled("(i8[::1], b1[::1], i8[::1], i4[::1], i4[:, ::1], i8[::1], i8[::1])")
def _nest(
    rows: Array, by_user: Array, starts: Array, members: Array, innermost: Array, parents: Array, depths: Array
) -> int:
    """Put each row, from the largest, inside the one that holds all its pairs. Returns a row that has none, or -1."""
    for row in rows:
        side = 0 if by_user[row] else 1
        for k in range(starts[row], starts[row + 1]):
            if k == starts[row]:
                parents[row] = innermost[side, members[k]]
            elif innermost[side, members[k]] != parents[row]:
                return row
            innermost[side, members[k]] = row
        depths[row] = depths[parents[row]] + 1
    return -1


class Network:
    """Of the program's `kept` rows [n], which have these sides, `counts` of pairs, `parents` and `depths`."""

    def __init__(
        self,
        program: Program,
        kept: np.ndarray,
        by_user: np.ndarray,
        counts: np.ndarray,
        parents: np.ndarray,
        depths: np.ndarray,
        innermost: np.ndarray,
        generator: np.random.Generator,
    ) -> None:
        self._program, self._kept, self._by_user, self._depths = program, kept, by_user, depths
        self._generator, self._innermost, root = generator, innermost, len(kept)
        is_parent = np.zeros(len(program.low) + 1, bool)
        is_parent[parents] = True
        leaves = by_user & ~is_parent[kept]
        # Sources come first, in a random order, or ties would go by the order of a file. Row -1 is the root.
        self._nodes = nodes = np.full(len(is_parent), root, np.int32)
        nodes[np.append(generator.permutation(kept[leaves]), kept[~leaves])] = np.arange(root)
        self._own, self._above, self._sources = nodes[kept], nodes[parents], int(leaves.sum())
        # A bound that cannot bind is moved out of reach, so that it gets no dual.
        self._low = np.where(program.low[kept] > 0, np.minimum(program.low[kept], counts + 1), -1).astype(np.int32)
        self._high = np.minimum(program.high[kept], counts + 1).astype(np.int32)
        supplied = np.where(by_user, self._high, -self._low)
        self._supplies = np.bincount(self._own, supplied, root + 1) - np.bincount(self._above, supplied, root + 1)
        # A path that visits no node twice has at most one climb and one descent between two nodes of the items' side.
        self._longest_path = min((2 * int(depths[by_user].max(initial=0)) + 1) * int((~by_user).sum() + 2), root + 1)

    def solve(
        self, gains: np.ndarray, ties: Sequence[np.ndarray], guess: np.ndarray | None, solver: str
    ) -> Solution | None:
        """The greatest total of `gains` [K], and then of each of the `ties`. None if the rows cannot all hold.

        The search starts from a `guess` of the duals [R]. Those that it finds give the lowest prices.
        """
        graph, arcs = self._graph()
        priced, flow = self._own[self._program.in_scope("all users")[self._kept]], np.zeros(len(arcs), np.int32)

        def settle(costs: np.ndarray, potentials: np.ndarray, earlier: np.ndarray) -> None:
            # The lowest prices leave users the most surplus, so they also turn the fewest unlisted pairs gainful.
            extreme_potentials(graph, costs, flow, potentials, "lowest", priced, earlier[priced])

        start = self._potentials(guess)
        if (optimum := cheapest_flow(graph, self._costs(gains, arcs), flow, start, solver, settle)) is None:
            return None
        duals, tie_duals = as_floats(self._duals(optimum.potentials), optimum.unit), None
        for number, tie in enumerate(ties):
            # One that is met already must still be solved, if a later one could undo it.
            taken = self._taken(flow, arcs)
            if tie.any() and any((taken * each < np.maximum(each, 0)).any() for each in ties[number:]):
                # The best flows are those that leave every arc which is not tight as it is.
                costs = np.sign(optimum.reduced_costs(graph)) * 2.0 * graph.longest_path + self._costs(tie, arcs)
                optimum = cheapest_flow(graph, costs, flow, 0 * start, solver, settle)
                assert optimum is not None
                tie_duals = tie_duals if number else as_floats(self._duals(optimum.potentials), optimum.unit)
        return Solution(self._taken(flow, arcs), duals, tie_duals)

    def shortfalls(self) -> tuple[np.ndarray, np.ndarray]:
        """Two proofs that the rows cannot all hold, as duals [R]: of all their least shortfall, and of one part of it.

        Each lower bound gets a further arc that meets it at a cost. The second proof is a cut around one such arc.
        """
        graph, arcs = self._graph(elastic=True)
        further, flow = arcs >= self._program.size + len(self._kept), np.zeros(len(arcs), np.int32)
        optimum = cheapest_flow(graph, further * 1.0, flow, np.zeros(len(graph.supplies)), "flow")
        assert optimum is not None
        arc = int(np.flatnonzero(further & (flow > 0))[0])
        graph, flow = graph._replace(capacities=graph.capacities * ~further), flow * ~further
        onward, back = reach(graph, flow, graph.tails[arc], False), reach(graph, flow, graph.heads[arc], True)
        cuts = [self._duals(side.astype(np.int64)) for side in (~onward, back)]
        return as_floats(self._duals(optimum.potentials), optimum.unit), min(cuts, key=np.count_nonzero) * 1.0

    def _graph(self, elastic: bool = False) -> tuple[Graph, np.ndarray]:
        """And what each arc stands for: a pair below K, then a row, and then a further arc for a lower bound."""
        own, above, bound = self._own, self._above, np.flatnonzero(elastic & (self._low > 0))
        further = np.where(self._by_user[bound], (own[bound], above[bound]), (above[bound], own[bound]))
        tails = np.concatenate([self._nodes[self._innermost[0]], own, further[0]])
        heads = np.concatenate([self._nodes[self._innermost[1]], above, further[1]]).view(np.uint32)
        capacities = np.concatenate([np.ones(self._program.size, np.int32), self._high - self._low, self._low[bound]])
        arcs = np.arange(len(tails), dtype=np.int32)
        self._generator.shuffle(arcs)
        starts, arcs = _grouped(tails[arcs], arcs, len(self._supplies))
        supplies = self._supplies.astype(np.int32)
        return Graph(starts, heads[arcs], capacities[arcs], supplies, self._sources, self._longest_path), arcs

    def _costs(self, gains: np.ndarray, arcs: np.ndarray) -> np.ndarray:
        return -np.append(gains, np.zeros(len(self._kept)))[arcs]

    def _taken(self, flow: np.ndarray, arcs: np.ndarray) -> np.ndarray:
        taken = np.zeros(len(arcs), bool)
        taken[arcs] = flow > 0
        return taken[: self._program.size]

    def _duals(self, potentials: np.ndarray) -> np.ndarray:
        duals = np.zeros(len(self._program.low), potentials.dtype)
        duals[self._kept] = (potentials[self._own] - potentials[self._above]) * np.where(self._by_user, 1, -1)
        return duals

    def _potentials(self, duals: np.ndarray | None) -> np.ndarray:
        potentials = np.zeros(len(self._supplies))
        for depth in range(1, self._depths.max(initial=0) + 1) if duals is not None else ():
            level = self._depths == depth
            steps = duals[self._kept[level]] * np.where(self._by_user[level], 1, -1)  # type: ignore[index]
            potentials[self._own[level]] = potentials[self._above[level]] + steps
        return potentials
