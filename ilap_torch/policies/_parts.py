"""This module holds a choice of the three parts with their options, before any of them has started."""

import copy
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from ilap_torch.core.errors import InputError, check_options
from ilap_torch.policies._explorer import Explorer
from ilap_torch.policies._model import Model
from ilap_torch.policies._pricing import Pricing
from ilap_torch.policies._problem import Problem


@dataclass(frozen=True)
class Parts:
    """These are the parts of the algorithm that is called `name`.

    The model's and the explorer's options share one set of names.

    `usual` has the values that those options take when nobody sets them.
    """

    name: str
    model: Model
    explorer: Explorer
    pricing: Pricing
    usual: Mapping[str, Any]

    def option_values(self) -> dict[str, Any]:
        """Return the options of the model and the explorer."""
        return self.model.option_values() | self.explorer.option_values()

    def with_options(self, options: Mapping[str, Any]) -> "Parts":
        """Return copies of the parts, with each of these options set in the part that has it."""
        check_options("This algorithm", options, self.option_values())
        model, explorer = copy.deepcopy((self.model, self.explorer))
        for part in (model, explorer):
            for name in part.defaults().keys() & options.keys():
                setattr(part, name, options[name])
        return replace(self, model=model, explorer=explorer)

    def with_preset(self, preset: Mapping[str, Any], given: Collection[str] = ()) -> "Parts":
        """Make the preset's values the usual ones, and set those that were not `given`."""
        # A user's part may have an option of the same name, with another meaning.
        names = [name for part in (self.model, self.explorer) for name in part.preset_options]
        usual = {name: preset[name] for name in names if name in preset}
        unsaid = {name: value for name, value in usual.items() if name not in given}
        return replace(self.with_options(unsaid), usual={**self.usual, **usual})

    def attached(self, problem: Problem) -> "Parts":
        """Return copies that know the problem and each other, with their options as they will be used."""
        parts = self.with_options({})
        parts.model.attach(problem)
        parts.explorer.attach(parts.model)
        return parts

    def refuse_idle_options(self, problem: Problem) -> None:
        """Raise `InputError` if an option was set that can have no effect."""
        used = self.attached(problem)
        idle = used.model.idle_options() | used.explorer.idle_options()
        given = self.option_values()
        for name, value in used.option_values().items():
            if isinstance(given[name], Real) and given[name] != value:
                idle[name] = f"here, since the other options make it {value}"
        for name, when in idle.items():
            if name in given and given[name] != self.usual[name]:
                raise InputError(f"{name}={given[name]} has no effect {when}. Leave it out.")
