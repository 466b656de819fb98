"""Minimum-cost flow by the primal-dual method, on SciPy's graph routines."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra, maximum_flow

# While more than this many nodes have flow to spare, a maximum flow is quicker than walking each path.
_FEW_SURPLUSES = 400
# Costs are rounded after this many searches, unless few units of flow are left to move.
_PATIENCE = 12
_FEW_UNITS = 40
_REFINEMENT = 8.0


class Network:
    """Arcs with costs and limits, a flow on them, and node potentials that price that flow.

    Costs and potentials are whole numbers held in floats, so that ties are exact. `flow` is a first guess,
    and `supplies` says how much enters at each node. No two arcs may join the same two nodes.
    """

    def __init__(
        self,
        ends: tuple[np.ndarray, np.ndarray],
        costs: np.ndarray,
        limits: np.ndarray,
        flow: np.ndarray,
        supplies: np.ndarray,
        potentials: np.ndarray,
    ) -> None:
        tails, heads = ends
        nodes, arcs = len(potentials), len(tails)
        reduced = costs + potentials[tails] - potentials[heads]
        flow = np.where(reduced < 0, limits, np.where(reduced > 0, 0, flow))
        self.potentials = potentials.copy()
        self._excess = supplies + (np.bincount(heads, flow, nodes) - np.bincount(tails, flow, nodes)).astype(np.int64)

        # The residual graph holds every arc and its reverse, in CSR order.
        starts, stops = np.concatenate([tails, heads]), np.concatenate([heads, tails])
        keys = starts * nodes + stops
        order = np.argsort(keys)
        place = np.empty_like(order)
        place[order] = np.arange(2 * arcs)
        self._keys, self._backward, self._reverse = keys[order], place[arcs:], np.roll(place, arcs)[order]
        self._starts, self._stops = starts[order], stops[order]
        self._reduced = np.concatenate([reduced, -reduced])[order]
        self._rounding: np.ndarray | float = 0.0
        self._room = np.concatenate([limits - flow, flow])[order]
        pointers = np.searchsorted(self._starts, np.arange(nodes + 1)).astype(np.int32)
        self._graph = csr_array((self._reduced, self._stops.astype(np.int32), pointers), shape=(nodes, nodes))

    @property
    def flow(self) -> np.ndarray:
        return self._room[self._backward]

    def balance(self) -> None:
        """Move the flow to a cheapest one that meets the supplies. There must be one.

        A search moves little flow if all paths differ in cost. So when it takes many, the costs are rounded to a
        coarse grain, which makes paths tie, and then to finer ones.
        """
        grain, ratio = 1.0, _REFINEMENT
        while (step := self._settle(grain, _PATIENCE)[1]) is not None:
            grain = _REFINEMENT * max(grain, 2.0 ** np.ceil(np.log2(step + 1)))
            self._round_costs(grain)
        while grain > 1:
            grain = max(grain / ratio, 1)
            self._round_costs(grain)
            searches, _ = self._settle(grain, None)
            ratio = ratio * _REFINEMENT if searches <= _PATIENCE / 2 else _REFINEMENT

    def _settle(self, grain: float, limit: int | None) -> tuple[int, float | None]:
        """Search and push. Returns how often, and if the `limit` stopped it, how far a search typically had to go."""
        # Searching from surpluses and from shortages in turn opens more paths than either alone.
        direction, steps = 1, [0.0]
        while (sources := np.flatnonzero(direction * self._excess > 0)).size:
            if limit and len(steps) > limit and np.abs(self._excess).sum() > _FEW_UNITS:
                return len(steps), float(np.median(steps[limit // 2 :]))
            distances, parents, roots = self._search(sources, direction)
            targets = np.flatnonzero((direction * self._excess < 0) & (roots >= 0))
            farthest = distances[targets].max()
            self._shift(direction * np.minimum(distances, farthest))
            # Where many paths tie, one tree of them carries little.
            if grain > 1 or (len(steps) > 1 and not steps[-1]) or max(len(sources), len(targets)) > _FEW_SURPLUSES:
                self._push_most()
            else:
                self._push_along(parents, roots, targets[np.argsort(distances[targets], kind="stable")], direction)
            direction = -direction
            steps.append(distances[targets].min())
        return len(steps), None

    def _round_costs(self, grain: float) -> None:
        exact = self._reduced + self._rounding
        self._reduced = np.rint(exact / grain) * grain
        self._rounding = exact - self._reduced
        profitable = np.flatnonzero((self._reduced < 0) & (self._room > 0))
        self._push(profitable, self._room[profitable])

    def add_costs(self, arcs: np.ndarray, changes: np.ndarray) -> None:
        """The flow must stay a cheapest one at the present potentials."""
        self._reduced[self._backward[arcs]] -= changes
        self._reduced[self._reverse[self._backward[arcs]]] += changes

    def loosen(self, arcs: np.ndarray, extra: float) -> None:
        """For `stretch` alone: more flow on these arcs costs `extra`, and less is impossible."""
        self._reduced[self._reverse[self._backward[arcs]]] += extra
        self._reduced[self._backward[arcs]] = np.inf

    def stretch(self, root: int, direction: int) -> None:
        """Raise (1) or lower (-1) every potential as far from the root's as this flow allows."""
        distances, _, roots = self._search(np.array([root]), direction)
        self._shift(direction * np.minimum(distances, distances[roots >= 0].max()))

    def _search(self, sources: np.ndarray, direction: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Shortest paths along the arcs with room (1), or against them (-1)."""
        lengths = np.where(self._room > 0, self._reduced, np.inf)
        self._graph.data = lengths if direction > 0 else lengths.take(self._reverse)
        return dijkstra(self._graph, indices=sources, min_only=True, return_predecessors=True)

    def _shift(self, change: np.ndarray) -> None:
        self.potentials += change
        self._reduced += change.take(self._starts) - change.take(self._stops)

    def _push_along(self, parents: np.ndarray, roots: np.ndarray, targets: np.ndarray, direction: int) -> None:
        """Serve each target from the root of its tree, as far as the path has room."""
        nodes = len(parents)
        arcs = np.searchsorted(self._keys, parents.astype(np.int64) * nodes + np.arange(nodes))
        arcs = arcs if direction > 0 else self._reverse[arcs]
        before = self._room[arcs]
        room, excess, parent = before.tolist(), (direction * self._excess).tolist(), parents.tolist()
        for target, root in zip(targets.tolist(), roots[targets].tolist(), strict=True):
            amount, node, path = min(excess[root], -excess[target]), target, []
            while amount and node != root:
                path.append(node)
                amount, node = min(amount, room[node]), parent[node]
            for node in path:
                room[node] -= amount
            excess[root] -= amount
            excess[target] += amount
        pushed = before - np.array(room)
        self._push(arcs[pushed > 0], pushed[pushed > 0])

    def _push_most(self) -> None:
        """Carry as much as the arcs of no reduced cost can."""
        excess, tight = self._excess, np.flatnonzero((self._reduced == 0) & (self._room > 0))
        starts, stops = self._starts[tight], self._stops[tight]
        source, sink = len(excess), len(excess) + 1
        over, under = np.flatnonzero(excess > 0), np.flatnonzero(excess < 0)
        tails = np.concatenate([starts, np.full(len(over), source), under]).astype(np.int32)
        heads = np.concatenate([stops, over, np.full(len(under), sink)]).astype(np.int32)
        limits = np.concatenate([self._room[tight], excess[over], -excess[under]])
        # SciPy adds the two directions' limits in 32 bits.
        network = csr_array((np.minimum(limits, 2**30 - 1).astype(np.int32), (tails, heads)), shape=(sink + 1,) * 2)
        self._push(tight, np.maximum(maximum_flow(network, source, sink).flow[starts, stops], 0))

    def _push(self, arcs: np.ndarray, amounts: np.ndarray) -> None:
        self._room[arcs] -= amounts
        self._room[self._reverse[arcs]] += amounts
        np.add.at(self._excess, self._stops[arcs], amounts)
        np.subtract.at(self._excess, self._starts[arcs], amounts)
