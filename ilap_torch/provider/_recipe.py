"""This module holds the settings of a provider's policy, as they are checked, stored and restored."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from ilap_torch import policies
from ilap_torch.core.errors import InputError, check_choice, check_number, check_whole
from ilap_torch.core.options import Options
from ilap_torch.market import SOLVERS, numeric_array
from ilap_torch.policies import (
    ALGORITHMS,
    PRICINGS,
    AlgorithmClass,
    Parts,
    Pricing,
    RevenuePricing,
    build_pricing,
    choose_parts,
    find_algorithm,
    replaced_parts,
)


@dataclass(frozen=True)
class Recipe:
    """Everything is on the policy's scale, where the top reward is 1, and every default is filled in.

    `replaced` has any model or explorer that stands in for the algorithm's own, and `options` are those of both.
    """

    algorithm: AlgorithmClass
    replaced: dict[str, Any]
    options: dict[str, Any]
    pricing: Pricing
    rank: int
    noise: float | None
    seed: int
    solver: str

    @classmethod
    def checked(
        cls, algorithm: Any, rank: Any, noise: Any, seed: Any, pricing: Any, solver: Any, options: dict, unit: float
    ) -> "Recipe":
        """Make the recipe from a provider's arguments, whose top reward is `unit`."""
        algorithm = find_algorithm(algorithm)
        rule = _pricing_rule(pricing, algorithm.default_pricing)
        if isinstance(rule, RevenuePricing):
            raise InputError("A provider takes no pricing=revenue. Give objective='revenue' to its offer.")
        of_rules = {name for each in (type(rule), *PRICINGS.values()) for name in each.defaults()}
        _require_its_options(algorithm, _without(options, of_rules))
        of_rules -= choose_parts(algorithm, _without(options, of_rules)).option_values().keys()
        rule = rule.with_options({name: options[name] for name in of_rules & options.keys()})
        if rule.floor:
            rule = rule.with_options({"floor": rule.floor / unit})

        options = _without(options, of_rules)
        for name in ("initial_estimate", "initial_error"):
            if options.get(name) is not None:
                options[name] = numeric_array(name, options[name]) / unit
        parts = choose_parts(algorithm, options)
        if noise is not None:
            noise = check_number("noise", noise, 0) / unit
        return cls(
            algorithm,
            {role: getattr(parts, role) for role in replaced_parts(options)},
            _plain(parts.option_values()),
            rule,
            check_whole("rank", rank),
            noise,
            check_whole("seed", seed, 0),
            check_choice("solver", solver, SOLVERS),
        )

    @cached_property
    def parts(self) -> Parts:
        """Return the model and the explorer, which have not started."""
        return choose_parts(self.algorithm, self.replaced | self.options)

    def only(self, users: np.ndarray, items: np.ndarray) -> "Recipe":
        """Return the recipe for the `users` [N] and the `items` [M] that stay."""
        initial = self.initial_matrix(len(users), len(items))
        if initial is None:
            return self
        kept = initial[: len(users), : len(items)][np.ix_(users, items)]
        estimate = torch.tensor(kept) if kept.size else None
        return replace(self, options=self.options | {"initial_estimate": estimate})

    def initial_matrix(self, users: int, items: int) -> np.ndarray | None:
        """Return the initial estimate, if it is a matrix. Users and items that were added later start from its mean."""
        initial = self.options.get("initial_estimate")
        if not (isinstance(initial, torch.Tensor) and initial.ndim == 2):
            return None
        growth = [(0, max(now - then, 0)) for now, then in zip((users, items), initial.shape, strict=True)]
        return np.pad(initial.numpy(), growth, constant_values=float(initial.mean()))

    def for_purchases(self) -> "Recipe":
        """Return the recipe with the likelihood of purchases, unless another was asked for."""
        if self.options.get("likelihood") != "auto":
            raise InputError(
                "Only bayes learns from purchases, and with no other likelihood. Choose algorithm='bayes'."
            )
        return replace(self, options=self.options | {"likelihood": "purchase"})

    def stored(self) -> dict[str, Any]:
        """Return plain values. Classes are stored by name, and a file never causes an import."""
        names = {algorithm: name for name, algorithm in ALGORITHMS.items()}
        return {
            "algorithm": names.get(self.algorithm, self.algorithm.__qualname__),
            "replaced": {role: type(part).__qualname__ for role, part in sorted(self.replaced.items())},
            "options": self.options,
            "pricing": _plain({"name": self.pricing.name, **self.pricing.option_values()}),
            "rank": self.rank,
            "noise": self.noise,
            "seed": self.seed,
            "solver": self.solver,
        }

    @classmethod
    def restored(cls, stored: dict[str, Any], custom: AlgorithmClass | None, parts: Iterable[Any]) -> "Recipe":
        """Undo `stored`. A `custom` algorithm and the classes of any `parts` are the caller's own."""
        name = stored["algorithm"]
        if custom and custom.__qualname__ == name:
            algorithm = custom
        else:
            algorithm = _built_in(name, ALGORITHMS)
        if algorithm is None:
            raise InputError(f"This provider uses your own policy. Load it with algorithm={name}.")
        known = [*parts, algorithm.default_pricing]
        options = stored["options"]
        replaced = {role: _part(name, options, known) for role, name in stored["replaced"].items()}
        pricing = _part(stored["pricing"]["name"], stored["pricing"], known)
        settings = {name: stored[name] for name in ("rank", "noise", "seed", "solver")}
        return cls(algorithm, replaced, options, pricing, **settings)


def _require_its_options(algorithm: AlgorithmClass, options: Mapping[str, Any]) -> None:
    """Name the built-in algorithms that have an option which this one lacks."""
    own = next((name for name, each in ALGORITHMS.items() if each is algorithm), None)
    if own is None or replaced_parts(options):
        return
    for option in options.keys() - choose_parts(algorithm, {}).option_values().keys():
        others = [name for name, each in ALGORITHMS.items() if option in choose_parts(each, {}).option_values()]
        if others:
            best = "lr_ilap" if "lr_ilap" in others else others[0]
            raise InputError(
                f"{own} has no option {option!r}, which is one of {', '.join(others)}. "
                f"Name such an algorithm, as in algorithm={best!r}, or leave the option out."
            )


def _built_in(name: str, by_name: Mapping[str, Any]) -> Any:
    """Return the class with this short name, or the one that `policies` exports under it, or None."""
    if name in by_name:
        return by_name[name]
    if name in policies.__all__:
        return getattr(policies, name)
    return None


def _part(name: str, options: Mapping[str, Any], known: Iterable[Any]) -> Any:
    """Make the part whose class was stored under this name, with those of the `options` that it has."""
    kinds = [each if isinstance(each, type) else type(each) for each in known]
    classes = {kind.__qualname__: kind for kind in kinds}
    kind = classes.get(name) or _built_in(name, PRICINGS)
    if not (isinstance(kind, type) and issubclass(kind, Options)):
        raise InputError(f"This provider uses a part of your own. Load it with parts=[{name}].")
    return kind(**{option: options[option] for option in kind.defaults() if option in options})


def _pricing_rule(given: Any, usual: Pricing) -> Pricing:
    """Return the rule that a provider's `pricing` stands for: itself, a name, or a mapping of `name` and options."""
    if isinstance(given, Pricing):
        return given
    if isinstance(given, Mapping):
        options = dict(given)
    else:
        options = {"name": given}
    name = options.pop("name", None)
    if name:
        return build_pricing(name, **options)
    return usual.with_options(options)


def _without(options: Mapping[str, Any], names: set[str]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in names}


def _plain(options: dict[str, Any]) -> dict[str, Any]:
    """NumPy's types cannot be loaded without running code."""
    plain = {}
    for key, value in options.items():
        if isinstance(value, np.ndarray | np.generic):
            if value.ndim:
                value = torch.tensor(value)
            else:
                value = value.item()
        plain[key] = value
    return plain
