"""Some of the pairs of a batch of matrices, and the sums and products over them."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ilap_torch.matrices._matrix import dots


class Pairs:
    """K distinct places in a tensor of `shape` [B, N, M], given by their ascending flat `keys` [K].

    Numbers that belong to the pairs are kept by the caller, as tensors [K]. The rows of all instances are
    numbered consecutively, and so are the columns, since no device has a batched sparse product.
    """

    def __init__(self, keys: Tensor, shape: Sequence[int]) -> None:
        self.keys, self.shape = keys, (shape[0], shape[1], shape[2])

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def starts(self) -> Tensor:
        """Where each row's pairs start [B N + 1]."""
        instances, rows, columns = self.shape
        firsts = torch.arange(instances * rows + 1, device=self.keys.device) * columns
        return torch.searchsorted(self.keys, firsts, out_int32=True)

    @cached_property
    def rows(self) -> Tensor:
        """Each pair's row [K], below B N."""
        return self.keys.div(self.shape[2], rounding_mode="trunc").int()

    @cached_property
    def columns(self) -> Tensor:
        """Each pair's column [K], below B M."""
        instances, rows, columns = self.shape
        within = self.keys.sub(self.rows, alpha=columns).int()
        return within if instances == 1 else within.add_(self.rows.div(rows, rounding_mode="trunc"), alpha=columns)

    @cached_property
    def sizes(self) -> list[int]:
        """How many pairs each instance has."""
        return [len(self)] if self.shape[0] == 1 else self.starts[:: self.shape[1]].diff().cpu().tolist()

    @cached_property
    def _by_column(self) -> tuple[Tensor, Tensor, Tensor]:
        """The order of the pairs by column [K], their rows in that order, and where each column starts."""
        columns, order = self.columns.sort(stable=True)
        firsts = torch.arange(self.shape[0] * self.shape[2] + 1, dtype=columns.dtype, device=columns.device)
        return order.int(), self.rows.index_select(0, order), torch.searchsorted(columns, firsts, out_int32=True)

    def lengths(self) -> tuple[Tensor, Tensor]:
        """How many pairs each row has [B, N, 1], and each column [B, M, 1]."""
        return self.starts.diff().view(self.shape[0], -1, 1), self._by_column[2].diff().view(self.shape[0], -1, 1)

    def in_column_order(self, numbers: Tensor) -> Tensor:
        return numbers.index_select(0, self._by_column[0])

    def row_products(self, numbers: Tensor, table: Tensor) -> Tensor:
        """The sparse matrix of these numbers times `table` [B, M, D], as [B, N, D]."""
        return _bags(self.columns, self.starts, numbers, table)

    def column_products(self, numbers: Tensor, table: Tensor) -> Tensor:
        """Its transpose times `table` [B, N, D], as [B, M, D]. The numbers are `in_column_order`."""
        return _bags(*self._by_column[1:], numbers, table)

    def dots(self, left: Tensor, right: Tensor) -> Tensor:
        """The entries [K] of left @ right^T, from [B, N, D] and [B, M, D]."""
        return dots(left.flatten(0, 1), right.flatten(0, 1), self.rows, self.columns)

    def of_rows(self, each: Tensor) -> Tensor:
        """One number for each row [B, N, 1], as one for each pair [K]."""
        return each.flatten().contiguous().index_select(0, self.rows)

    def of_columns(self, each: Tensor) -> Tensor:
        """One number for each column [B, M, 1], as one for each pair [K]."""
        return each.flatten().contiguous().index_select(0, self.columns)

    def totals(self, numbers: Tensor) -> Tensor:
        """Each instance's sum [B, 1, 1]."""
        return torch.stack([part.sum() for part in numbers.split(self.sizes)])[:, None, None]

    def greatest(self, numbers: Tensor) -> Tensor:
        """Each instance's greatest number [B, 1, 1], or 0 if it has none."""
        parts = numbers.split(self.sizes)
        return torch.stack([part.amax() if len(part) else part.sum() for part in parts])[:, None, None]

    def of_instances(self, each: Tensor) -> Tensor:
        """One number for each instance [B, 1, 1], as one for each pair [K]."""
        parts = [number.expand(size) for number, size in zip(each.flatten(), self.sizes, strict=True)]
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def dense(self, numbers: Tensor) -> Tensor:
        """[B, N, M], with zero for the other pairs."""
        return numbers.new_zeros(self.shape).view(-1).index_copy_(0, self.keys, numbers).view(self.shape)

    @cached_property
    def instances(self) -> list["Pairs"]:
        """Each instance's pairs on their own."""
        instances, rows, columns = self.shape
        # Never `self`: a cycle would keep a round's indices alive until the collector ran.
        parts = [self.keys] if instances == 1 else (self.keys % (rows * columns)).split(self.sizes)
        return [Pairs(keys, (1, rows, columns)) for keys in parts]

    def look_up(self, numbers: Tensor, keys: Tensor, otherwise: Tensor | float, places: Tensor | None = None) -> Tensor:
        """The numbers of the pairs with these keys, or `otherwise`. `places` is where they would be, if known."""
        if not len(self):
            return numbers.new_zeros(len(keys)) + otherwise
        places = (torch.searchsorted(self.keys, keys) if places is None else places).clamp(max=len(self) - 1)
        return torch.where(self.keys.index_select(0, places) == keys, numbers.index_select(0, places), otherwise)

    def within(self, chunks: Sequence[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
        """For each chunk of rows: which pairs lie in it, and their flat places in its block [n, M]."""
        firsts = [self.starts.index_select(0, rows) for rows in chunks]
        lengths = [self.starts[1:].index_select(0, rows) - first for rows, first in zip(chunks, firsts, strict=True)]
        sizes = torch.stack([length.sum() for length in lengths]).cpu().tolist()
        for rows, first, length, size in zip(chunks, firsts, lengths, sizes, strict=True):
            owners = torch.repeat_interleave(length, output_size=size)
            pairs = (first + length - length.cumsum(0)).index_select(0, owners)
            pairs += torch.arange(size, device=pairs.device)
            moves = (torch.arange(len(rows), device=rows.device) - rows) * self.shape[2]
            yield pairs, self.keys.index_select(0, pairs).add_(moves.index_select(0, owners))


def _bags(members: Tensor, starts: Tensor, weights: Tensor, table: Tensor) -> Tensor:
    """As quick as a CSR product, which MPS lacks, and its sums have a fixed order."""
    flat = table.flatten(0, 1).contiguous()
    sums = embedding_bag(members, flat, starts, mode="sum", per_sample_weights=weights, include_last_offset=True)
    return sums.view(len(table), -1, table.shape[2])
