"""An integer program is relaxed to a flow of seats, which takes a moment where HiGHS would take minutes.

It keeps the capacities, minimums, demands and sizes, and lets a user's seats be split among items. The other rules
count only through the bundles, whose pairs all gain alike and so mostly go the same way.
"""

from typing import NamedTuple

import numpy as np

from ilap_torch.market.back_ends._greedy import Bundles
from ilap_torch.market.back_ends._program import Program
from ilap_torch.market.exact import AUCTION, Graph, extreme_potentials

# Sizes are rounded to at most so many units, and gains to so many steps. A bundle's ties go by up to a further step.
_UNITS = 64
_STEPS = 2**10


class Relaxed(NamedTuple):
    """This has the share of each pair [K] that is allocated, and the `prices` [M] of a seat."""

    shares: np.ndarray
    prices: np.ndarray


def relaxed(program: Program, gains: np.ndarray, bundles: Bundles, generator: np.random.Generator) -> Relaxed:
    """Solve it for these gains of the bundles [B]. If the minimums cannot be met in it, nothing is allocated."""
    market = program.market
    if market.sizes is None:
        sizes = np.ones(len(program.demands))
    else:
        sizes = market.sizes[program.numbers]
    unit = max(sizes.max(initial=1) / _UNITS, 1)
    widths = np.maximum(np.rint(sizes / unit), 1).astype(np.int64)
    pairs = np.flatnonzero(bundles.is_usable[bundles.of_pairs])
    owners = program.users[pairs]
    own_bundles = bundles.of_pairs[pairs]
    by_seat = gains[own_bundles] / widths[owners]
    step = np.abs(by_seat).max(initial=0) / _STEPS or 1
    costs = -np.rint((by_seat / step + generator.random(len(gains))[own_bundles]) * _STEPS).astype(np.int64)

    users = len(widths)
    items = len(market.capacities)
    root = users + items
    wanted = np.minimum(program.demands, np.bincount(owners, minlength=users)) * widths
    low = np.minimum(market.least // unit, wanted.sum() + 1)
    high = np.minimum(market.capacities // unit, wanted.sum() + 1)
    supplies = np.concatenate([wanted, -low, [low.sum() - wanted.sum()]]).astype(np.int32)
    nodes = Graph(np.zeros(0), np.zeros(0), np.zeros(0), supplies, users, 2 * items + 4)
    tails = np.append(owners, np.arange(root))
    heads = np.append(users + program.items[pairs], np.full(root, root))
    graph, origins = nodes.with_arcs(tails, heads, np.concatenate([widths[owners], wanted + 1, high - low]))
    costs = np.append(costs, np.zeros(root, np.int64))[origins]

    flow = np.zeros(len(origins), np.int32)
    potentials = np.zeros(root + 1, np.int64)
    shares = np.zeros(len(program.users))
    if not AUCTION.solve(graph, costs, flow, potentials):
        return Relaxed(shares, np.zeros(items))
    potentials -= potentials[-1]
    priced = np.arange(users, root)
    extreme_potentials(graph, costs, flow, potentials, "lowest", priced, 0 * priced)
    is_pair = origins < len(pairs)
    shares[pairs[origins[is_pair]]] = flow[is_pair] / graph.capacities[is_pair]
    return Relaxed(shares, potentials[priced] * step / _STEPS / unit)
