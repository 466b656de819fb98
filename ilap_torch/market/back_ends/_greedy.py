"""An integer search gets first allocations from here, so that it has a good answer even if it runs out of time."""

import numpy as np
from scipy.sparse import csc_array, csr_array

from ilap_torch.core.compiling import compiled
from ilap_torch.market._allocation import Allocation
from ilap_torch.market._arrays import Array
from ilap_torch.market.rules import Inequalities


class Bundles:
    """These are the sets of pairs that can only be taken together, since some rows hold their differences at zero.

    Attributes:
        of_pairs: each pair's [K] bundle.
        sizes: each bundle's [B] number of pairs.
        is_usable: which bundles [B] have all the pairs that those rows ask for.
    """

    def __init__(self, rows: Inequalities) -> None:
        from scipy.sparse.csgraph import connected_components

        self._rows = rows
        matrix = csr_array(rows.matrix[:, : rows.size])
        is_zero = (rows.low == 0) & (rows.high == 0)
        links = matrix[is_zero & (np.diff(matrix.indptr) == 2) & (matrix.sum(1) == 0)].indices.reshape(-1, 2)
        graph = csr_array((np.ones(len(links)), tuple(links.T)), (rows.size, rows.size))
        count, self.of_pairs = connected_components(graph, directed=False)
        self.sizes = np.bincount(self.of_pairs, minlength=count)
        members = csr_array((np.ones(rows.size), self.of_pairs, np.arange(rows.size + 1)), (rows.size, count))
        self._changes = csc_array(matrix @ members)
        self.is_usable = is_zero @ abs(self._changes) == 0

    def means(self, numbers: np.ndarray) -> np.ndarray:
        """Return each bundle's [B] mean of these numbers of the pairs [K]."""
        return np.bincount(self.of_pairs, numbers, len(self.sizes)) / self.sizes

    def taken_in(self, order: np.ndarray, is_gainful: np.ndarray) -> Allocation:
        """Take bundles in this order wherever they fit: first those that meet a lower bound, then the gainful ones.

        The result keeps every upper bound, but may fall short of a lower one.
        """
        rows = self._rows
        changes = self._changes
        of_switches = rows.matrix[:, rows.size :]
        columns = changes.indptr.astype(np.int64), changes.indices.astype(np.int64), changes.data
        # A switch that is on may ask for more pairs than come. It is then turned off, and the pairs are taken again.
        is_on = np.ones(of_switches.shape[1], bool)
        while True:
            counts = of_switches @ is_on.astype(np.float64)
            taken = _take(order, is_gainful, *columns, counts, rows.low, rows.high)
            is_short = (counts < rows.low) @ abs(of_switches) > 0
            if not (is_on & is_short).any():
                return Allocation(*(each[taken[self.of_pairs]] for each in rows.pairs))
            is_on &= ~is_short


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
                row = rows[entry]
                change = changes[entry]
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
