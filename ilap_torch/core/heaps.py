"""This module holds binary heaps for compiled functions. Many share one array, and each has its least key on top.

Indices are unsigned, which spares the test for a negative one.
"""

from typing import Any

import numpy as np
from numba import njit

Array = np.ndarray
# NumPy's and Python's whole numbers mix freely here.
Whole = Any

# Beside its key, an entry holds an arc and a node of a graph.
ENTRY = np.dtype([("key", np.int64), ("arc", np.int32), ("node", np.uint32)], align=True)


@njit(inline="always")
def _write(heaps: Array, place: Whole, key: Whole, arc: Whole, node: Whole) -> None:
    entry = heaps[np.uint64(place)]
    entry["key"] = key
    entry["arc"] = arc
    entry["node"] = node


@njit(inline="always")
def add(heaps: Array, first: Whole, size: Whole, key: Whole, arc: Whole, node: Whole) -> None:
    """Add an entry to the heap of this size that starts at `first`."""
    place = np.int64(size)
    while place > 0:
        parent = (place - 1) >> 1
        if heaps[np.uint64(first + parent)]["key"] <= key:
            break
        heaps[np.uint64(first + place)] = heaps[np.uint64(first + parent)]
        place = parent
    _write(heaps, first + place, key, arc, node)


@njit(inline="always")
def replace_top(heaps: Array, first: Whole, size: Whole, key: Whole, arc: Whole, node: Whole) -> None:
    """Put an entry in the place of the least one, in the heap of this size that starts at `first`."""
    place = 0
    while 2 * place + 1 < size:
        left = 2 * place + 1
        right = min(left + 1, size - 1)
        child = left + (heaps[np.uint64(first + right)]["key"] < heaps[np.uint64(first + left)]["key"])
        if heaps[np.uint64(first + child)]["key"] >= key:
            break
        heaps[np.uint64(first + place)] = heaps[np.uint64(first + child)]
        place = child
    _write(heaps, first + place, key, arc, node)


@njit(inline="always")
def remove_top(heaps: Array, first: Whole, size: Whole) -> None:
    """Remove the least entry of the heap of this size that starts at `first`."""
    last = heaps[np.uint64(first + size - 1)]
    replace_top(heaps, first, size - 1, last["key"], last["arc"], last["node"])


@njit(inline="always")
def span(starts: Array, node: Whole) -> range:
    """Return the places from this node's start up to the next."""
    return range(np.uint64(starts[node]), np.uint64(starts[node + 1]))
