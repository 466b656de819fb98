"""The features that a provider keeps for its policy."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ilap_torch.core.errors import InputError
from ilap_torch.core.frames import has_labels, in_order, indexed, is_frame, is_pandas, plain_name
from ilap_torch.market import numeric_array
from ilap_torch.policies import Model
from ilap_torch.provider._vocabulary import Id, Vocabulary, as_list

if TYPE_CHECKING:
    from ilap_torch.provider._attributes import Attributes


@dataclass(frozen=True)
class Features:
    """Item `numbers` [M, R] for most policies, or both sides' attributes for one that `takes_features`.

    Numbers that came from a frame keep its columns' `names`. If they were encoded from the attributes of the
    first `basis` items, later items are encoded in the same way.
    """

    numbers: np.ndarray | None = None
    users: "Attributes | None" = None
    items: "Attributes | None" = None
    names: list[int | str] | None = None
    basis: int = 0

    @classmethod
    def checked(cls, model: Model, users: Vocabulary, of_users: Any, items: Vocabulary, of_items: Any) -> "Features":
        described = cls().with_users(model, users, of_users, 0)
        if model.takes_features or of_items is None:
            return described.with_items(model, items, of_items, 0)
        of_items = _as_frame(of_items, items)
        if is_frame(of_items) and not _all_numbers(of_items):
            return cls(basis=len(items))._with_attributes(items, of_items, 0)
        names = list(map(plain_name, of_items.columns.tolist())) if is_frame(of_items) else None
        return cls(_feature_rows(of_items, items.ids), names=names)

    def with_users(self, model: Model, users: Vocabulary, features: Any, first: int) -> "Features":
        """With rows for the users from place `first` on."""
        if features is not None and not model.takes_features:
            raise InputError("This algorithm has no use for user features. Leave them out, or choose bayes.")
        return replace(self, users=_extended(self.users, users, features, first))

    def with_items(self, model: Model, items: Vocabulary, features: Any, first: int) -> "Features":
        if model.takes_features:
            return replace(self, items=_extended(self.items, items, features, first))
        if not model.needs_features or self.numbers is None:
            return Features()
        features = _as_frame(features, items)
        if self.items and features is not None:
            return self._with_attributes(items, features, first)
        if self.names and is_frame(features) and features.shape[1] == len(self.names):
            features = in_order(features.rename(columns=plain_name), self.names, "features", axis=1)
        rows = None if features is None else _feature_rows(features, items.ids[first:])
        if rows is None or rows.shape[1] != self.numbers.shape[1]:
            width = self.items.table.shape[1] if self.items else self.numbers.shape[1]
            raise InputError(f"New items need {width} features each, as the present ones have.")
        return replace(self, numbers=np.vstack([self.numbers, rows]))

    def _with_attributes(self, items: Vocabulary, features: Any, first: int) -> "Features":
        if is_frame(features):
            features = features.iloc[_places(features, items.ids[first:])].set_axis(items.ids[first:])
        attributes = _extended(self.items, items, features, first)
        assert attributes
        return replace(self, numbers=attributes.factors(self.basis), items=attributes)

    def only(self, users: np.ndarray, items: np.ndarray) -> "Features":
        """Those of the `users` [N] and the `items` [M] that stay."""
        kept = replace(self, users=self.users and self.users.only(users), items=self.items and self.items.only(items))
        if self.numbers is None or items.all():
            return kept
        if kept.items and items.any():
            with suppress(InputError):
                return replace(kept, numbers=kept.items.factors(count := int(items.sum())), basis=count)
        # If nothing sets the others apart any more, they keep their numbers.
        return replace(kept, numbers=self.numbers[items], items=None)

    def matrices(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The users' [N, D] and the items' [M, E]."""
        of_items = self.items.matrix() if self.items and self.numbers is None else self.numbers
        return self.users.matrix() if self.users else None, of_items

    def stored(self) -> dict[str, Any]:
        attributes = {side: each.stored() for side, each in (("users", self.users), ("items", self.items)) if each}
        numbers = None if self.numbers is None else torch.tensor(self.numbers)
        return {"features": numbers, "attributes": attributes, "feature_names": self.names, "feature_basis": self.basis}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Features":
        stored = saved.get("attributes", {})
        sides = {side: _attributes().restored(columns, len(saved[side])) for side, columns in stored.items()}
        numbers = None if saved["features"] is None else saved["features"].numpy()
        return cls(numbers, names=saved.get("feature_names"), basis=saved.get("feature_basis", 0), **sides)


def _attributes() -> type["Attributes"]:
    """Imported late, to spare those without features the wait for pandas."""
    from ilap_torch.provider._attributes import Attributes

    return Attributes


def _extended(known: "Attributes | None", vocabulary: Vocabulary, features: Any, first: int) -> "Attributes | None":
    if known is None and features is None:
        return None
    return (known or _attributes().restored([], first)).extended(features, vocabulary)


def _as_frame(features: Any, items: Vocabulary) -> Any:
    """Whatever names its columns as a frame, and anything else as it is."""
    if isinstance(features, Mapping) and any(isinstance(row, Mapping) or is_pandas(row) for row in features.values()):
        import pandas as pd

        return pd.DataFrame([dict(row) for row in features.values()], list(features))
    features = indexed(features, items.ids)
    column = is_pandas(features) and features.ndim == 1 and all(np.ndim(row) == 0 for row in features.head(1))
    return features.to_frame() if column else features


def _all_numbers(frame: Any) -> bool:
    if any(kind.kind in "mM" or kind == "category" for kind in frame.dtypes):
        return False
    try:
        numeric_array("item features", frame)
    except InputError:
        return False
    return True


def _places(features: Any, ids: Sequence[Id]) -> list[int]:
    """The row of each of these items, in a pandas object or a mapping that may describe others too."""
    if is_pandas(features) and not has_labels(features.index, ids):
        return list(range(len(ids)))
    labels = as_list(features.index if is_pandas(features) else list(features))
    places = {name: place for place, name in enumerate(labels)}
    if len(places) < len(labels):
        raise InputError(f"Item {Counter(labels).most_common(1)[0][0]!r} has two rows of features. Keep one.")
    if missing := [name for name in ids if name not in places]:
        raise InputError(f"Item {missing[0]!r} has no features. Give a row for every item.")
    return [places[name] for name in ids]


def _feature_rows(features: Any, ids: Sequence[Id]) -> np.ndarray:
    """A row of numbers for each of these items."""
    if is_frame(features):
        features = features.iloc[_places(features, ids)]
    elif is_pandas(features) or isinstance(features, Mapping):
        given = [row for _, row in features.items()]
        features = [numeric_array("item features", given[place]) for place in _places(features, ids)]
    rows = numeric_array("item features", features)
    if rows.ndim != 2 or len(rows) != len(ids) or not rows.shape[1]:
        raise InputError(f"Item features must have one row for each of {len(ids)} items, not shape {rows.shape}.")
    for row in np.flatnonzero(~np.isfinite(rows).all(axis=1))[:1]:
        raise InputError(f"The features of item {ids[row]!r} contain NaN or infinity. They must be finite.")
    return rows.copy()
