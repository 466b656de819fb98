"""What a provider needs to build its policy again, after growing or loading."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch

from ilap_torch.core.devices import device_memory
from ilap_torch.core.errors import InputError, check_choice, check_number, check_whole
from ilap_torch.core.memory import require_memory
from ilap_torch.core.shards import shards
from ilap_torch.market import SOLVERS, numeric_array
from ilap_torch.policies import ALGORITHMS, Agent, Footprint, Policy, Problem, build_pricing, find_policy
from ilap_torch.provider._features import Features
from ilap_torch.provider._vocabulary import Vocabulary

# An id, its place in a dictionary, and its part in an offer.
_ID_BYTES = 250


@dataclass(frozen=True)
class Recipe:
    """Everything is on the policy's scale, where the top reward is 1, and every default is filled in."""

    policy_class: type[Policy]
    options: dict[str, Any]
    pricing: dict[str, Any]
    rank: int
    noise: float | None
    seed: int
    solver: str

    @classmethod
    def checked(
        cls, algorithm: Any, rank: Any, noise: Any, seed: Any, pricing: Any, solver: Any, options: dict, unit: float
    ) -> "Recipe":
        """From a provider's arguments, whose top reward is `unit`."""
        policy_class = find_policy(algorithm)
        given = dict(pricing) if isinstance(pricing, Mapping) else {"name": pricing}
        given |= {key: options.pop(key) for key in ("risk", "floor", "nu", "capped") if key in options}
        rule = build_pricing(given.pop("name", None) or policy_class.default_pricing, **given)
        if rule.floor:
            rule = replace(rule, floor=rule.floor / unit)
        for key in ("initial_estimate", "initial_error"):
            if options.get(key) is not None:
                options[key] = numeric_array(key, options[key]) / unit
        return cls(
            policy_class,
            _plain(policy_class.defaults() | options),
            _plain({"name": rule.name, **asdict(rule)}),
            check_whole("rank", rank),
            None if noise is None else check_number("noise", noise, 0) / unit,
            check_whole("seed", seed, 0),
            check_choice("solver", solver, SOLVERS),
        )

    def build(
        self, of_users: Vocabulary, of_items: Vocabulary, described: Features, unit: float, device: torch.device
    ) -> Agent:
        """With a policy that has seen nothing. An empty side gets one idle place, so that every tensor exists."""
        (user_features, features), users, items = described.matrices(), max(len(of_users), 1), max(len(of_items), 1)
        shards().require_same("their items or item features", of_items.ids, features)
        plain = sorted((name, value) for name, value in self.options.items() if not isinstance(value, torch.Tensor))
        shards().require_same("their settings", replace(self, options={}), plain, unit, device.type)
        if features is not None:
            features = np.pad(features, ((0, items - len(features)), (0, 0)))[None]
        if user_features is not None:
            user_features = user_features[None]
        rank = min(self.rank, max(shards().sum(len(of_users)), 1), items)
        widest = rank if features is None or self.policy_class.takes_features else max(rank, features.shape[2])
        require_room(Footprint(users, items, widest), device)
        options = dict(self.options)
        if (initial := self._initial_matrix(users, items)) is not None:
            options["initial_estimate"] = initial
        pricing = build_pricing(**self.pricing)
        problem = Problem(users, items, rank, self.noise, features, seed=self.seed, pricing=pricing, solver=self.solver)
        problem = replace(problem, user_features=user_features, unit=unit)
        return Agent(self.policy_class.build(problem, options)).to(device)

    def only(self, users: np.ndarray, items: np.ndarray) -> "Recipe":
        """For the `users` [N] and the `items` [M] that stay."""
        if (initial := self._initial_matrix(len(users), len(items))) is None:
            return self
        kept = initial[: len(users), : len(items)][np.ix_(users, items)]
        return replace(self, options=self.options | {"initial_estimate": torch.tensor(kept) if kept.size else None})

    def _initial_matrix(self, users: int, items: int) -> np.ndarray | None:
        """Users and items that were added later start from its mean."""
        initial = self.options.get("initial_estimate")
        if not (isinstance(initial, torch.Tensor) and initial.ndim == 2):
            return None
        growth = [(0, max(now - then, 0)) for now, then in zip((users, items), initial.shape, strict=True)]
        return np.pad(initial.numpy(), growth, constant_values=float(initial.mean()))

    def for_purchases(self) -> "Recipe":
        """Unless another likelihood was asked for."""
        if self.options.get("likelihood") != "auto":
            raise InputError(
                "Only bayes learns from purchases, and with no other likelihood. Choose algorithm='bayes'."
            )
        return replace(self, options=self.options | {"likelihood": "purchase"})

    def stored(self) -> dict[str, Any]:
        """Plain values. The class is stored by name, and a file never causes an import."""
        content, policy_class = dict(vars(self)), self.policy_class
        del content["policy_class"]
        name = next((name for name, each in ALGORITHMS.items() if each is policy_class), policy_class.__qualname__)
        return {"algorithm": name, **content}

    @classmethod
    def restored(cls, stored: dict[str, Any], custom: type[Policy] | None) -> "Recipe":
        name = stored.pop("algorithm")
        if name not in ALGORITHMS and (custom is None or custom.__qualname__ != name):
            raise InputError(f"This provider uses your own policy. Load it with algorithm={name}.")
        return cls(ALGORITHMS.get(name) or custom, **stored)  # type: ignore[arg-type]


def require_room(size: Footprint, device: torch.device) -> None:
    what, cure = f"A market of {size},", "Split it, lower the rank, or leave out idle users and items."
    ids = _ID_BYTES * (size.users + size.items)
    # Between rounds, growing and saving each hold a copy of the state for a moment.
    learning = size.state + max(size.state, size.working(device))
    require_memory(ids + (learning if device.type == "cpu" else 2 * size.state), what, cure)
    require_memory(learning, f"{what} on {device},", cure, device_memory(device))


def _plain(options: dict[str, Any]) -> dict[str, Any]:
    """NumPy's types cannot be loaded without running code."""
    plain = {}
    for key, value in options.items():
        if isinstance(value, np.ndarray | np.generic):
            value = torch.tensor(value) if value.ndim else value.item()
        plain[key] = value
    return plain
