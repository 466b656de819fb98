"""A batch has each instance's value matrix. Arithmetic on them is put off until a block is read."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ilap_torch.matrices._matrix import Dense, LazyMatrix, Mapped, MappedRows, collected, is_small, joined
from ilap_torch.matrices._pairs import Pairs
from ilap_torch.matrices._sparse import Patched, patch


class Batch:
    """A batch stands for a tensor [B, N, M]. It adds, subtracts and multiplies as one does.

    Matrices that make one block each are worked out at once, for all instances together.
    """

    def __init__(self, matrices: Iterable[LazyMatrix], held: Tensor | None = None) -> None:
        self._matrices = tuple(matrices)
        self._held = held

    @classmethod
    def of(cls, values: "Values") -> "Batch":
        if not isinstance(values, Tensor):
            return values
        values = values.detach()
        whole = values if is_small(values.shape) else None
        return cls(map(Dense, values), whole)

    @property
    def shape(self) -> torch.Size:
        return torch.Size((len(self._matrices), *self[0].shape))

    @property
    def device(self) -> torch.device:
        return self[0].device

    def __iter__(self) -> Iterator[LazyMatrix]:
        return iter(self._matrices)

    def __getitem__(self, instance: int) -> LazyMatrix:
        return self._matrices[instance]

    def map(self, formula: Callable[..., Tensor], *others: "Values", by_rows: bool = False) -> "Batch":
        """Return a formula of these values, which it may overwrite, and the others'. `by_rows` gives it whole rows."""
        parts = [self, *map(Batch.of, others)]
        held = [part._held for part in parts if part._held is not None]
        if len(held) == len(parts):
            rows = formula(*(each.flatten(0, 1) for each in (self.dense(), *held[1:])))
            return Batch.of(rows.unflatten(0, (len(self._matrices), -1)))
        kind = MappedRows if by_rows else Mapped
        return Batch(kind(formula, *each) for each in zip(*parts, strict=True))

    def patched(self, pairs: Pairs, numbers: Tensor, share: Tensor | None = None) -> "Batch":
        """Return the values with `numbers` [K] on these pairs instead, plus any `share` [K] of the present values."""
        if self._held is not None:
            return Batch.of(patch(self.dense(), pairs.keys, numbers, share))
        if share is None:
            shares = [None] * len(pairs.sizes)
        else:
            shares = share.split(pairs.sizes)
        return Batch(map(Patched, self, pairs.instances, numbers.split(pairs.sizes), shares))

    def averaged(self, sample: Tensor) -> "Batch":
        """See `LazyMatrix.averaged`."""
        return Batch((matrix.averaged(sample) for matrix in self), self._held)

    def dense(self) -> Tensor:
        """Return a new tensor, which the caller may change."""
        if self._held is not None:
            return self._held.clone(memory_format=torch.contiguous_format)
        return torch.stack([matrix.dense() for matrix in self])

    def at(self, pairs: Pairs) -> Tensor:
        """Return the values [K] of these pairs."""
        if self._held is not None:
            return self._held.reshape(-1).index_select(0, pairs.keys)
        both = zip(self, pairs.instances, strict=True)
        return joined([matrix.at(own.rows.long(), own.columns.long()) for matrix, own in both])

    def norms(self) -> Tensor:
        """Return the root of each instance's sum of squares [B]."""
        if self._held is not None:
            return vector_norm(self._held, dim=(1, 2))
        by_instance = []
        for matrix in self:
            chunks = matrix.chunks()
            by_instance.append(collected((vector_norm(block)[None] for block in matrix.blocks(chunks)), len(chunks)))
        return vector_norm(torch.stack(by_instance), dim=1)

    def row_norms(self) -> Tensor:
        """Return the root of each row's sum of squares [B, N, 1]."""
        if self._held is not None:
            return vector_norm(self._held, dim=2, keepdim=True)
        by_instance = [(vector_norm(block, dim=1) for block in matrix.blocks(matrix.chunks())) for matrix in self]
        return torch.stack([collected(norms, self.shape[1]) for norms in by_instance])[..., None]

    def __add__(self, other: "Values | float") -> "Batch":
        return self._combined(Tensor.add_, other)

    def __sub__(self, other: "Values | float") -> "Batch":
        return self._combined(Tensor.sub_, other)

    def __mul__(self, other: "Values | float") -> "Batch":
        return self._combined(Tensor.mul_, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def _combined(self, operation: Callable[..., Tensor], other: "Values | float") -> "Batch":
        if isinstance(other, Tensor):
            other = other.expand(self.shape)
        if isinstance(other, Tensor | Batch):
            return self.map(operation, other)
        return self.map(lambda block: operation(block, other))


Values: TypeAlias = Tensor | Batch
