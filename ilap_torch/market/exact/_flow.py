"""`solver=flow`: the schedule of scales and windows on which the kernel runs."""

import numpy as np

from ilap_torch.market.exact._kernel import refine
from ilap_torch.market.exact._network import Graph
from ilap_torch.market.exact._prices import certify

# Bits of the costs that each scale adds. Few values, such as ranks, then take one scale.
_BITS = 4
# Windows, in units of the present scale.
_NARROWEST, _WIDEST = 2, 256
# A window may grow while it holds less than one arc in so many, since looking at all of them then costs more.
_SPARSE = 8


def min_cost_flow(graph: Graph, costs: np.ndarray, flow: np.ndarray, potentials: np.ndarray) -> bool:
    """Move any `flow` and `potentials`, in place, to a cheapest flow and its duals. False if there is no flow."""
    largest = int(max(costs.max(), -costs.min()))
    coarsest = max(largest.bit_length() - _BITS, 0)
    shift = coarsest and min(max(_spread(graph, costs, potentials).bit_length() - _BITS, 0), coarsest)
    window, feasible, balanced = _NARROWEST, False, False
    workspace = np.empty((len(costs) + 1, 3), np.int32)
    while True:
        near, before, after = refine(*graph[:5], costs, flow, potentials, shift, window, workspace)
        sparse, stalled = _SPARSE * near < len(costs), before == after
        if not after:
            # After the first scale, the flow is often a cheapest one long before the last.
            if not shift or (balanced and certify(graph, costs, flow, potentials)):
                return True
            shift, window = max(shift - _BITS, 0), min(window << _BITS, _WIDEST) if sparse else _NARROWEST
            feasible = balanced = True
        elif not largest:
            return False
        elif window >= 2 << _BITS and shift < coarsest and not balanced:
            # The potentials are further out than they seemed.
            shift, window = min(shift + _BITS, coarsest), window >> 2
        elif sparse or stalled:
            window = min(4 * window, _WIDEST)
        if after and stalled and shift == coarsest and not feasible:
            # The deficits may be far, or out of reach. Without costs nothing is far.
            if not min_cost_flow(graph, np.zeros_like(costs), flow.copy(), np.zeros_like(potentials)):
                return False
            feasible = True


def _spread(graph: Graph, costs: np.ndarray, potentials: np.ndarray) -> int:
    """How far the typical arc of the first few sources is from tight, which is a guess at the potentials' error."""
    starts = graph.starts[: min(graph.sources, 32) + 1]
    if len(starts) == 1:
        return 0
    keys = costs[: starts[-1]] - potentials[graph.heads[: starts[-1]]]
    return int(np.sort(keys - np.minimum.reduceat(keys, starts[:-1]).repeat(np.diff(starts)))[starts[-1] // 2])
