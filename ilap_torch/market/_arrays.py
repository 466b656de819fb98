"""What NumPy and torch spell differently. The solver uses NumPy on the host, and torch on any other device."""

import sys
from math import inf
from typing import Any

import numpy as np

from ilap_torch.core.memory import host_memory
from ilap_torch.core.shards import shards

Array = Any


def namespace(array: Array) -> Any:
    return np if isinstance(array, np.ndarray | np.generic) else sys.modules["torch"]


def to_host(array: Array) -> np.ndarray:
    """On a GPU this waits for all queued work, so no loop over blocks does it."""
    return array if namespace(array) is np else array.cpu().numpy()


def beside(like: Array, array: np.ndarray) -> Array:
    """Put an array where `like` is. Floats take its type first, since MPS has no float64."""
    if namespace(like) is np:
        return array.astype(like.dtype, copy=False) if array.dtype.kind == "f" else array
    dtype = like.dtype if array.dtype.kind == "f" else None
    return namespace(like).tensor(array, dtype=dtype, device="cpu").to(like.device)


def full(like: Array, shape: int | tuple[int, int], number: float, dtype: Any = None) -> Array:
    return namespace(like).full(
        (shape,) if isinstance(shape, int) else shape, number, dtype=dtype or like.dtype, device=like.device
    )


def memory(like: Array) -> int:
    """The bytes that work may use where `like` is."""
    return host_memory() if namespace(like) is np else sys.modules["ilap_torch.core.devices"].device_memory(like.device)


def nonzero(flags: Array) -> Array:
    """This waits for the device."""
    return flags.nonzero()[0] if namespace(flags) is np else flags.nonzero()[:, 0]


def select(chosen: Array, *columns: Array) -> list[Array]:
    places = nonzero(chosen)
    return [column[places] for column in columns]


def median(numbers: Array) -> float:
    """Or 0 if there are none."""
    if not (count := len(numbers)):
        return 0.0
    middle = (count - 1) // 2
    return float(np.partition(numbers, middle)[middle] if namespace(numbers) is np else to_host(numbers.median()))


def shared_median(numbers: Array) -> float:
    """Of numbers that belong to the users, and so to several processes."""
    return shards().median(median(numbers), len(numbers))


def sums(groups: Array, size: int, numbers: Array = None) -> Array:
    """Each group's sum of `numbers` [K], or its count. They are added in the same order every time."""
    if namespace(groups) is np:
        return np.bincount(groups, numbers, size)
    numbers = full(groups, len(groups), 1) if numbers is None else numbers
    return numbers.new_zeros(size).index_put_((groups,), numbers, accumulate=True)


def maxima(groups: Array, size: int, numbers: Array, at_least: float = -inf) -> Array:
    greatest = full(numbers, size, at_least)
    if namespace(groups) is not np:
        return greatest.scatter_reduce_(0, groups, numbers, "amax")
    np.maximum.at(greatest, groups, numbers)
    return greatest


def ranks(groups: Array, size: int, numbers: Array) -> Array:
    """Each number's place in its group, from 0 for the greatest. Equal ones keep their order."""
    xp, counts = namespace(groups), sums(groups, size)
    # Floats that are not negative sort as their bits do, so one sort of integers orders groups and numbers.
    below = xp.asarray(maxima(groups, size, numbers)[groups] - numbers, dtype=xp.float32).view(xp.int32)
    places = xp.empty_like(groups)
    places[xp.argsort(groups * 2**32 + (below & 2**31 - 1), stable=True)] = xp.arange(len(groups), device=groups.device)
    return places - (counts.cumsum(0) - counts)[groups]
