"""This module holds the caller's ids for users or items, and their positions."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from hashlib import blake2b
from numbers import Integral, Number
from typing import Any
from uuid import UUID

import numpy as np

from ilap_torch.core.errors import InputError, check_whole
from ilap_torch.core.frames import indexed, one_column
from ilap_torch.core.ids import canonical
from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.market import MOST_SEATS, given_by_id, whole_numbers

Id = str | int | UUID
# Hashes that repeat may do so by chance, so this many are looked into.
_SUSPECTS = 16


class Vocabulary:
    """These are distinct ids in order. It never changes: adding ids gives a new one."""

    def __init__(self, side: str, ids: Any, shards: Shards = ALONE) -> None:
        """`ids` are a sequence, or a count for 0..n-1. Each of the `shards` has other ids of the same side."""
        self.side = side
        self.shards = shards
        self.ids: Sequence[Id]
        if isinstance(ids, Integral) or (isinstance(ids, range) and ids.step == 1 and _is_small(ids.start)):
            if isinstance(ids, range):
                self.ids = ids
            else:
                self.ids = range(check_whole(f"The number of {side}s", ids, 0))
            return
        if isinstance(ids, set | frozenset):
            raise InputError(f"The {side}s are a set, whose order changes between runs. Give a sorted list.")
        self.ids = tuple(checked_ids(side, ids))
        first = self.ids[0] if self.ids else 0
        if isinstance(first, int) and _is_small(first):
            run = range(first, first + len(self))
            if self.ids == tuple(run):
                self.ids = run
                return
        if len(self._places) < len(self.ids):
            raise self._repeated(Counter(self.ids).most_common(1)[0][0])

    def _repeated(self, name: Id, where: str = "") -> InputError:
        return InputError(
            f"The {self.side} id {name!r} is already present{where}. Each {self.side} needs an id of its own."
        )

    def require_unshared(self) -> None:
        """Raise `InputError` if another process has one of these ids. Each compares a share of all ids' hashes."""
        group = self.shards
        if group.size == 1:
            return
        ids = self.ids
        if isinstance(ids, range):
            hashes = np.arange(ids.start, ids.stop)
        else:
            hashes = np.array(list(map(_hash, ids)), np.int64)
        seen = np.sort(np.concatenate(group.exchange([hashes[hashes % group.size == k] for k in range(group.size)])))
        suspects = np.flatnonzero(np.isin(hashes, group.gather(seen[1:][seen[1:] == seen[:-1]][:_SUSPECTS])))
        for name, count in Counter(group.gather_list(self.named(suspects))).items():
            if count > 1:
                raise self._repeated(name, " in another process")

    @cached_property
    def _places(self) -> dict[Id, int]:
        return {name: place for place, name in enumerate(self.ids)}

    def __len__(self) -> int:
        return len(self.ids)

    def extended(self, ids: Any) -> "Vocabulary":
        if isinstance(ids, Integral):
            raise InputError(f"Give the new {self.side}s as a list of ids, such as [{ids}].")
        return Vocabulary(self.side, [*self.ids, *exact_ids(self.side, ids)], self.shards)

    def without(self, ids: Any) -> tuple["Vocabulary", np.ndarray]:
        """Return the vocabulary without these ids, and the new position of each present id, or -1."""
        kept = np.ones(len(self), dtype=bool)
        kept[self.places(ids)] = False
        rest = self
        if not kept.all():
            rest = Vocabulary(self.side, self.named(np.flatnonzero(kept)), self.shards)
        return rest, np.where(kept, kept.cumsum() - 1, -1)

    def places(self, ids: Any) -> np.ndarray:
        """Return the position of each id."""
        whole = type(ids) is np.ndarray and ids.ndim == 1 and ids.dtype.kind in "iu"
        # Consecutive numbers need no table.
        run = self.ids
        if whole and isinstance(run, range) and len(ids) and int(ids.min()) in run and int(ids.max()) in run:
            return ids.astype(np.int64) - run.start
        ids = exact_ids(self.side, ids)
        with suppress(KeyError, TypeError):
            return np.fromiter(map(self._places.__getitem__, ids), np.int64, len(ids))
        return np.fromiter(map(self.place, ids), np.int64, len(ids))

    def labelled(self, labels: Sequence[Hashable], name: str) -> np.ndarray:
        return self.places(labels)

    def __contains__(self, name: Any) -> bool:
        return isinstance(name, Hashable) and self._find_retyped(name) is not None

    def place(self, name: Any) -> int:
        """Return the position of one id, in a time that does not grow with their number."""
        if not isinstance(name, Hashable):
            raise InputError(f"The {self.side} ids must be a flat sequence of text, whole numbers or UUIDs.")
        _require_exact(self.side, name)
        place = self._find_retyped(name)
        if place is not None:
            return place
        cure = f"Add it with add_{self.side}s first."
        for kind in (str, int, UUID):
            with suppress(ValueError):
                twin = kind(str(name))
                if self._find(twin) is not None:
                    cure = f"Its type differs from {twin!r}."
        raise InputError(f"Unknown {self.side} {name!r}. {cure}")

    def _find_retyped(self, name: Any) -> int | None:
        """Find an id, allowing for accents and spaces that were typed another way."""
        place = self._find(name)
        if place is not None or not isinstance(name, str) or isinstance(self.ids, range):
            return place
        typed = canonical(name)
        return self._places.get(typed, self._retyped.get(typed))

    def _find(self, name: Any) -> int | None:
        if not isinstance(self.ids, range):
            return self._places.get(name)
        whole = type(name) is int or (isinstance(name, Number | np.bool_) and name % 1 == 0)  # type: ignore[operator]
        if whole and self.ids.start <= name < self.ids.stop:
            return int(name) - self.ids.start
        return None

    @cached_property
    def _retyped(self) -> dict[Id, int]:
        texts = ((name, place) for name, place in self._places.items() if isinstance(name, str))
        return {canonical(name): place for name, place in texts if canonical(name) != name}

    def named(self, places: np.ndarray) -> list[Id]:
        """Return the id at each position."""
        if isinstance(self.ids, range):
            return (places + self.ids.start).tolist()
        return list(map(self.ids.__getitem__, places.tolist()))

    def counts(self, name: str, values: Any) -> np.ndarray:
        """Return whole numbers in id order, from one number, a sequence or a mapping. Ids left out get 0."""
        values = one_column(indexed(values, self.ids), name)
        named = given_by_id(name, values, self)
        if named is None:
            return whole_numbers(name, values, len(self), MOST_SEATS)
        places, given = named
        counts = np.zeros(len(self), np.int64)
        try:
            counts[places] = whole_numbers(name, given, len(given), MOST_SEATS)
        except InputError:
            # The numbers are checked again one by one, to name the id.
            for key, value in zip(self.named(places), given, strict=True):
                whole_numbers(f"{name}[{key!r}]", value, 1)
            raise
        return counts


def _is_small(number: int) -> bool:
    """Say whether the numbers that follow this one fit an int64."""
    return abs(number) < 2**62


def _hash(name: Id) -> int:
    """Return a hash that is the same in every process, as Python's own is not."""
    if isinstance(name, int) and _is_small(name):
        return name
    return int.from_bytes(blake2b(repr(name).encode(), digest_size=8).digest(), signed=True)


def checked_ids(side: str, ids: Any) -> list[Id]:
    """Return the ids of a "user", an "item" or an "event" as plain values."""

    def checked(name: Any) -> Id:
        if isinstance(name, str | UUID):
            # A member of an enum would give its own name to `str`.
            if isinstance(name, UUID):
                return name
            return str.__str__(name)
        if isinstance(name, Integral | float) and not isinstance(name, bool) and name % 1 == 0:
            return int(name)
        raise InputError(f"Each {side} id must be text, a whole number or a UUID, not {name!r}.")

    return [name if type(name) in (str, int) else checked(name) for name in exact_ids(side, ids)]


def exact_ids(side: str, ids: Any) -> list[Any]:
    """Return them as a list, unless one is a float so large that several whole numbers round to it."""
    names = as_list(ids)
    if any(issubclass(kind, float) for kind in set(map(type, names))):
        # A list has lost the precision that its floats had.
        originals: Any
        if isinstance(ids, list | tuple):
            originals = ids
        else:
            originals = np.ravel(ids.cpu() if hasattr(ids, "cpu") else ids)
        for name in (*names, *originals):
            _require_exact(side, name)
    return names


def _require_exact(side: str, name: Any) -> None:
    if isinstance(name, float | np.floating) and 1 < np.spacing(np.abs(name)) < np.inf:
        raise InputError(
            f"The {side} id {name:.0f} is a float too large to be exact, so it may be another {side}'s. "
            "Keep ids as whole numbers or text. In pandas, a column with a gap needs the dtype Int64."
        )


def stored_ids(ids: Iterable[Id]) -> list[Any]:
    """Loading a UUID would run code, so it becomes a tuple."""
    return [(name.hex,) if isinstance(name, UUID) else name for name in ids]


def restored_ids(stored: list[Any]) -> list[Id]:
    return [UUID(*name) if type(name) is tuple else name for name in stored]


def as_list(values: Any) -> list[Any]:
    """Return a sequence, array or tensor as a list of plain values. A single value stands for a list of one."""
    values = one_column(values, "A list of ids")
    if hasattr(values, "tolist"):
        values = values.tolist()
    elif isinstance(values, list | tuple) and values and hasattr(values[0], "tolist"):
        values = [value.tolist() if hasattr(value, "tolist") else value for value in values]
    if isinstance(values, Iterable) and not isinstance(values, str | bytes):
        return list(values)
    return [values]
