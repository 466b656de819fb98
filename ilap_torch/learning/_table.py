"""Numbers for a growing set of pairs, as a module's buffers."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor, nn

from ilap_torch.matrices import Pairs


class PairTable(nn.Module):
    """Ascending flat `keys` [K] into a tensor of `shape` [B, N, M], and a buffer [K] for each of the `columns`.

    The keys are replaced, never changed, so that others may share them.

    Example:
        >>> table = PairTable((1, 2, 2), torch.float32, "visits")
        >>> for keys in ([3], [0, 3]):
        ...     table.update(torch.tensor(keys), lambda visits: [visits + 1])
        >>> table.read()
        [tensor([0, 3]), tensor([1., 2.])]
    """

    keys: Tensor

    def __init__(self, shape: tuple[int, int, int], dtype: torch.dtype, *columns: str) -> None:
        super().__init__()
        self.shape, self._names = shape, ("keys", *columns)
        for name in self._names:
            self.register_buffer(name, torch.zeros(0, dtype=dtype if name in columns else torch.int64))

    @cached_property
    def pairs(self) -> Pairs:
        return Pairs(self.keys, self.shape)

    def read(self) -> list[Tensor]:
        """The keys, and then each column."""
        return [self.get_buffer(name) for name in self._names]

    def replace(self, *tensors: Tensor) -> None:
        for name, tensor in zip(self._names, tensors, strict=True):
            setattr(self, name, tensor)
        self._forget()

    def update(self, keys: Tensor, formula: Callable[..., Sequence[Tensor]]) -> None:
        """Set the numbers of these ascending keys to a `formula` of what each column has for them, or of 0."""
        found, columns = self.pairs.find(keys), self.read()
        numbers = formula(*(found.of(column, 0) for column in columns[1:]))
        self.replace(*self.pairs.merged(found, columns, (keys, *numbers)))

    def inherit(self, smaller: "PairTable") -> None:
        """Take over the table of the first of these users and items."""
        (_, users, items), (_, old_users, old_items) = self.shape, smaller.shape
        self.load_state_dict(smaller.state_dict())
        rows = self.keys // old_items
        self.keys = (rows + rows // old_users * (users - old_users)) * items + self.keys % old_items

    def _forget(self) -> None:
        """Drop what was worked out from the buffers."""
        for name in list(vars(self)):
            if isinstance(getattr(type(self), name, None), cached_property):
                del vars(self)[name]

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        self._forget()
        return super()._apply(*args, **kwargs)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        """Make room for as many pairs as were stored."""
        self.replace(*(each.new_empty(len(state.get(f"{prefix}keys", ()))) for each in self.read()))
        super()._load_from_state_dict(state, prefix, *args)
