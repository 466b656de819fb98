"""The greatest few entries in each row of a block."""

from math import inf

import torch
from torch import Tensor

# A quick cutoff is given up if it lists this many times the length that was asked for.
_OVERLONG = 3
# torch takes maxima down a multiple of this many columns ten times as quickly as down others.
_LANES = 32


def shortlist(block: Tensor, length: int, quick: bool, bidders: int) -> tuple[Tensor, Tensor, Tensor]:
    """The rows and columns of at least `length` entries of each row, and a cutoff [n] that bounds its others.

    The `quick` way costs a third as much on a CPU, but lists more, and nothing that ties with the cutoff.
    With `bidders`, about so many entries of each column join them: those least short of their row's greatest.
    The block may be overwritten.
    """
    count, width = block.shape
    if width <= length:
        return *_divided(torch.arange(count * width, device=block.device), width), block.new_full((count,), -inf)
    best, wanted = block.new_zeros(()), None
    if bidders and count >= 4 * bidders:
        best = block.amax(1).clamp_(min=0)
        groups = block.sub_(best[:, None])[: count - count % (2 * bidders)].unflatten(0, (2 * bidders, -1))
        wanted = block > groups.amax(1).kthvalue(bidders, dim=0).values
    # Beside a huge best entry the others were rounded, and the cutoff must still bound them.
    above = best * (1 + 4 * torch.finfo(block.dtype).eps)
    if quick and width >= 4 * length:
        cutoff = _middle_maximum(block, length)
        places = _places_above(block, cutoff[:, None], wanted)
        if len(places) <= _OVERLONG * (length * count + bidders * width):
            return *_divided(places, width), cutoff + above
    top, columns = block.topk(length + 1)
    if wanted is None:
        return torch.arange(count, device=block.device).repeat_interleave(length), columns[:, :-1].flatten(), top[:, -1]
    return *_divided(wanted.scatter_(1, columns[:, :-1], True).flatten().nonzero()[:, 0], width), top[:, -1] + above


def _middle_maximum(block: Tensor, length: int) -> Tensor:
    """Of the maxima of 2 `length` or more groups of columns, the one that has `length` others above it."""
    width, groups = block.shape[1], -(-2 * length // _LANES) * _LANES
    groups = groups if groups <= width else 2 * length
    maxima = block[:, : width - width % groups].unflatten(1, (-1, groups)).amax(1)
    if groups >= 4 * length:
        maxima = torch.maximum(*maxima.chunk(2, dim=1))
    return maxima.kthvalue(maxima.shape[1] - length).values


def _places_above(block: Tensor, cutoff: Tensor, wanted: Tensor | None) -> Tensor:
    """The flat places of the few entries above the cutoff or `wanted`. NaN is among them, to be found later."""
    flags = block.new_empty(-(-block.numel() // 8) * 8, dtype=torch.bool)
    flags[-8:].zero_()
    listed = torch.le(block, cutoff, out=flags[: block.numel()].view(block.shape)).logical_not_()
    if wanted is not None:
        listed |= wanted
    # `nonzero` is slow, so it gets eight flags at a time.
    words = flags.view(torch.int64)
    busy = words.nonzero()[:, 0]
    places = words.index_select(0, busy).view(torch.bool).nonzero()[:, 0]
    return busy.index_select(0, places >> 3).mul_(8).add_(places & 7)


def _divided(places: Tensor, width: int) -> tuple[Tensor, Tensor]:
    rows = places.div(width, rounding_mode="trunc")
    return rows, places.sub_(rows, alpha=width)
