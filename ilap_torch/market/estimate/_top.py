"""The greatest few entries in each row of a block."""

from math import inf

import numpy as np
import torch
from torch import Tensor

# A quick cutoff is given up if it lists this many times the length that was asked for.
_OVERLONG = 3
# torch takes maxima down a multiple of this many columns ten times as quickly as down others.
_LANES = 32


def shortlist(block: Tensor, length: int, quick: bool, bidders: int) -> tuple[Tensor, Tensor, Tensor]:
    """The rows and columns of at least `length` entries of each row, and a cutoff [n] that bounds its others.

    The `quick` way is for a CPU. It lists more, and nothing that ties with the cutoff.
    With `bidders`, about so many entries of each column join them: those least short of their row's greatest.
    The block may be overwritten.
    """
    count, width = block.shape
    if width <= length:
        return *_divided(torch.arange(count * width, device=block.device), width), block.new_full((count,), -inf)
    best, bars = block.new_zeros(()), None
    if bidders and count >= 4 * bidders:
        best = block.amax(1).clamp_(min=0)
        groups = block.sub_(best[:, None])[: count - count % (2 * bidders)].unflatten(0, (2 * bidders, -1))
        bars = groups.amax(1).kthvalue(bidders, dim=0).values
    # Beside a huge best entry the others were rounded, and the cutoff must still bound them.
    above = best * (1 + 4 * torch.finfo(block.dtype).eps)
    if quick and width >= 4 * length:
        cutoff = _middle_maximum(block, length)
        # NaN is listed too, to be found later.
        # One comparison serves both: the lower of the row's cutoff and the column's bar.
        unlisted = torch.le(block, cutoff[:, None] if bars is None else torch.minimum(cutoff[:, None], bars))
        places = np.flatnonzero(~unlisted.numpy())
        if len(places) <= _OVERLONG * (length * count + bidders * width):
            return *_divided(torch.from_numpy(places), width), cutoff + above
    top, columns = block.topk(length + 1)
    if bars is None:
        return torch.arange(count, device=block.device).repeat_interleave(length), columns[:, :-1].flatten(), top[:, -1]
    listed = (block > bars).scatter_(1, columns[:, :-1], True)
    return *_divided(listed.flatten().nonzero()[:, 0], width), top[:, -1] + above


def _middle_maximum(block: Tensor, length: int) -> Tensor:
    """Of the maxima of 2 `length` or more groups of columns, the one that has `length` others above it."""
    width, groups = block.shape[1], -(-2 * length // _LANES) * _LANES
    groups = groups if groups <= width else 2 * length
    maxima = block[:, : width - width % groups].unflatten(1, (-1, groups)).amax(1)
    if groups >= 4 * length:
        maxima = torch.maximum(*maxima.chunk(2, dim=1))
    # NumPy sorts short rows, and finds flags, several times as quickly as torch.
    return torch.from_numpy(np.sort(maxima.numpy())[:, -1 - length])


def _divided(places: Tensor, width: int) -> tuple[Tensor, Tensor]:
    rows = places.div(width, rounding_mode="trunc")
    return rows, places.sub_(rows, alpha=width)
