"""The value matrices of a batch of instances, and arithmetic on them that is put off until a block is read."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import torch
from torch import Tensor

from ilap_torch.matrices._matrix import Dense, Mapped, MappedRows, Matrix
from ilap_torch.matrices._pairs import Pairs
from ilap_torch.matrices._sparse import Patched


class Batch:
    """Stands for a tensor [B, N, M]. It adds, subtracts and multiplies as one does."""

    def __init__(self, matrices: Iterable[Matrix]) -> None:
        self._matrices = tuple(matrices)

    @classmethod
    def of(cls, values: "Values") -> "Batch":
        return cls(map(Dense, values.detach())) if isinstance(values, Tensor) else values

    def __iter__(self) -> Iterator[Matrix]:
        return iter(self._matrices)

    def __getitem__(self, instance: int) -> Matrix:
        return self._matrices[instance]

    def map(self, formula: Callable[..., Tensor], *others: "Values", by_rows: bool = False) -> "Batch":
        """A formula of these values and the others', which it may overwrite. `by_rows` gives it whole rows."""
        kind = MappedRows if by_rows else Mapped
        return Batch(kind(formula, *parts) for parts in zip(self, *map(Batch.of, others), strict=True))

    def patched(self, pairs: Pairs, numbers: Tensor, share: Tensor | None = None) -> "Batch":
        """On these pairs, `numbers` [K] instead, plus any `share` [K] of the present values."""
        shares = [None] * len(pairs.sizes) if share is None else share.split(pairs.sizes)
        return Batch(map(Patched, self, pairs.instances, numbers.split(pairs.sizes), shares))

    def kept(self) -> "Batch":
        return Batch(matrix.kept() for matrix in self)

    def dense(self) -> Tensor:
        return torch.stack([matrix.dense() for matrix in self])

    def __add__(self, other: "Values | float") -> "Batch":
        return self._combined(Tensor.add_, other)

    def __sub__(self, other: "Values | float") -> "Batch":
        return self._combined(Tensor.sub_, other)

    def __mul__(self, other: "Values | float") -> "Batch":
        return self._combined(Tensor.mul_, other)

    __radd__, __rmul__ = __add__, __mul__

    def _combined(self, operation: Callable[..., Tensor], other: "Values | float") -> "Batch":
        if isinstance(other, Tensor):
            other = other.expand(len(self._matrices), *self[0].shape)
        if isinstance(other, Tensor | Batch):
            return self.map(operation, other)
        return self.map(lambda block: operation(block, other))


Values: TypeAlias = Tensor | Batch
