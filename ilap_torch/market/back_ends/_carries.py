"""Rewrite rows of large whole numbers as rows of digits, joined by carries as in long addition.

HiGHS forgives a millionth of a variable, which is a whole unit of a size in the millions. It cannot lose a unit of a
digit. The new rows allow exactly the same allocations, and have the same relaxation.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import block_array, csr_array, eye_array, kron, vstack

# HiGHS's tolerance times a digit stays below one unit, even when hundreds of variables are each a little off.
BASE = 2**10


class Digits(NamedTuple):
    """These rows say that low <= matrix @ (x, carries) <= high.

    The carries [C] are whole numbers of at most these sizes.
    """

    matrix: csr_array
    low: np.ndarray
    high: np.ndarray
    carries: np.ndarray


def in_digits(matrix: csr_array, low: np.ndarray, high: np.ndarray) -> Digits:
    """Return rows with no coefficient beyond `BASE`, for variables x of 0 or 1. All numbers must be whole."""
    is_large = largest_coefficients(matrix) > BASE
    if not is_large.any():
        return Digits(matrix, low, high, np.zeros(0))
    upper = is_large & np.isfinite(high)
    lower = is_large & np.isfinite(low)
    rows = csr_array(vstack([matrix[upper], -matrix[lower]]))
    bounds = np.append(high[upper], -low[lower])

    places = []
    while abs(rows).max() > BASE:
        digits = rows.copy()
        rows.data, digits.data = np.divmod(rows.data, BASE)
        bounds, last = np.divmod(bounds, BASE)
        places.append((digits, last))
    places.append((rows, bounds))

    # Each place passes its carry on to the next, where it counts once.
    count = len(places) - 1
    passing = eye_array(count + 1, count, k=-1) - BASE * eye_array(count + 1, count)
    blocks = [[matrix[~is_large], None], [vstack([each for each, _ in places]), kron(passing, eye_array(len(bounds)))]]
    highs = np.concatenate([high[~is_large], *(each for _, each in places)])
    lows = np.append(low[~is_large], np.full(len(highs) - (~is_large).sum(), -np.inf))
    # A sum of n digits and a carry passes on at most n.
    return Digits(csr_array(block_array(blocks)), lows, highs, np.tile(np.diff(rows.indptr), count))


def largest_coefficients(matrix: csr_array) -> np.ndarray:
    """Return the size of each row's largest coefficient, or 0 if it has none."""
    largest = np.zeros(matrix.shape[0])
    np.maximum.at(largest, np.repeat(np.arange(len(largest)), np.diff(matrix.indptr)), np.abs(matrix.data))
    return largest
