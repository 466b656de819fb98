"""A first allocation for an integer search, so that one which runs out of time still has a good answer."""

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.csgraph import connected_components

from ilap_torch.core.compiling import compiled
from ilap_torch.market._arrays import Array
from ilap_torch.market.problem import Allocation
from ilap_torch.market.rules._rule import Program


def greedy_allocation(program: Program, gains: np.ndarray, generator: np.random.Generator) -> Allocation:
    """Take pairs from the most gainful on, wherever they fit. Those that meet a lower bound go first.

    The result keeps every upper bound, but may fall short of a lower one.
    """
    matrix = program.matrix()
    of_pairs, of_switches = matrix[:, : program.size], matrix[:, program.size :]
    bundles = _bundles(csr_array(of_pairs), program.low, program.high)
    members = csc_array((np.ones(program.size), (np.arange(program.size), bundles)), (program.size, bundles.max() + 1))
    changes = csc_array(of_pairs @ members)
    sizes = members.sum(0)
    mean_gains = gains @ members / sizes
    # Among equals a larger bundle goes first, since it is the harder to fit later.
    order = np.lexsort((generator.random(len(sizes)), -sizes, -mean_gains))
    columns = changes.indptr.astype(np.int64), changes.indices.astype(np.int64), changes.data

    # A switch that is on may ask for more pairs than come. It is then turned off, and the pairs are taken again.
    is_on = np.ones(of_switches.shape[1], bool)
    while True:
        counts = of_switches @ is_on.astype(np.float64)
        taken = _take(order, mean_gains > 0, *columns, counts, program.low, program.high)
        is_short = (counts < program.low) @ abs(of_switches) > 0
        if not (is_on & is_short).any():
            return Allocation(*(each[taken[bundles]] for each in program.pairs))
        is_on &= ~is_short


def _bundles(matrix: csr_array, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Number the sets of pairs that can only be taken together, since rows hold their differences at zero."""
    links = abs(matrix[(low == 0) & (high == 0) & (np.diff(matrix.indptr) == 2) & (matrix.sum(1) == 0)])
    return connected_components(links.T @ links, directed=False)[1]


@compiled("(i8[::1], b1[::1], i8[::1], i8[::1], f8[::1], f8[::1], f8[::1], f8[::1])")
def _take(
    order: Array, gainful: Array, starts: Array, rows: Array, changes: Array, counts: Array, low: Array, high: Array
) -> Array:
    """Go through the columns twice, first for the lower bounds and then for gain. It updates the rows' `counts`."""
    taken = np.zeros(len(order), np.bool_)
    for for_gain in (False, True):
        for column in order:
            fits = not taken[column]
            wanted = for_gain and gainful[column]
            for entry in range(starts[column], starts[column + 1]):
                row, change = rows[entry], changes[entry]
                if change > 0:
                    fits &= counts[row] + change <= high[row]
                    wanted |= counts[row] < low[row]
                elif change < 0:
                    fits &= counts[row] + change >= low[row]
            if fits and wanted:
                taken[column] = True
                for entry in range(starts[column], starts[column + 1]):
                    counts[rows[entry]] += changes[entry]
    return taken
