"""Sums, extremes and ranks of numbers [K] within their groups [K], such as a user's or an item's pairs."""

from math import inf

import torch
from torch import Tensor


def sums(groups: Tensor, numbers: Tensor, size: int) -> Tensor:
    """Added in the same order every time, so that a seed repeats."""
    totals = numbers.new_zeros(size)
    # On CUDA the first sorts and the second races; on a CPU it is the first that races.
    return totals.index_put_((groups,), numbers, True) if numbers.is_cuda else totals.scatter_add_(0, groups, numbers)


def maxima(groups: Tensor, numbers: Tensor, size: int, at_least: float = -inf) -> Tensor:
    return numbers.new_full((size,), at_least).scatter_reduce_(0, groups, numbers, "amax")


def minima(groups: Tensor, numbers: Tensor, size: int) -> Tensor:
    return numbers.new_full((size,), inf).scatter_reduce_(0, groups, numbers, "amin")


def ranks(groups: Tensor, numbers: Tensor, size: int) -> Tensor:
    """Each number's place in its group, from 0 for the least. Equal ones keep their order."""
    above = numbers - minima(groups, numbers, size).index_select(0, groups)
    # Floats that are not negative sort as their bits do, so one sort of integers orders groups and numbers.
    order = (groups * 2**32 + above.float().view(torch.int32)).argsort(stable=True)
    counts = sums(groups, torch.ones_like(groups), size)
    places = torch.empty_like(order).scatter_(0, order, torch.arange(len(order), device=order.device))
    return places - (counts.cumsum(0) - counts).index_select(0, groups)


def select(chosen: Tensor, *columns: Tensor) -> list[Tensor]:
    """The entries of each column where `chosen` is true. This waits for the device, once."""
    places = chosen.nonzero()[:, 0]
    return [column.index_select(0, places) for column in columns]
