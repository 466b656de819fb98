"""This module holds some of the pairs of a batch of matrices, and the sums and products over them."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import cache, cached_property
from math import prod
from threading import Lock
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ilap_torch.core.devices import empty, sent
from ilap_torch.core.fused import on_cuda
from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.matrices._matrix import block_rows, dots, is_compiled, is_small, joined, kernels, matmul

# Columns are summed over this many rows at a time, whose numbers then stay in the cache.
_TILE = 8192
# The share of its pairs above which a small matrix is quicker held whole.
_WELL_FILLED = 0.08
# The warning filters belong to all threads.
_FILTERS = Lock()


class Found(NamedTuple):
    """These are the `places` where some keys are among the pairs or would be inserted, and whether each is `absent`.

    The `nearest` places are the same, but none is past the last pair.
    """

    places: Tensor
    nearest: Tensor
    absent: Tensor

    def of(self, numbers: Tensor, otherwise: Tensor | float) -> Tensor:
        """Return the keys' own among the pairs' `numbers` [K], or `otherwise`."""
        if not len(numbers):
            return numbers.new_zeros(len(self.places)) + otherwise
        own = numbers.index_select(0, self.nearest)
        if isinstance(otherwise, Tensor):
            return torch.where(self.absent, otherwise, own)
        return own.masked_fill_(self.absent, otherwise)


class Pairs:
    """These are K distinct places in a tensor of `shape` [B, N, M], given by their ascending flat `keys` [K].

    Numbers that belong to the pairs are kept by the caller, as tensors [K]. The rows of all instances are
    numbered consecutively, and so are the columns, since no device has a batched sparse product.

    The rows are this process's users. Totals, and the columns' lengths, are over all the `shards`.
    """

    def __init__(self, keys: Tensor, shape: Sequence[int], shards: Shards = ALONE) -> None:
        self.keys = keys
        self.shape = shape[0], shape[1], shape[2]
        self.shards = shards

    def others(self, keys: Tensor) -> "Pairs":
        """Return other pairs of the same matrices."""
        return Pairs(keys, self.shape, self.shards)

    def __len__(self) -> int:
        return len(self.keys)

    def is_compiled_for(self, numbers: Tensor) -> bool:
        """Say whether their bookkeeping takes the compiled kernels, for which a small market need not wait."""
        return self._takes_kernels and is_compiled(numbers)

    @property
    def _takes_kernels(self) -> bool:
        return self.keys.is_cpu and not is_small(self.shape) and kernels() is not None

    @cached_property
    def fill_a_block(self) -> bool:
        return is_small(self.shape) and len(self) > _WELL_FILLED * prod(self.shape)

    @cached_property
    def starts(self) -> Tensor:
        """Return where each row's pairs start [B N + 1]."""
        instances, rows, columns = self.shape
        if not len(self):
            return self.keys.new_zeros(instances * rows + 1, dtype=torch.int32)
        firsts = torch.arange(0, instances * rows * columns + 1, columns, device=self.keys.device)
        return self._places(firsts).int()

    @cached_property
    def rows(self) -> Tensor:
        """Return each pair's row [K], below B N."""
        return self.keys.div(self.shape[2], rounding_mode="trunc").int()

    @cached_property
    def columns(self) -> Tensor:
        """Return each pair's column [K], below B M."""
        instances, rows, columns = self.shape

        def formula(part: Pairs) -> list[Tensor]:
            within = part.keys.sub(part.rows, alpha=columns).int()
            if instances > 1:
                within.add_(part.rows.div(rows, rounding_mode="trunc"), alpha=columns)
            return [within]

        return self.map(formula)[0]

    @cached_property
    def sizes(self) -> list[int]:
        """Return how many pairs each instance has."""
        if self.shape[0] == 1:
            return [len(self)]
        return self.starts[:: self.shape[1]].diff().cpu().tolist()

    @cached_property
    def population(self) -> int:
        """Return the number of users in all processes."""
        return self.shards.sum(self.shape[1])

    @property
    def _tile_height(self) -> int:
        return max(_TILE, 4 * self.shape[2])

    @cached_property
    def _tiles(self) -> list[tuple[int, int]]:
        """Return each tile's first row and first pair, instance by instance, and then the ends of both."""
        instances, rows, _ = self.shape
        firsts = [each * rows + row for each in range(instances) for row in range(0, rows, self._tile_height)]
        firsts.append(instances * rows)
        return list(
            zip(
                firsts,
                self.starts.index_select(0, sent(torch.tensor(firsts), self.keys)).cpu().tolist(),
                strict=True,
            )
        )

    @cached_property
    def _by_column(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the order of the pairs by tile and column [K], their rows in that order, and where each such group
        starts.
        """
        instances, rows, columns = self.shape
        height = self._tile_height
        if self._takes_kernels:
            return kernels().by_column(self, height)
        groups = self.columns
        tiles = -(-rows // height)
        if tiles > 1:
            numbers = self.rows // height
            if instances > 1:
                numbers = self.rows % rows // height + self.rows // rows * (tiles - 1)
            groups = groups.add(numbers, alpha=columns)
        groups, order = groups.sort(stable=True)
        firsts = torch.arange(instances * tiles * columns + 1, dtype=groups.dtype, device=groups.device)
        return order.int(), self.rows.index_select(0, order), torch.searchsorted(groups, firsts, out_int32=True)

    def row_lengths(self) -> Tensor:
        """Return how many pairs each row has [B, N, 1]."""
        return self.starts.diff().view(self.shape[0], -1, 1)

    def column_lengths(self) -> Tensor:
        """Return how many pairs each column has [B, M, 1]."""
        if self._takes_kernels:
            return self.shards.sum(kernels().sums(self, None, by_column=True).long())
        return self.shards.sum(self._by_column[2].diff().view(self.shape[0], -1, self.shape[2], 1).sum(1))

    def in_column_order(self, numbers: Tensor) -> Tensor:
        return torch.index_select(numbers, 0, self._by_column[0], out=empty(numbers, len(self)))

    def row_products(self, numbers: Tensor, table: Tensor) -> Iterator[Tensor]:
        """Return the sparse matrix of these numbers times `table` [B, M, D], in blocks of the rows [B N, D]."""
        table = table.flatten(0, 1)
        for _, rows, pairs in self._steps(table.shape[1]):
            yield _bags(
                self.columns[pairs], _less(self.starts[rows.start : rows.stop + 1], pairs.start), numbers[pairs], table
            )

    def column_products(self, numbers: Tensor, table: Tensor, widened: Callable[[Tensor], Tensor]) -> Tensor:
        """Return the transposed sparse matrix of these numbers times widened(`table` [B, N, R]), as [B, M, D].

        The numbers are `in_column_order`.
        """
        instances, _, columns = self.shape
        _, members, starts = self._by_column
        table = table.flatten(0, 1)
        sums = []
        for tiles, rows, pairs in self._steps(table.shape[1] ** 2):
            theirs = _less(starts[tiles.start * columns : tiles.stop * columns + 1], pairs.start)
            sums.append(_bags(_less(members[pairs], rows.start), theirs, numbers[pairs], widened(table[rows])))
        by_tile = joined(sums).view(instances, -1, columns, sums[0].shape[1])
        if by_tile.shape[1] > 1:
            return by_tile.sum(1)
        return by_tile[:, 0]

    def _steps(self, width: int) -> Iterator[tuple[slice, slice, slice]]:
        """Yield runs of tiles whose rows of this width make a block or so: their tiles, their rows and their pairs."""
        instances, rows, _ = self.shape
        height = self._tile_height
        count = instances * -(-rows // height)
        step = max(block_rows(width, self.keys.device) // min(height, rows), 1)
        edges: dict[int, tuple[int, int]] | list[tuple[int, int]]
        if step >= count:
            edges = {0: (0, 0), count: (instances * rows, len(self))}
        else:
            edges = self._tiles
        for first in range(0, count, step):
            last = min(first + step, count)
            row, pair = edges[first]
            end_row, end_pair = edges[last]
            yield slice(first, last), slice(row, end_row), slice(pair, end_pair)

    def dots(self, left: Tensor, right: Tensor) -> Tensor:
        """Return the entries [K] of left @ right^T, from [B, N, D] and [B, M, D]."""
        if self.fill_a_block:
            return matmul(left, right.mT).reshape(-1).index_select(0, self.keys)
        left = left.flatten(0, 1).contiguous()
        right = right.flatten(0, 1).contiguous()
        if left.device.type != "cpu" or not len(self):
            return dots(left, right, self.rows, self.columns)
        # Five times as quick as gathering both sides.
        _hush_csr()
        entries = empty(left, len(self))
        for _, rows, pairs in self._steps(2 * left.shape[1]):
            layout = self.starts[rows.start : rows.stop + 1] - pairs.start, self.columns[pairs], entries[pairs].zero_()
            pattern = torch.sparse_csr_tensor(*layout, (rows.stop - rows.start, len(right)), check_invariants=False)
            entries[pairs] = torch.sparse.sampled_addmm(pattern, left[rows], right.T, beta=0).values()
        return entries

    def of_rows(self, each: Tensor) -> Tensor:
        """Spread one number for each row [B, N, 1] to one for each pair [K]."""
        if self.is_compiled_for(each):
            return kernels().broadcast(self, each, by_column=False)
        return each.flatten().contiguous().index_select(0, self.rows)

    def of_columns(self, each: Tensor) -> Tensor:
        """Spread one number for each column [B, M, 1] to one for each pair [K]."""
        if self.is_compiled_for(each):
            return kernels().broadcast(self, each, by_column=True)
        return each.flatten().contiguous().index_select(0, self.columns)

    def totals(self, numbers: Tensor) -> Tensor:
        """Return each instance's sum [B, 1, 1]."""
        if self.shape[0] == 1:
            sums = numbers.sum()
        elif on_cuda(numbers) and numbers.is_floating_point() and len(self):
            sums = torch.segment_reduce(numbers, "sum", offsets=self._instance_starts, unsafe=True)
        else:
            sums = torch.stack([part.sum() for part in numbers.split(self.sizes)])
        return self.shards.sum(sums.view(-1, 1, 1))

    @cached_property
    def _instance_starts(self) -> Tensor:
        return sent(torch.tensor([0, *self.sizes]).cumsum(0), self.keys)

    def greatest(self, numbers: Tensor) -> Tensor:
        """Return each instance's greatest number [B, 1, 1], or 0 if it has none."""
        parts = numbers.split(self.sizes)
        return self.shards.max(torch.stack([part.amax() if len(part) else part.sum() for part in parts])[:, None, None])

    def of_instances(self, each: Tensor) -> Tensor:
        """Spread one number for each instance [B, 1, 1] to one for each pair [K]."""
        parts = [number.expand(size) for number, size in zip(each.flatten(), self.sizes, strict=True)]
        if len(parts) == 1:
            return parts[0]
        return torch.cat(parts)

    def map(self, formula: Callable[..., Sequence[Tensor]], *numbers: Tensor) -> list[Tensor]:
        """Return formula(pairs, *numbers), taken a block of pairs at a time so that its temporaries stay in the cache.

        Its results for each pair [k] are joined, and its `totals` [B, 1, 1] are added up.
        """
        results = self._mapped(formula, numbers)
        own = [each for each in results if each.ndim > 1]
        totals = iter(self.shards.sums(*own) if own else ())
        return [next(totals) if each.ndim > 1 else each for each in results]

    def _mapped(self, formula: Callable[..., Sequence[Tensor]], numbers: Sequence[Tensor]) -> list[Tensor]:
        parts = list(self._parts())
        if len(parts) == 1:
            return list(formula(parts[0][0], *numbers))
        results: list[Tensor] = []
        while parts:
            part, place = parts.pop()
            theirs = formula(part, *(each[place] for each in numbers))
            results = results or [empty(each, len(self)) if each.ndim == 1 else 0 * each for each in theirs]
            for result, each in zip(results, theirs, strict=True):
                if each.ndim == 1:
                    result[place].copy_(each)
                else:
                    result.add_(each)
        return results

    def _parts(self) -> Iterator[tuple["Pairs", slice]]:
        """Yield these pairs, or if an instance has many, blocks of one instance's.

        Each comes with its place among them.

        Their totals are this process's alone.
        """
        size = block_rows(2, self.keys.device)
        start = 0
        if max(self.sizes) <= size:
            yield self._without_shards(), slice(None)
            return
        for instance, count in enumerate(self.sizes):
            firsts = range(start, start + count, size)
            start += count
            for first in firsts:
                place = slice(first, min(first + size, start))
                part = Pairs(self.keys[place], self.shape)
                part.sizes = [len(part) * (other == instance) for other in range(self.shape[0])]
                yield part, place

    def _without_shards(self) -> "Pairs":
        if self.shards.size == 1:
            return self
        own = copy(self)
        own.shards = ALONE
        return own

    def merged(self, found: Found, columns: Sequence[Tensor], numbers: Sequence[Tensor]) -> list[Tensor]:
        """Return the `columns` [K] of these pairs, with the `numbers` of some ascending keys set or inserted."""
        places = found.places
        new = found.absent
        # Each pair moves up by the number of new ones before it.
        steps = new.long()
        moved = steps.cumsum(0).sub_(steps).add_(places)
        size = len(self) + int(steps.sum().cpu())
        both = zip(columns, numbers, strict=True)
        if self.is_compiled_for(numbers[-1]):
            return [kernels().merged(column, places, moved, each, size) for column, each in both]
        old = new.new_ones(size).scatter_(0, moved, ~new)
        return [each.new_empty(size).masked_scatter_(old, column).scatter_(0, moved, each) for column, each in both]

    def carry(self, numbers: Tensor, other: "Pairs", out: Tensor) -> Tensor:
        """Write the `numbers` of those of these pairs that the `other` has too into its numbers, `out`."""
        if self.is_compiled_for(numbers):
            kernels().carry(self.keys, numbers, other.keys, out)
            return out
        return out.copy_(self.find(other.keys).of(numbers, out))

    def dense(self, numbers: Tensor) -> Tensor:
        """Return the numbers as a tensor [B, N, M], with zero for the other pairs."""
        return numbers.new_zeros(self.shape).view(-1).index_copy_(0, self.keys, numbers).view(self.shape)

    @cached_property
    def instances(self) -> list["Pairs"]:
        """Return each instance's pairs on their own."""
        instances, rows, columns = self.shape
        # Never `self`: a cycle would keep a round's indices alive until the collector ran.
        if instances == 1:
            alone = Pairs(self.keys, self.shape)
            alone.starts = self.starts
            return [alone]
        return [Pairs(keys, (1, rows, columns)) for keys in (self.keys % (rows * columns)).split(self.sizes)]

    def find(self, keys: Tensor) -> Found:
        places = self._places(keys)
        if not len(self):
            return Found(places, places, keys >= 0)
        nearest = places.clamp(max=len(self) - 1)
        return Found(places, nearest, self.keys.index_select(0, nearest) != keys)

    def _places(self, keys: Tensor) -> Tensor:
        if self._takes_kernels:
            return kernels().search(self.keys, keys)
        return torch.searchsorted(self.keys, keys)

    def within(self, chunks: Sequence[Tensor], *numbers: Tensor) -> Iterator[list[Tensor]]:
        """Give for each chunk of rows the flat places of its pairs in its block [n, M], and their `numbers`."""
        if not len(chunks[0]):
            yield [each[:0] for each in (self.keys, *numbers)]
            return
        rows = torch.cat(list(chunks))
        edges = sent(torch.tensor([0, *map(len, chunks)]).cumsum(0), self.keys)
        firsts = self.starts.index_select(0, rows)
        lengths = self.starts[1:].index_select(0, rows) - firsts
        facts = [lengths.cumsum(0).index_select(0, edges[1:] - 1), (rows.diff() == 1).all()[None], rows[:1], firsts[:1]]
        *ends, unbroken, row, offset = torch.cat([fact.long() for fact in facts]).cpu().tolist()
        place = 0
        for chunk, begin, end in zip(chunks, [0, *ends], ends, strict=False):
            if unbroken:
                keys, *theirs = (each[offset + begin : offset + end] for each in (self.keys, *numbers))
                yield [keys - (row + place) * self.shape[2], *theirs]
            else:
                first = firsts[place : place + len(chunk)]
                length = lengths[place : place + len(chunk)]
                owners = torch.repeat_interleave(length, output_size=end - begin)
                pairs = (first + length - length.cumsum(0)).index_select(0, owners)
                pairs += torch.arange(end - begin, device=pairs.device)
                moves = (torch.arange(len(chunk), device=chunk.device) - chunk) * self.shape[2]
                keys, *theirs = (each.index_select(0, pairs) for each in (self.keys, *numbers))
                yield [keys.add_(moves.index_select(0, owners)), *theirs]
            place += len(chunk)


def _less(indices: Tensor, start: int) -> Tensor:
    return indices - start if start else indices


@cache
def _hush_csr() -> None:
    """torch warns once, at the first CSR tensor, that they are in beta. Some versions add that they are unchecked."""
    with _FILTERS, warnings.catch_warnings(action="ignore"):
        torch.sparse_csr_tensor([0, 1], [0], [0.0], (1, 1), device="cpu", check_invariants=False)


def _bags(members: Tensor, starts: Tensor, weights: Tensor, table: Tensor) -> Tensor:
    """Multiply by embedding bags, which are as quick as the CSR product that MPS lacks, and sum in a fixed order."""
    table = table.contiguous()
    return embedding_bag(members, table, starts, mode="sum", per_sample_weights=weights, include_last_offset=True)
