"""A lazy matrix computes one instance's value for every pair, a block of users at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ilap_torch.core.devices import Placed, suits_kernels
from ilap_torch.core.fused import fused
from ilap_torch.core.kernels import kernels_in

# Numbers in a block. A CPU is quickest when they stay in its cache, and a GPU when there are many.
_CPU_BLOCK = 2**19
_GPU_BLOCK = 2**25


def block_rows(width: int, device: torch.device) -> int:
    """Return how many rows of this width make a block."""
    block_size = _CPU_BLOCK if device.type == "cpu" else _GPU_BLOCK
    return max(block_size // max(width, 1), 1)


def is_small(shape: Sequence[int]) -> bool:
    """Say whether a matrix of this shape [..., N, M] is held whole, as one block of a CPU's.

    It is so on every device, since some results are only approximated in larger markets, and must not depend on that.
    """
    return shape[-2] <= block_rows(shape[-1], torch.device("cpu"))


def kernels() -> Any:
    """Return the compiled operations, or None. Only a market of more than one block waits for them to load."""
    return kernels_in("ilap_torch.matrices._kernels")


def is_compiled(numbers: Placed) -> bool:
    """Say whether operations on these numbers take their compiled kernels, rather than their definitions in torch."""
    return suits_kernels(numbers) and kernels() is not None


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """Return left @ right. On CUDA, torch 2.13 needs a C compiler for a batch of products over one column."""
    return left * right if left.shape[-1] == 1 else left @ right


def joined(parts: Sequence[Tensor]) -> Tensor:
    """Return `torch.cat` of the parts. A single part is not copied, and on a GPU there is seldom more than one."""
    if len(parts) == 1:
        return parts[0]
    return torch.cat(list(parts))


def collected(parts: Iterable[Tensor], rows: int) -> Tensor:
    """Return `torch.cat` of what is left of each block, with so many `rows` in all, and keep no part for long.

    Small tensors that are kept get cut from the memory of freed blocks. The C library then cannot give that to the
    next block, and a pass comes to take as much memory as the whole matrix.
    """
    table = None
    start = 0
    for part in parts:
        if len(part) == rows:
            return part
        if table is None:
            table = part.new_empty(rows, *part.shape[1:])
        table[start : start + len(part)] = part
        start += len(part)
    assert table is not None
    return table


class LazyMatrix:
    """This is a matrix of `shape` [N, M]. A subclass writes `blocks`, and `at` if it has a quicker way."""

    def __init__(self, shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> None:
        self.shape = (shape[0], shape[1])
        self.dtype = dtype
        self.device = device

    def blocks(self, chunks: Sequence[Tensor]) -> Iterator[Tensor]:
        """Yield the rows [n, M] of each chunk of users [n], in new tensors that the caller may change.

        All chunks are named at once, so that a GPU is waited for once at most.
        """
        raise NotImplementedError

    def at(self, users: Tensor, items: Tensor) -> Tensor:
        """Return the values [K] of these pairs."""
        blocks = zip(self.blocks(self.chunks(users)), self.chunks(items), strict=True)
        return collected((block.gather(1, chosen[:, None])[:, 0] for block, chosen in blocks), len(users))

    def chunks(self, users: Tensor | None = None) -> Sequence[Tensor]:
        """Return these users, by default all, in chunks whose rows make a block."""
        if users is None:
            users = torch.arange(self.shape[0], device=self.device)
        return users.split(block_rows(self.shape[1], self.device))

    def dense(self) -> Tensor:
        return torch.cat(list(self.blocks(self.chunks())))

    def kept(self) -> "LazyMatrix":
        """Return the same values, computed once and for all if they make one block."""
        if is_small(self.shape):
            return Dense(self.dense())
        return self

    def averaged(self, sample: Tensor) -> "LazyMatrix":
        """Return rougher values, if any are much quicker to compute. They may rest on a `sample` of the users [n]."""
        return self


class Dense(LazyMatrix):
    def __init__(self, values: Tensor) -> None:
        super().__init__(values.shape, values.dtype, values.device)
        self.values = values

    def blocks(self, chunks: Sequence[Tensor]) -> Iterator[Tensor]:
        return (self.values.index_select(0, users) for users in chunks)

    def at(self, users: Tensor, items: Tensor) -> Tensor:
        return self.values[users, items]

    def kept(self) -> LazyMatrix:
        return self


class Product(LazyMatrix):
    """This is left @ right^T, of [N, R] and [M, R]."""

    def __init__(self, left: Tensor, right: Tensor) -> None:
        super().__init__((len(left), len(right)), left.dtype, left.device)
        self.left = left
        self.right = right

    def blocks(self, chunks: Sequence[Tensor]) -> Iterator[Tensor]:
        if is_compiled(self):
            return (kernels().product_rows(self.left, self._tiles, users, self.shape[1]) for users in chunks)
        columns = self.right.T.contiguous()
        return (self.left.index_select(0, users) @ columns for users in chunks)

    def at(self, users: Tensor, items: Tensor) -> Tensor:
        return dots(self.left, self.right, users, items)

    @cached_property
    def _tiles(self) -> Tensor:
        return kernels().tiled(self.right)


class SelectedRows(LazyMatrix):
    """This matrix is these `rows` [n] of another, which may repeat."""

    def __init__(self, base: LazyMatrix, rows: Tensor) -> None:
        super().__init__((len(rows), base.shape[1]), base.dtype, base.device)
        self._base = base
        self._rows = rows

    def blocks(self, chunks: Sequence[Tensor]) -> Iterator[Tensor]:
        return self._base.blocks([self._rows.index_select(0, users) for users in chunks])


class Mapped(LazyMatrix):
    """This is a `formula` of other matrices' values, pair by pair. It may overwrite its arguments."""

    def __init__(self, formula: Callable[..., Tensor], *parts: LazyMatrix) -> None:
        super().__init__(parts[0].shape, parts[0].dtype, parts[0].device)
        self._formula = formula
        self._parts = parts

    def blocks(self, chunks: Sequence[Tensor]) -> Iterator[Tensor]:
        return map(self._formula, *(part.blocks(chunks) for part in self._parts))

    def at(self, users: Tensor, items: Tensor) -> Tensor:
        return self._formula(*(part.at(users, items) for part in self._parts))

    def averaged(self, sample: Tensor) -> LazyMatrix:
        other = copy(self)
        other._parts = tuple(part.averaged(sample) for part in self._parts)
        return other


class MappedRows(Mapped):
    """This is a `Mapped` matrix whose formula needs whole rows."""

    at = LazyMatrix.at


@fused("ilap_torch.matrices._triton_pairs", "dots")
def dots(
    left: Tensor, right: Tensor, rows: Tensor, columns: Tensor, widened: Callable[[Tensor], Tensor] | None = None
) -> Tensor:
    """Return the entries [K] of left @ right^T in these rows and columns. The left's rows may be `widened` first."""
    left = left.contiguous()
    right = right.contiguous()
    # Two gathered tables must share the cache.
    size = block_rows(4 * right.shape[1], left.device)
    ones = left.new_ones(right.shape[1])
    entries = left.new_empty(len(rows))
    for some, its, out in zip(rows.split(size), columns.split(size), entries.split(size), strict=True):
        factors = left.index_select(0, some)
        if widened:
            factors = widened(factors)
        torch.mv(factors.mul_(right.index_select(0, its)), ones, out=out)
    return entries
