"""A blueprint is all that a provider needs to make a new policy, as it does after growing, shrinking or loading."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from ilap_torch.core.devices import device_memory
from ilap_torch.core.shards import Shards
from ilap_torch.market import PricedAllocation
from ilap_torch.policies import Agent, Algorithm, Footprint, Problem
from ilap_torch.provider._features import Features
from ilap_torch.provider._recipe import Recipe
from ilap_torch.provider._types import Offers
from ilap_torch.provider._vocabulary import Vocabulary

# These bytes cover an id, its place in a dictionary, and its part in an offer.
_ID_BYTES = 250


@dataclass(frozen=True)
class Blueprint:
    """A blueprint has the settings, the ids and the features, but no feedback. `unit` is the top reward."""

    recipe: Recipe
    users: Vocabulary
    items: Vocabulary
    features: Features
    unit: float
    device: torch.device

    @property
    def shards(self) -> Shards:
        return self.users.shards

    def agent(self) -> Agent:
        """Return an agent that has seen nothing."""
        problem = self._problem()
        initial = self.recipe.initial_matrix(problem.users, problem.items)
        options = {}
        if initial is not None:
            options["initial_estimate"] = initial
        policy = Algorithm(problem, self.recipe.parts, **options)
        return Agent(policy).to(self.device)

    def policy(self) -> Algorithm:
        """Return a policy that has seen nothing."""
        return self.agent().policy

    def only(self, users: Vocabulary, kept_users: np.ndarray, items: Vocabulary, kept_items: np.ndarray) -> "Blueprint":
        """Return the blueprint for the ids that stay. The masks [N] and [M] say which of the present ones those are."""
        recipe = self.recipe.only(kept_users, kept_items)
        features = self.features.only(kept_users, kept_items)
        return replace(self, recipe=recipe, users=users, items=items, features=features)

    def named(self, offer: PricedAllocation) -> Offers:
        """Return a policy's offer in the caller's ids and reward units."""
        users, items = offer.allocation
        propensities = offer.propensities
        if propensities is None:
            propensities = np.full(len(users), np.nan)
        return Offers(
            self.users.named(users),
            self.items.named(items),
            offer.prices * self.unit,
            offer.equilibrium_prices * self.unit,
            offer.gap,
            offer.supported,
            propensities,
        )

    def _problem(self) -> Problem:
        """Return the policy's problem, if it fits in memory and all processes agree on it."""
        recipe = self.recipe
        user_features, item_features = self.features.matrices()
        settings = _without_tensors(recipe.stored())
        self.shards.require_same("their items or item features", self.items.ids, item_features)
        self.shards.require_same("their settings", settings, self.unit, self.device.type)

        # An empty side gets one idle place, so that every tensor exists.
        users = max(len(self.users), 1)
        items = max(len(self.items), 1)
        population = max(self.shards.sum(len(self.users)), 1)
        if item_features is not None:
            item_features = np.pad(item_features, ((0, items - len(item_features)), (0, 0)))[None]
        if user_features is not None:
            user_features = user_features[None]

        rank = min(recipe.rank, population, items)
        widest = rank
        if item_features is not None and not recipe.parts.model.takes_features:
            widest = max(rank, item_features.shape[2])
        require_room(Footprint(users, items, widest), self.device, self.shards)
        return Problem(
            users,
            items,
            rank,
            recipe.noise,
            item_features,
            user_features=user_features,
            seed=recipe.seed,
            solver=recipe.solver,
            pricing=recipe.pricing,
            unit=self.unit,
            shards=self.shards,
        )


def require_room(size: Footprint, device: torch.device, shards: Shards) -> None:
    """Raise `InputError` unless a provider of this size fits on the host and on its device."""
    what = f"A market of {size},"
    cure = "Split it, lower the rank, or leave out idle users and items."
    ids = _ID_BYTES * (size.users + size.items)
    # Between rounds, growing and saving each hold a copy of the state for a moment.
    learning = size.state + max(size.state, size.working(device))
    if device.type == "cpu":
        shards.require_memory(ids + learning, what, cure)
    else:
        shards.require_memory(ids + 2 * size.state, what, cure)
        shards.require_memory(learning, f"{what} on {device},", cure, device_memory(device), str(device))


def _without_tensors(stored: dict[str, Any]) -> dict[str, Any]:
    """Leave out an initial estimate, of which each process has its own users' rows."""
    plain = [(name, value) for name, value in stored["options"].items() if not isinstance(value, torch.Tensor)]
    return stored | {"options": sorted(plain)}
