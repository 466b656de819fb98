"""This module turns a config's `algorithm` and `pricing` into a policy's parts, and those back into what was used."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from ilap_torch import policies
from ilap_torch.core.errors import InputError
from ilap_torch.core.options import Options
from ilap_torch.data import load_array
from ilap_torch.policies import (
    Algorithm,
    Explorer,
    Model,
    Parts,
    Pricing,
    Problem,
    build_pricing,
    choose_parts,
    own_parts,
)
from ilap_torch.simulation._targets import build, build_options, find_class, is_target, without

# These keys of `algorithm` say what the policy is called and told. The others are its options.
_NO_OPTIONS = "name", "_target_", "rank", "noise"
_ROLES = {"model": Model, "explorer": Explorer}


class ChosenAlgorithm:
    """These are the `parts` and the `pricing` rule that a config asks for.

    `typed` are the dotted keys on its command line.
    """

    def __init__(self, config: dict[str, Any], typed: Collection[str]) -> None:
        self._section = config["algorithm"]
        self._pricing_section = config["pricing"]
        self._preset = config.get("preset", {})
        self._algorithm = find_class("algorithm", self._section, Algorithm, Model)
        self._replaced = {role: self._section[role] for role in _ROLES if is_target(self._section.get(role))}
        self.parts = self._parts(typed)
        self.pricing = _pricing(config["pricing"], self.parts.pricing)

    def _parts(self, typed: Collection[str]) -> Parts:
        options = without(self._section, *_NO_OPTIONS, *self._replaced)
        # An algorithm's file lists the defaults of its own parts, which go when such a part is replaced.
        for name, usual in self._options_of_replaced_parts(options).items():
            if name in options and options[name] == usual and f"algorithm.{name}" not in typed:
                del options[name]
        given = set(options)
        for role, section in self._replaced.items():
            twice = sorted(options.keys() & section.keys())
            if twice:
                raise InputError(f"Both algorithm.{twice[0]} and algorithm.{role}.{twice[0]} are set. Keep one.")
            given |= section.keys()

        options = build_options("algorithm", options, self._algorithm)
        if isinstance(options.get("initial_estimate"), str):
            options["initial_estimate"] = load_array(Path(options["initial_estimate"]))
        for role, section in self._replaced.items():
            options[role] = build(f"algorithm.{role}", section, _ROLES[role])
        return choose_parts(self._algorithm, options).with_preset(self._preset, given)

    def _options_of_replaced_parts(self, options: dict[str, Any]) -> dict[str, Any]:
        usual: dict[str, Any] = {}
        for role, part in own_parts(self._algorithm, options).items():
            if role in self._replaced:
                usual |= part.option_values()
                usual |= {name: self._preset[name] for name in part.preset_options if name in self._preset}
        return usual

    def expect_purchases(self, purchases: bool) -> None:
        """Make the model learn from purchases if those are the rewards, and refuse any other mixture."""
        if purchases and self.parts.option_values().get("likelihood") == "auto":
            self.parts = self.parts.with_options({"likelihood": "purchase"})
        if purchases != self.parts.model.takes_purchases:
            raise InputError("rewards=purchases needs algorithm=bayes, and likelihood=purchase needs those rewards.")

    def used(self, problem: Problem) -> dict[str, Any]:
        """Return both sections, with every option as it is used for this problem."""
        parts = self.parts.attached(problem)
        section = {key: self._section[key] for key in _NO_OPTIONS} | {"rank": problem.rank, "noise": problem.noise}
        for role in _ROLES:
            part = getattr(parts, role)
            if role in self._replaced:
                section[role] = self._replaced[role] | used_options(part, self._replaced[role])
            else:
                section |= used_options(part, self._section)
        pricing = self._pricing_section | {"name": self.pricing.name, "_target_": _target_of(self.pricing)}
        return {"algorithm": section, "pricing": pricing | used_options(self.pricing, pricing)}


def used_options(built: Options, section: dict[str, Any]) -> dict[str, Any]:
    """Return the options of what was built from the section. One that is no plain value stays as the section has it."""
    used = {}
    for name, value in built.option_values().items():
        if value is None or type(value) in (bool, int, float, str):
            used[name] = value
        elif name in section:
            used[name] = section[name]
    return used


def _pricing(section: dict[str, Any], own: Pricing) -> Pricing:
    """A section names its rule by a `_target_`, or else by its `name`."""
    options = without(section, "name", "_target_")
    if section.get("_target_"):
        return build("pricing", without(section, "name"), Pricing)
    if section.get("name") == "own":
        return own.with_options(options)
    return build_pricing(section.get("name", ""), **options)


def _target_of(built: object) -> str:
    kind = type(built)
    is_exported = getattr(policies, kind.__name__, None) is kind
    module = policies.__name__ if is_exported else kind.__module__
    return f"{module}.{kind.__qualname__}"
