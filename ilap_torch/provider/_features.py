"""This module holds the features that a provider keeps for its policy."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ilap_torch.core.errors import InputError
from ilap_torch.core.frames import in_order, is_frame, is_numbered, plain_name
from ilap_torch.market import numeric_array
from ilap_torch.policies import Model
from ilap_torch.provider._vocabulary import Vocabulary

if TYPE_CHECKING:
    from ilap_torch.provider._attributes import Attributes


@dataclass(frozen=True)
class Features:
    """These are item `numbers` [M, R] for most policies, or both sides' attributes for one that `takes_features`.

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
        finished = _finished_rows(of_items, len(items))
        if finished is not None:
            return cls(finished)
        table = _item_table(of_items, items, 0)
        if not _all_numbers(table):
            return cls(basis=len(items))._with_attributes(items, table)
        return cls(_numbers(table, items), names=_names(table, of_items))

    def with_users(self, model: Model, users: Vocabulary, features: Any, first: int) -> "Features":
        """Return the features with rows for the users from place `first` on."""
        if features is not None and not model.takes_features:
            raise InputError("This algorithm has no use for user features. Leave them out, or choose bayes.")
        return replace(self, users=_extended(self.users, users, features, first))

    def with_items(self, model: Model, items: Vocabulary, features: Any, first: int) -> "Features":
        if model.takes_features:
            return replace(self, items=_extended(self.items, items, features, first))
        if not model.needs_features or self.numbers is None:
            return Features()
        if features is not None:
            table = _item_table(features, items, first)
            if self.items:
                return self._with_attributes(items, table)
            if table.shape[1] == self.numbers.shape[1]:
                if self.names and _names(table, features):
                    table = in_order(table.rename(columns=plain_name), self.names, "features", axis=1)
                return replace(self, numbers=np.vstack([self.numbers, _numbers(table, items)]))
        if self.items:
            width = self.items.table.shape[1]
        else:
            width = self.numbers.shape[1]
        raise InputError(f"New items need {width} features each, as the present ones have.")

    def _with_attributes(self, items: Vocabulary, table: Any) -> "Features":
        """Return the features with these rows added, and all of them encoded as numbers."""
        first = len(items) - len(table)
        attributes = _extended(self.items, items, table.set_axis(items.ids[first:]), first)
        assert attributes
        return replace(self, numbers=attributes.factors(self.basis), items=attributes)

    def only(self, users: np.ndarray, items: np.ndarray) -> "Features":
        """Return the features of the `users` [N] and the `items` [M] that stay."""
        kept = replace(self, users=self.users and self.users.only(users), items=self.items and self.items.only(items))
        if self.numbers is None or items.all():
            return kept
        if kept.items and items.any():
            with suppress(InputError):
                count = int(items.sum())
                return replace(kept, numbers=kept.items.factors(count), basis=count)
        # If nothing sets the others apart any more, they keep their numbers.
        return replace(kept, numbers=self.numbers[items], items=None)

    def matrices(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Return the users' features [N, D] and the items' [M, E]."""
        if self.items and self.numbers is None:
            of_items = self.items.matrix()
        else:
            of_items = self.numbers
        return self.users.matrix() if self.users else None, of_items

    def stored(self) -> dict[str, Any]:
        attributes = {side: each.stored() for side, each in (("users", self.users), ("items", self.items)) if each}
        numbers = None
        if self.numbers is not None:
            numbers = torch.tensor(self.numbers)
        return {"features": numbers, "attributes": attributes, "feature_names": self.names, "feature_basis": self.basis}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Features":
        stored = saved.get("attributes", {})
        sides = {side: _attributes().restored(columns, len(saved[side])) for side, columns in stored.items()}
        numbers = None
        if saved["features"] is not None:
            numbers = saved["features"].numpy()
        return cls(numbers, names=saved.get("feature_names"), basis=saved.get("feature_basis", 0), **sides)


def _attributes() -> type["Attributes"]:
    """Import the class late, to spare those without features the wait for pandas."""
    from ilap_torch.provider._attributes import Attributes

    return Attributes


def _extended(known: "Attributes | None", vocabulary: Vocabulary, features: Any, first: int) -> "Attributes | None":
    if known is None and features is None:
        return None
    return (known or _attributes().restored([], first)).extended(features, vocabulary)


def _finished_rows(features: Any, count: int) -> np.ndarray | None:
    """Return a copy of features that are already a finite row for each item, and so need no pandas. Otherwise None."""
    if not isinstance(features, np.ndarray | torch.Tensor) or features.ndim != 2 or len(features) != count:
        return None
    if isinstance(features, np.ndarray) and features.dtype.kind != "f":
        return None
    rows = numeric_array("item features", features)
    if rows.size and np.isfinite(rows).all():
        return rows.copy()
    return None


def _item_table(features: Any, items: Vocabulary, first: int) -> Any:
    """Return a row for each of the items from place `first` on. The import is late, since it loads pandas."""
    from ilap_torch.provider._feature_rows import feature_rows

    return feature_rows(features, items, first, needs_all=True)


def _names(table: Any, given: Any) -> list[int | str] | None:
    """Return the names of a table's columns, unless they were made up for what was `given`."""
    if is_numbered(table.columns) and not is_frame(given):
        return None
    return [plain_name(name) for name in table.columns.tolist()]


def _all_numbers(frame: Any) -> bool:
    if any(kind.kind in "mM" or kind == "category" for kind in frame.dtypes):
        return False
    try:
        numeric_array("item features", frame)
    except InputError:
        return False
    return True


def _numbers(table: Any, items: Vocabulary) -> np.ndarray:
    """Return the finite numbers of a table that is indexed by the items' places."""
    rows = numeric_array("item features", table)
    if not rows.shape[1]:
        raise InputError("The item features have no columns. Give a row of numbers for every item.")
    is_finite = np.isfinite(rows).all(axis=1)
    if not is_finite.all():
        name = items.ids[table.index[is_finite.argmin()]]
        raise InputError(f"The features of item {name!r} contain NaN or infinity. They must be finite.")
    return rows.copy()
