"""The caller's ids for users or items, and their positions."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from ilap_torch.core.errors import InputError, check_whole
from ilap_torch.core.frames import has_labels, indexed, is_pandas, one_column
from ilap_torch.core.ids import canonical
from ilap_torch.market import whole_numbers

Id = str | int


class Vocabulary:
    """Distinct ids in order. It never changes: adding ids gives a new one."""

    def __init__(self, side: str, ids: Any) -> None:
        """`ids` are a sequence, or a count for 0..n-1."""
        self.side = side
        self.ids: Sequence[Id]
        if isinstance(ids, Integral) or (isinstance(ids, range) and ids == range(len(ids))):
            self.ids = range(check_whole(f"The number of {side}s", len(ids) if isinstance(ids, range) else ids, 0))
            return
        self.ids = tuple(self._checked(ids))
        if len(self._places) < len(self.ids):
            [(name, _)] = Counter(self.ids).most_common(1)
            raise InputError(f"The {side} id {name!r} is already present. Each {side} needs an id of its own.")
        if self.ids == tuple(range(len(self.ids))):
            self.ids = range(len(self.ids))
            del self._places

    @cached_property
    def _places(self) -> dict[Id, int]:
        return {name: place for place, name in enumerate(self.ids)}

    def __len__(self) -> int:
        return len(self.ids)

    def extended(self, ids: Any) -> "Vocabulary":
        if isinstance(ids, Integral):
            raise InputError(f"Give the new {self.side}s as a list of ids, such as [{ids}].")
        return Vocabulary(self.side, [*self.ids, *as_list(ids)])

    def places(self, ids: Any) -> np.ndarray:
        """The position of each id."""
        whole = type(ids) is np.ndarray and ids.ndim == 1 and ids.dtype.kind in "iu"
        # The ids 0..n-1 are their own positions.
        if whole and isinstance(self.ids, range) and len(ids) and ids.min() >= 0 and ids.max() < len(self):
            return ids.astype(np.int64)
        ids = as_list(ids)
        try:
            return np.fromiter(map(self._places.__getitem__, ids), np.int64, len(ids))
        except KeyError:
            return self._retyped_places(ids)
        except TypeError:
            raise InputError(f"The {self.side} ids must be a flat sequence of text or whole numbers.") from None

    def _retyped_places(self, ids: list[Any]) -> np.ndarray:
        """Allowing for accents and spaces that were typed another way."""
        known = {_typed(name): place for name, place in self._places.items()} | self._places
        try:
            return np.array(
                [known[name if isinstance(name, Hashable) and name in known else _typed(name)] for name in ids],
                dtype=np.int64,
            )
        except KeyError as error:
            name = error.args[0]
            twin = next((each for each in self.ids if str(each) == str(name)), None)
            cure = f"Add it with add_{self.side}s first." if twin is None else f"Its type differs from {twin!r}."
            raise InputError(f"Unknown {self.side} {name!r}. {cure}") from None

    def named(self, places: np.ndarray) -> list[Id]:
        """The id at each position."""
        return places.tolist() if isinstance(self.ids, range) else list(map(self.ids.__getitem__, places.tolist()))

    def counts(self, name: str, values: Any) -> np.ndarray:
        """Whole numbers in id order, from one number, a sequence or a mapping. Ids left out get 0."""
        values = one_column(indexed(values, self.ids), name)
        if not (isinstance(values, Mapping) or (is_pandas(values) and has_labels(values.index, self.ids))):
            return whole_numbers(name, values, len(self))
        counts = np.zeros(len(self), dtype=np.int64)
        pairs = list(values.items())
        places = self.places([key for key, _ in pairs])
        if len(set(places)) < len(places):
            raise InputError(f"{name} has {self.ids[int(np.bincount(places).argmax())]!r} twice. Keep one.")
        try:
            counts[places] = whole_numbers(name, [value for _, value in pairs], len(pairs))
        except InputError:
            # Once more one by one, to name the id.
            for key, value in pairs:
                whole_numbers(f"{name}[{key!r}]", value, 1)
            raise
        return counts

    def _checked(self, ids: Any) -> Iterable[Id]:
        if isinstance(ids, set | frozenset):
            raise InputError(f"The {self.side}s are a set, whose order changes between runs. Give a sorted list.")
        for name in as_list(ids):
            if isinstance(name, str):
                yield str(name)
            elif isinstance(name, Integral | float) and not isinstance(name, bool) and name % 1 == 0:
                yield int(name)
            else:
                raise InputError(f"A {self.side} id must be text or a whole number, not {name!r}.")


def _typed(name: Any) -> Any:
    return canonical(name) if isinstance(name, str) else str(name) if not isinstance(name, Hashable) else name


def as_list(values: Any) -> list[Any]:
    """A sequence, array or tensor as a list of plain values. A single value stands for a list of one."""
    values = one_column(values, "A list of ids")
    if hasattr(values, "tolist"):
        values = values.tolist()
    elif isinstance(values, list | tuple) and values and hasattr(values[0], "tolist"):
        values = [value.tolist() if hasattr(value, "tolist") else value for value in values]
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str | bytes) else [values]
