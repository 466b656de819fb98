"""This module holds what NumPy and torch spell differently.

The solver uses NumPy on the host, and torch on any other device.
"""

import sys
from importlib import import_module
from math import inf
from typing import Any, NamedTuple

import numpy as np

from ilap_torch.core.fused import on_cuda
from ilap_torch.core.memory import host_memory
from ilap_torch.core.shards import Shards

Array = Any


def namespace(array: Array) -> Any:
    if isinstance(array, np.ndarray | np.generic):
        return np
    return sys.modules["torch"]


def to_host(array: Array) -> np.ndarray:
    """On a GPU this waits for all queued work, so no loop over blocks does it."""
    if namespace(array) is np:
        return array
    return array.cpu().numpy()


def all_to_host(*arrays: Array) -> Any:
    """Read several arrays of one device, with one wait for all of them."""
    if "torch" not in sys.modules or not isinstance(arrays[0], sys.modules["torch"].Tensor):
        return arrays
    return _devices().all_to_host(*arrays)


def beside(like: Array, array: np.ndarray) -> Array:
    """Put an array where `like` is. Floats take its type first, since MPS has no float64."""
    if namespace(like) is np:
        if array.dtype.kind == "f":
            return array.astype(like.dtype, copy=False)
        return array
    return _devices().to_device(array.copy(), like)


def cast(array: Array, dtype: Any) -> Array:
    """Give an array this type, and leave it on its device. `torch.asarray` would take it to the default device."""
    if namespace(array) is np:
        return np.asarray(array, dtype)
    return array.to(dtype)


def full(like: Array, shape: int | tuple[int, ...], number: float, dtype: Any = None) -> Array:
    if isinstance(shape, int):
        shape = (shape,)
    return namespace(like).full(shape, number, dtype=dtype or like.dtype, device=like.device)


def memory(like: Array) -> int:
    """Return the bytes that work may use where `like` is."""
    if namespace(like) is np:
        return host_memory()
    return _devices().device_memory(like.device)


def nonzero(flags: Array, count: int | None = None) -> Array:
    """Return the places of the true flags. This waits for the device, unless their `count` is given."""
    if namespace(flags) is np:
        return flags.nonzero()[0]
    if count is not None and on_cuda(flags):
        return flags.nonzero_static(size=int(count))[:, 0]
    return flags.nonzero()[:, 0]


def select(chosen: Array, *columns: Array, count: int | None = None) -> list[Array]:
    """Return the chosen entries of each column. See `nonzero` for their `count`."""
    places = nonzero(chosen, count)
    return [column[places] for column in columns]


def median(numbers: Array) -> float:
    """Return the median of the numbers, or 0 if there are none."""
    count = len(numbers)
    if not count:
        return 0.0
    middle = (count - 1) // 2
    if namespace(numbers) is np:
        return float(np.partition(numbers, middle)[middle])
    return float(to_host(numbers.median()))


def shared_median(numbers: Array, shards: Shards) -> float:
    """Return the median of numbers that belong to the users, and so to several processes."""
    return shards.median(median(numbers), len(numbers))


def median_where(chosen: Array, numbers: Array, shards: Shards) -> Array:
    """Return the `shared_median` of the chosen numbers. A GPU that is alone keeps it, and gives NaN for none."""
    if on_cuda(numbers) and shards.size == 1:
        return numbers.where(chosen, np.nan).nanmedian()
    return shared_median(numbers[nonzero(chosen)], shards)


def counts(groups: Array, size: int, chosen: Array) -> Array:
    """Count the `chosen` members [K] of each group."""
    if namespace(groups) is np:
        return np.bincount(groups[chosen.nonzero()], minlength=size)
    return groups.new_zeros(size).index_add_(0, groups, chosen.to(groups.dtype))


def sums(groups: Array, size: int, numbers: Array = None) -> Array:
    """Return each group's sum of `numbers` [K], or its count. They are added in the same order every time."""
    if namespace(groups) is np:
        return np.bincount(groups, numbers, size)
    if numbers is None:
        return groups.new_zeros(size).index_add_(0, groups, full(groups, len(groups), 1))
    return numbers.new_zeros(size).index_put_((groups,), numbers, accumulate=True)


def maxima(groups: Array, size: int, numbers: Array, at_least: float = -inf) -> Array:
    greatest = full(numbers, size, at_least)
    if namespace(groups) is not np:
        return greatest.scatter_reduce_(0, groups, numbers, "amax")
    np.maximum.at(greatest, groups, numbers)
    return greatest


def ranks(groups: Array, size: int, numbers: Array) -> Array:
    """Return each number's place in its group, from 0 for the greatest. Equal ones keep their order."""
    xp = namespace(groups)
    sizes = sums(groups, size)
    # Floats that are not negative sort as their bits do, so one sort of integers orders groups and numbers.
    below = cast(maxima(groups, size, numbers)[groups] - numbers, xp.float32).view(xp.int32)
    places = xp.empty_like(groups)
    places[xp.argsort(groups * 2**32 + (below & 2**31 - 1), stable=True)] = xp.arange(len(groups), device=groups.device)
    return places - (sizes.cumsum(0) - sizes)[groups]


class ByUser(NamedTuple):
    """For the GPU's kernels, this is the `order` [K] that sorts some pairs by user, and where each user `starts`."""

    order: Array
    starts: Array

    @classmethod
    def of(cls, users: Array, size: int) -> "ByUser":
        xp = namespace(users)
        ascending, order = users.sort(stable=True)
        return cls(order, xp.searchsorted(ascending, xp.arange(size + 1, device=users.device)))


def _devices() -> Any:
    """Return the module that crosses to a device. It loads torch, which a market on the host need not wait for."""
    return import_module("ilap_torch.core.devices")
