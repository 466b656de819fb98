"""Choose among a network's best flows: for the previous pairs, against needless ones, and then for even shares.

The best flows are those that leave every arc which is not tight as it is. So each choice is a cheapest flow in the
arcs that are tight, and leaves fewer of them to the next.
"""

import numpy as np

from ilap_torch.market._allocation import places_in, spans
from ilap_torch.market.back_ends._network import Network
from ilap_torch.market.back_ends._program import Duals
from ilap_torch.market.exact import AUCTION, Optimum, cheapest_flow


def break_ties(network: Network, optimum: Optimum) -> Duals | None:
    """Move the network's flow in place. Return the duals of the choice for the previous pairs, if there was one."""
    program = network.program
    is_needless = None if program.market.fill else program.gains == 0
    has_preferred = program.preferred.any()
    has_needless = is_needless is not None and is_needless.any()
    has_several = program.market.wanted > program.market.active
    if not (has_preferred or has_needless or has_several):
        return None

    face = _Face(network, optimum)
    duals = None
    if has_preferred:
        preferring = face.prefer(-1.0 * program.preferred)
        duals = preferring and network.duals(preferring.potentials, preferring.unit)
    if has_needless:
        face.prefer(1.0 * np.asarray(is_needless))
    if has_several:
        face.share_evenly()
    return duals


class _Face:
    """These are the arcs of a network that its best flows may still differ in."""

    def __init__(self, network: Network, optimum: Optimum) -> None:
        self._network = network
        self._optimum = optimum
        self._arcs: np.ndarray | None = None

    def prefer(self, costs: np.ndarray) -> Optimum | None:
        """Take the flow that is cheapest at these costs of the pairs [K]. Return None if all are alike."""
        network = self._network
        arcs = self._tight()
        costs = np.append(costs, 0)[network.pairs[arcs]]
        if not costs.any():
            return None
        flow = network.flow[arcs]
        graph = network.graph.part(arcs, network.graph.capacities[arcs], flow)
        optimum = cheapest_flow(graph, costs, flow, AUCTION, balanced=True)
        assert optimum is not None
        network.flow[arcs] = flow
        self._arcs = arcs[optimum.reduced_costs(graph) == 0]
        return optimum

    def share_evenly(self) -> None:
        """Take the flow of as many pairs that is cheapest if each further item of a user's costs one more.

        A user's own arc carries what the user lacks. It is split into arcs of one unit, each for one of those items.
        """
        network = self._network
        program = network.program
        graph = network.graph
        users = np.flatnonzero(network.nodes[: len(program.demands)] >= 0)
        users = users[network.nodes[users].argsort()]
        nodes = network.nodes[users]
        own = graph.starts[nodes + 1] - 1
        most = program.owned[users] + network.trees.high[users]
        potentials = self._optimum.last_potentials
        is_indifferent = self._optimum.last_costs[own] + potentials[graph.heads[own]] == potentials[nodes]
        loads = (most - network.flow[own])[is_indifferent]
        if not len(loads) or np.ptp(loads) <= 1:
            return

        # The number of pairs stays as it is, so the last arc is left out, and the costs may be centred on zero.
        arcs = self._tight()
        arcs = arcs[: np.searchsorted(arcs, len(network.flow) - 1)]
        positions = places_in(arcs, own)
        is_split = (positions >= 0) & (graph.capacities[own] > 0)
        own = own[is_split]
        most = most[is_split]
        positions = positions[is_split]
        copies = np.ones(len(arcs), np.int64)
        copies[positions] = graph.capacities[own]
        pieces = arcs.repeat(copies)
        capacities = graph.capacities[pieces]
        flow = network.flow[pieces]
        costs = np.zeros(len(pieces))
        firsts = copies.cumsum()[positions] - copies[positions]
        owners, places = spans(firsts, firsts + graph.capacities[own])
        steps = places - firsts[owners]
        capacities[places] = 1
        flow[places] = steps < flow[places]
        costs[places] = steps + np.ceil(loads.mean()) - most[owners]
        cheapest_flow(graph.part(pieces, capacities, flow), costs, flow, AUCTION, balanced=True)
        network.flow[pieces] = flow
        network.flow[own] = np.bincount(owners, flow[places], len(own))

    def _tight(self) -> np.ndarray:
        if self._arcs is None:
            self._arcs = np.flatnonzero(self._optimum.reduced_costs(self._network.graph) == 0)
        return self._arcs
