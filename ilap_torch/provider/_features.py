"""The features that a provider keeps for its policy."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ilap_torch.core.errors import InputError
from ilap_torch.market import numeric_array
from ilap_torch.policies import Policy
from ilap_torch.provider._vocabulary import Id, Vocabulary, as_list, is_mapping

if TYPE_CHECKING:
    from ilap_torch.provider._attributes import Attributes


@dataclass(frozen=True)
class Features:
    """Item `numbers` [M, R] for most policies, or both sides' attributes for one that `takes_features`."""

    numbers: np.ndarray | None = None
    users: "Attributes | None" = None
    items: "Attributes | None" = None

    @classmethod
    def checked(
        cls, policy_class: type[Policy], users: Vocabulary, of_users: Any, items: Vocabulary, of_items: Any
    ) -> "Features":
        described = cls().with_users(policy_class, users, of_users, 0)
        if policy_class.takes_features:
            return described.with_items(policy_class, items, of_items, 0)
        return cls(None if of_items is None else _feature_rows(of_items, items.ids))

    def with_users(self, policy_class: type[Policy], users: Vocabulary, features: Any, first: int) -> "Features":
        """With rows for the users from place `first` on."""
        if features is not None and not policy_class.takes_features:
            raise InputError("This algorithm has no use for user features. Leave them out, or choose bayes.")
        return Features(self.numbers, _extended(self.users, users, features, first), self.items)

    def with_items(self, policy_class: type[Policy], items: Vocabulary, features: Any, first: int) -> "Features":
        if policy_class.takes_features:
            return Features(None, self.users, _extended(self.items, items, features, first))
        if not policy_class.needs_features or self.numbers is None:
            return Features()
        rows = None if features is None else _feature_rows(features, items.ids[first:])
        if rows is None or rows.shape[1] != self.numbers.shape[1]:
            raise InputError(f"New items need {self.numbers.shape[1]} features each, as the present ones have.")
        return Features(np.vstack([self.numbers, rows]))

    def matrices(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The users' [N, D] and the items' [M, E]."""
        return self.users.matrix() if self.users else None, self.items.matrix() if self.items else self.numbers

    def stored(self) -> dict[str, Any]:
        attributes = {side: each.stored() for side, each in (("users", self.users), ("items", self.items)) if each}
        return {"features": None if self.numbers is None else torch.tensor(self.numbers), "attributes": attributes}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Features":
        stored = saved.get("attributes", {})
        sides = {side: _attributes().restored(columns, len(saved[side])) for side, columns in stored.items()}
        return cls(None if saved["features"] is None else saved["features"].numpy(), **sides)


def _attributes() -> type["Attributes"]:
    """Imported late, to spare those without features the wait for pandas."""
    from ilap_torch.provider._attributes import Attributes

    return Attributes


def _extended(known: "Attributes | None", vocabulary: Vocabulary, features: Any, first: int) -> "Attributes | None":
    if known is None and features is None:
        return None
    return (known or _attributes().restored([], first)).extended(features, vocabulary)


def _feature_rows(features: Any, ids: tuple[Id, ...]) -> np.ndarray:
    """A row for each of these items."""
    if hasattr(features, "loc") and is_mapping(features, len(ids)):
        features = dict(zip(as_list(features.index), features.to_numpy(), strict=True))
    if isinstance(features, dict):
        if missing := [name for name in ids if name not in features]:
            raise InputError(f"Item {missing[0]!r} has no features. Give a row for every item.")
        features = [numeric_array("item features", features[name]) for name in ids]
    rows = numeric_array("item features", features)
    if rows.ndim != 2 or len(rows) != len(ids) or not rows.shape[1]:
        raise InputError(f"Item features must have one row for each of {len(ids)} items, not shape {rows.shape}.")
    for row in np.flatnonzero(~np.isfinite(rows).all(axis=1))[:1]:
        raise InputError(f"The features of item {ids[row]!r} contain NaN or infinity. They must be finite.")
    return rows.copy()
