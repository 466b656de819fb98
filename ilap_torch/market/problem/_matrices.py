"""This module turns a market's values into a lazy matrix on a device."""

from collections.abc import Iterator
from itertools import accumulate
from typing import Any

import numpy as np
import torch

from ilap_torch.core.devices import device_memory, resolve_device, to_device, to_host, with_float64
from ilap_torch.core.low_rank import LowRank
from ilap_torch.core.memory import require_memory
from ilap_torch.market._allocation import flat_keys_of
from ilap_torch.market.problem._footprint import require_room
from ilap_torch.market.problem._market import Allowed, Device, Market, Stated
from ilap_torch.matrices import Dense, LazyMatrix, Mapped, Pairs, Patched, Product, Sparse, block_rows


def as_matrix(values: Stated | LazyMatrix, device: Device = "cpu", unlisted: float = -np.inf) -> LazyMatrix:
    """Return the values in float64, unless they are a matrix already. A pair that is not stored is `unlisted`.

    The CPU stands in for MPS, and there arrays are not copied.
    """
    if isinstance(values, LazyMatrix):
        return values
    if isinstance(device, str):
        device = resolve_device(device)
    device = with_float64(device)
    like = torch.empty(0, dtype=torch.float64, device=device)

    def placed(numbers: Any) -> torch.Tensor:
        return to_device(np.asarray(numbers, dtype=np.float64), like)

    if isinstance(values, LowRank):
        return Product(placed(values.user_factors), placed(values.item_factors))
    if isinstance(values, np.ndarray):
        require_memory(values.nbytes, "Dense values", "Give LowRank or sparse values.", device_memory(device))
        return Dense(placed(values))
    pairs = Pairs(to_device(flat_keys_of(values), like), (1, *values.shape))
    return Sparse(pairs, placed(values.data), like.new_full(values.shape[:1], unlisted))


def host_rows(values: Stated | LazyMatrix, market: Market) -> np.ndarray:
    """Return the masked rows [n, M] of the users with demand. They may be the values themselves."""
    matrix = masked(as_matrix(values), market)
    active = np.flatnonzero(market.demands)
    if isinstance(matrix, Dense) and len(active) == matrix.shape[0]:
        return to_host(matrix.values.detach().contiguous())
    return to_host(next(matrix.blocks([to_device(active, matrix)])).contiguous())


def best_items(values: Stated | LazyMatrix, market: Market, users: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the greatest eligible value of each of these users [n], and its item."""
    matrix = masked(as_matrix(values), market)
    chosen = to_device(users, matrix)
    worths = torch.empty_like(chosen, dtype=matrix.dtype)
    items = torch.empty_like(chosen)
    # The results go straight to their places, for the reason that `collected` gives.
    for block, *places in zip(matrix.blocks(matrix.chunks(chosen)), *map(matrix.chunks, (worths, items)), strict=True):
        torch.max(block, 1, out=tuple(places))
    return to_host(worths), to_host(items)


class Streamed:
    """These are a large market's masked values, a block at a time.

    Blocks are arrays `like` this one: NumPy's on a CPU.
    """

    def __init__(self, values: Stated | LazyMatrix, market: Market, device: Device) -> None:
        self._matrix = matrix = masked(as_matrix(values, device), market)
        like = torch.empty(0, dtype=matrix.dtype, device=matrix.device)
        self.like = like.numpy() if like.is_cpu else like
        self.block_rows = block_rows(matrix.shape[1], matrix.device)
        require_room(market, market.own_size[0] * matrix.shape[1], like.itemsize, device_memory(matrix.device))

    def blocks(self, users: Any) -> tuple[list[int], Iterator[Any]]:
        chunks = self._matrix.chunks(torch.as_tensor(users, device=self._matrix.device))
        blocks = (block.contiguous() for block in self._matrix.blocks(chunks))
        return [0, *accumulate(map(len, chunks))], (block.numpy() if block.is_cpu else block for block in blocks)


def masked(values: LazyMatrix, market: Market) -> LazyMatrix:
    """Return `values` with minus infinity for the pairs that are not eligible."""
    for each in market.excluded:
        pairs = _beside(each, values)
        barred = torch.full((1,), -np.inf, dtype=values.dtype, device=values.device)
        values = Patched(values, pairs, barred.expand(len(pairs)), None)
    if market.eligible is None:
        return values
    mask: LazyMatrix
    if isinstance(market.eligible, Allowed):
        limited, keys = (to_device(each, values) for each in market.eligible)
        free = limited.new_ones(values.shape[0], dtype=torch.bool).index_fill_(0, limited, False)
        mask = Sparse(Pairs(keys, (1, *values.shape)), free.new_ones(len(keys)), free)
    else:
        mask = Dense(to_device(market.eligible, values))
    return Mapped(lambda block, allowed: block.masked_fill_(~allowed, -np.inf), values, mask)


def _beside(excluded: np.ndarray | Pairs, values: LazyMatrix) -> Pairs:
    """Put excluded pairs on the values' device. A provider's stay on its own, even if the values are on the host."""
    if not isinstance(excluded, Pairs):
        return Pairs(to_device(excluded, values), (1, *values.shape))
    if excluded.keys.device != values.device:
        return excluded.others(excluded.keys.to(values.device))
    return excluded
