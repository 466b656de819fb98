"""This module keeps numbers for a growing set of pairs, as a torch module's buffers."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor, nn

from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.matrices import Pairs


class PairTable(nn.Module):
    """A table has ascending flat `keys` [K] into a `shape` [B, N, M], and a buffer [K] for each of the `columns`.

    The keys are replaced, never changed, so that others may share them.
    """

    keys: Tensor

    def __init__(self, shape: tuple[int, int, int], dtype: torch.dtype, *columns: str, shards: Shards = ALONE) -> None:
        super().__init__()
        self.shape = shape
        self.shards = shards
        self.names = "keys", *columns
        for name in self.names:
            kind = dtype if name in columns else torch.int64
            self.register_buffer(name, torch.zeros(0, dtype=kind))

    @cached_property
    def pairs(self) -> Pairs:
        return Pairs(self.keys, self.shape, self.shards)

    def sibling(self, dtype: torch.dtype, *columns: str) -> "PairTable":
        """Return an empty table of other columns, for the same users and items."""
        return PairTable(self.shape, dtype, *columns, shards=self.shards)

    def read(self) -> list[Tensor]:
        """Return the keys, and then each column."""
        return [self.get_buffer(name) for name in self.names]

    def replace(self, *tensors: Tensor) -> None:
        for name, tensor in zip(self.names, tensors, strict=True):
            setattr(self, name, tensor)
        self._forget()

    def update(self, keys: Tensor, formula: Callable[..., Sequence[Tensor]]) -> None:
        """Set the numbers of these ascending keys to a `formula` of what each column has for them, or of 0."""
        found = self.pairs.find(keys)
        columns = self.read()
        numbers = formula(*(found.of(column, 0) for column in columns[1:]))
        self.replace(*self.pairs.merged(found, columns, (keys, *numbers)))

    def inherit(self, other: "PairTable", users: Tensor | None = None, items: Tensor | None = None) -> None:
        """Take over another's table. Its `users` and `items` keep their order in these places, or go if that is -1."""
        _, height, width = self.shape
        _, old_height, old_width = other.shape
        self.load_state_dict(other.state_dict())
        rows = self.keys // old_width
        places = rows % old_height, self.keys % old_width
        user, item = (old if new is None else new[old] for old, new in zip(places, (users, items), strict=True))
        self.keys = (rows // old_height * height + user) * width + item
        if users is not None or items is not None:
            self.keep((user >= 0) & (item >= 0))
        for mine, theirs in zip(self.children(), other.children(), strict=True):
            assert isinstance(mine, PairTable) and isinstance(theirs, PairTable)
            mine.inherit(theirs, users, items)

    def keep(self, chosen: Tensor) -> None:
        """Drop all but the `chosen` pairs [K]."""
        kept = chosen.nonzero()[:, 0]
        self.replace(*(each.index_select(0, kept) for each in self.read()))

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
