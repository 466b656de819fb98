"""This module holds the Triton kernel for ILAP's gradient steps.

A program keeps a tile of rows in its registers for all the steps.
"""

from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ilap_torch.core.launching import WIDEST, Draws, launch, padded, programs, rows_in_tile, warps_for
from ilap_torch.learning.ilap._optimizers import ROUNDINGS

_TOLERANCE = tl.constexpr((ROUNDINGS * torch.finfo(torch.float32).eps) ** 2)


def gradient_steps(gram: Tensor, moments: Tensor, rows: Tensor, steps: int, is_ascent: bool) -> Tensor:
    rank, count = rows.shape
    lanes = padded(rank)
    if lanes**2 > WIDEST:
        return NotImplemented
    tile = rows_in_tile(lanes**2)
    ends = rows.new_empty(count, rank)
    given = gram.permute(2, 0, 1).contiguous(), moments.T.contiguous(), rows.T.contiguous()
    constants = {"is_ascent": is_ascent, "tile": tile, "lanes": lanes, "num_warps": warps_for(lanes**2)}
    launch(_steps_kernel, programs(count, tile), *given, ends, count, rank, steps, **constants)
    return ends.T


@triton.jit
def _ratio(numerator: tl.tensor, denominator: tl.tensor) -> tl.tensor:
    return (numerator / tl.maximum(denominator, 1e-20))[:, None]


@triton.jit(do_not_specialize=["count", "steps"])
def _steps_kernel(
    grams: tl.tensor,
    all_moments: tl.tensor,
    starts: tl.tensor,
    ends: tl.tensor,
    count: tl.tensor,
    rank: tl.tensor,
    steps: tl.tensor,
    is_ascent: tl.constexpr,
    tile: tl.constexpr,
    lanes: tl.constexpr,
) -> None:
    owners = tl.program_id(0).to(tl.int64) * tile + tl.arange(0, tile)
    factors = tl.arange(0, lanes)
    is_entry = (owners < count)[:, None] & (factors < rank)[None, :]
    places = owners[:, None] * rank + factors[None, :]
    in_gram = places[:, :, None] * rank + factors[None, None, :]
    gram = tl.load(grams + in_gram, is_entry[:, :, None] & (factors < rank)[None, None, :], 0)
    scales = 1 / tl.load(grams + places * rank + factors[None, :], is_entry, 1)
    moments = tl.load(all_moments + places, is_entry, 0)
    rows = tl.load(starts + places, is_entry, 0)

    pushed = tl.sum(gram * rows[:, None, :], 2)
    if is_ascent:
        multiple = _ratio(tl.sum(moments * rows, 1), tl.sum(rows * pushed, 1))
        rows *= multiple
        pushed *= multiple

    tolerance = _TOLERANCE * tl.sum(moments * moments * scales, 1)
    downhill = moments - pushed
    direction = tl.zeros([tile, lanes], tl.float32)
    last_slope = tl.full([tile], 1, tl.float32)
    step = 0
    while step < steps:
        scaled = downhill * scales
        slope = tl.sum(downhill * scaled, 1)
        slope *= tl.where(slope > tolerance, 1.0, 0.0)
        direction = scaled + direction * _ratio(slope, last_slope)
        change = tl.sum(gram * direction[:, None, :], 2)
        stride = _ratio(slope, tl.sum(direction * change, 1))
        rows += direction * stride
        downhill -= change * stride
        last_slope = slope
        step += 1

    if is_ascent:
        rows *= _ratio(tl.sum(moments * rows, 1), tl.sum(rows * (moments - downhill), 1))
    tl.store(ends + places, rows, is_entry)


def try_gradient_steps(function: Callable[..., Any], draws: Draws) -> list[Tensor]:
    """There are fewer steps than factors, so that a wrong step cannot be made up for."""
    rank = 10
    partners = draws.uniform(draws.users, 2 * rank, rank) - 0.3
    gram = (partners.mT @ partners).permute(1, 2, 0)
    moments, rows = draws.uniform(2, draws.users, rank).mT
    return [function(gram, moments, rows, 3, is_ascent) for is_ascent in (False, True)]
