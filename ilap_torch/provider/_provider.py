"""`Provider`: one policy behind the caller's own ids and reward scale."""

import copy
from dataclasses import dataclass
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from ilap_torch.core.devices import resolve_device
from ilap_torch.core.errors import InputError, check_number, check_rank
from ilap_torch.market import Allocation, Allowed, Market, numeric_array, worth
from ilap_torch.matrices import Batch
from ilap_torch.policies import Feedback, Footprint, Policy
from ilap_torch.provider._recipe import Recipe, require_room
from ilap_torch.provider._vocabulary import Id, Vocabulary, as_list, is_mapping
from ilap_torch.storage import archive

# A reward this many times `max_reward` is no noise, and would swamp float32 sums for good.
_WILDEST_REWARD = 1e4


class _AtMost(int):
    """A default rank, which gives way in a market too small for it."""


_DEFAULT_RANK = _AtMost(20)


@dataclass(frozen=True)
class Offers:
    """`users[k]` is offered `items[k]`. Both price arrays are [M], in item order and in reward units."""

    users: list[Id]
    items: list[Id]
    prices: np.ndarray
    equilibrium_prices: np.ndarray


class Prediction(NamedTuple):
    """The expected reward of each pair, and the standard deviation of that estimate, in reward units."""

    mean: np.ndarray
    deviation: np.ndarray


class Provider:
    """Learns what users like, and decides who is offered which item at what price.

    A call that raises `InputError` has changed nothing.

    Args:
        users, items: ids (text or whole numbers), or counts for the ids 0..n-1.
        algorithm: a name, as in `ilap run`, or a `Policy` subclass.
        rank: the number of factors that the lr_ algorithms learn.
        item_features: [M, R], or a mapping from item id. The cx_ algorithms need them.
        noise: the deviation of a reward, in reward units. None estimates it.
        max_reward: the top of the reward scale. Zero is the value of getting nothing.
        pricing: "paper", "equilibrium" or "risk". None for the algorithm's own.
        options: the algorithm's and the pricing rule's, such as `exploration` or `risk`.
    """

    def __init__(
        self,
        users: Any,
        items: Any,
        algorithm: str | type[Policy] = "lr_ilap",
        rank: int = _DEFAULT_RANK,
        item_features: Any = None,
        noise: float | None = None,
        max_reward: float = 1.0,
        seed: int = 0,
        device: str | torch.device = "auto",
        *,
        pricing: Any = None,
        solver: str = "auto",
        **options: Any,
    ) -> None:
        self._device = resolve_device(device)
        self._unit = check_number("max_reward", max_reward, 0, exclusive=True)
        self._recipe = Recipe.checked(algorithm, rank, noise, seed, pricing, solver, options, self._unit)
        # Counts may be huge, so they are sized up before their ids are made.
        sizes = [max(int(side), 1) if isinstance(side, Integral) else 1 for side in (users, items)]
        require_room(Footprint(sizes[0], sizes[1], min(self._recipe.rank, *sizes)), self._device)
        self._users, self._items = Vocabulary("user", users), Vocabulary("item", items)
        if rank is not _DEFAULT_RANK and self._users and self._items:
            check_rank("rank", rank, len(self._users), len(self._items))
        self._features = None if item_features is None else _feature_rows(item_features, self._items.ids)
        self._broker = self._recipe.build(len(self._users), len(self._items), self._features, self._device)

    @property
    def _policy(self) -> Policy:
        return self._broker.policy

    @property
    def users(self) -> list[Id]:
        """The user ids, in order."""
        return list(self._users.ids)

    @property
    def items(self) -> list[Id]:
        """The item ids, in the order of an offer's prices."""
        return list(self._items.ids)

    @property
    def noise(self) -> float:
        """The deviation of a reward, as given or as estimated so far."""
        return float(self._policy.noise_variance().sqrt()) * self._unit

    def observe(self, user_ids: Any, item_ids: Any, rewards: Any) -> None:
        """Record rewards, from logs or fresh, for any pairs. A repeated pair is a repeated observation."""
        users, items = self._users.places(user_ids), self._items.places(item_ids)
        rewards = np.atleast_1d(numeric_array("rewards", rewards))
        if not users.shape == items.shape == rewards.shape:
            raise InputError(
                f"There are {len(users)} user ids, {len(items)} item ids and rewards of shape {rewards.shape}. "
                "They must be of the same length."
            )
        for place in np.flatnonzero(~(np.abs(rewards) <= _WILDEST_REWARD * self._unit))[:1]:
            raise InputError(
                f"The reward at position {place} is {rewards[place]}. Rewards must be finite, not NaN, and on "
                f"the scale of max_reward={self._unit:g}. Leave out the pairs that have no feedback."
            )
        self._require_room(feedback=len(rewards))
        self._policy.observe([Feedback(users, items, rewards / self._unit)])

    def offer(self, capacities: Any, demands: Any = 1, eligible: Any = None) -> Offers:
        """Allocate and price one round.

        Args:
            capacities, demands: a number, a sequence in id order, or a mapping in which absent ids get 0.
            eligible: bool [N, M], or a mapping from user to the items allowed; absent users may have any.
        """
        users, items = self._users, self._items
        counts = items.counts("capacities", capacities), users.counts("demands", demands)
        market = Market.checked(len(users), len(items), *counts, self._allowed(eligible))
        if not (users and items):
            return Offers([], [], np.zeros(len(items)), np.zeros(len(items)))
        self._require_room(demand=market.wanted)
        [offer] = self._broker.offer([market]).offers
        return Offers(
            users.named(offer.allocation.users),
            items.named(offer.allocation.items),
            offer.prices * self._unit,
            offer.equilibrium_prices * self._unit,
        )

    def predict(self, user_ids: Any, item_ids: Any) -> Prediction:
        """What the next offer will assume about these pairs. Asking does not change that offer.

        One user may stand against many items, or one item against many users.
        """
        users, items = self._users.places(user_ids), self._items.places(item_ids)
        if len(users) != len(items) and 1 not in (len(users), len(items)):
            raise InputError(f"There are {len(users)} user ids and {len(items)} item ids. Give one of each a pair.")
        # Believing moves a policy on, but leaves its history alone.
        history, pairs = self._policy.history, Allocation(*np.broadcast_arrays(users, items))
        belief = copy.deepcopy(self._policy, {id(history): history}).believe()
        mean = worth(Batch.of(belief.mean)[0], pairs).astype(np.float64)
        spread = worth(Batch.of(belief.deviation)[0], pairs) if belief.has_deviation else np.full_like(mean, np.nan)
        return Prediction(mean * self._unit, spread.astype(np.float64) * self._policy.widening * self._unit)

    def add_users(self, ids: Any) -> None:
        """Add users after the present ones."""
        self._grow(self._users.extended(ids), self._items, self._features)

    def add_items(self, ids: Any, features: Any = None) -> None:
        """Add items after the present ones. They need `features` if the algorithm does."""
        items, known = self._items.extended(ids), self._features
        added = items.ids[len(self._items) :]
        if not added:
            return
        if not self._policy.needs_features or known is None:
            self._grow(self._users, items, None)
            return
        rows = None if features is None else _feature_rows(features, added)
        if rows is None or rows.shape[1] != known.shape[1]:
            raise InputError(f"New items need {known.shape[1]} features each, as the present ones have.")
        self._grow(self._users, items, np.vstack([known, rows]))

    def save(self, path: str | PathLike[str]) -> None:
        """Write everything to one file, atomically."""
        content = {
            "recipe": self._recipe.stored(),
            "max_reward": self._unit,
            "users": self.users,
            "items": self.items,
            "features": None if self._features is None else torch.tensor(self._features),
            "broker": self._broker.state_dict(),
        }
        archive.save(Path(path), "saved provider", content)

    @classmethod
    def load(
        cls, path: str | PathLike[str], device: str | torch.device = "auto", *, algorithm: type[Policy] | None = None
    ) -> Self:
        """Read a saved provider, running no code from the file. A policy of your own is passed as `algorithm`."""
        provider = cls.__new__(cls)
        provider._device = resolve_device(device)
        saved = archive.load(Path(path), "saved provider")
        try:
            provider._recipe, provider._unit = (Recipe.restored(saved["recipe"], algorithm), saved["max_reward"])
            provider._users, provider._items = (Vocabulary("user", saved["users"]), Vocabulary("item", saved["items"]))
            provider._features = None if saved["features"] is None else saved["features"].numpy()
            sizes = len(provider._users), len(provider._items)
            provider._broker = provider._recipe.build(*sizes, provider._features, provider._device)
            provider._broker.load_state_dict(saved["broker"])
        except (KeyError, TypeError, RuntimeError) as error:
            raise InputError(f"{path} is damaged: its parts do not fit together. Restore it from a copy.") from error
        return provider

    def _grow(self, users: Vocabulary, items: Vocabulary, features: np.ndarray | None) -> None:
        broker = self._recipe.build(len(users), len(items), features, self._device)
        broker.policy.inherit(self._policy)
        self._users, self._items, self._features, self._broker = users, items, features, broker

    def _require_room(self, feedback: int = 0, demand: int = 0) -> None:
        policy, (_, users, items) = self._policy, self._policy.history.shape
        pairs = min(len(policy.history.keys) + feedback, users * items)
        require_room(Footprint(users, items, policy.rank, pairs, demand), self._device)

    def _allowed(self, eligible: Any) -> Any:
        if not isinstance(eligible, dict):
            return eligible
        limited = self._users.places(list(eligible))
        lists = [as_list(allowed) for allowed in eligible.values()]
        items = self._items.places([item for allowed in lists for item in allowed])
        return Allowed(limited, np.unique(np.repeat(limited, list(map(len, lists)) or 0) * len(self._items) + items))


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
