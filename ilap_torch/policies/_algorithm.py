"""An algorithm is a named choice of three parts. Given a problem, it is a policy: those parts with what they learn."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import MISSING
from typing import Any, ClassVar, TypeAlias

from torch import Tensor, nn

from ilap_torch.core.errors import InputError
from ilap_torch.core.stopwatch import profiled
from ilap_torch.learning import Belief, History
from ilap_torch.policies._explorer import Explorer
from ilap_torch.policies._feedback import Events
from ilap_torch.policies._model import Model
from ilap_torch.policies._part import Part
from ilap_torch.policies._parts import Parts
from ilap_torch.policies._policy import OwnScores, Policy
from ilap_torch.policies._pricing import Pricing
from ilap_torch.policies._problem import Problem
from ilap_torch.policies.explorers import Greedy

ROLES: dict[str, type[Part]] = {"model": Model, "explorer": Explorer}


class Algorithm(nn.Module):
    """An algorithm names a `Model`, an `Explorer` and a `Pricing` rule.

    A subclass sets `default_model`, `default_explorer` and `default_pricing`, or inherits them. An attribute with the
    name of a part's option changes that option's default. All behaviour is in the parts.

    Args:
        problem: the market's shape, and what is known about it.
        parts: by default, the algorithm's own with these options.
        options: those of the model and the explorer. `model` and `explorer` replace a whole part.

    Example:
        >>> class Bounded(Algorithm):
        ...     default_model = LowRankModel(sweeps=2)
        ...     default_explorer = UpperBound(exploration=0.5)
        ...     default_pricing = RiskPricing()
        >>> provider = Provider(1, 2, Bounded, exploration=0.3)
        >>> provider.observe([0] * 20, [0, 1] * 10, [0.2, 0.8] * 10)
        >>> provider.offer(1).items
        [1]
    """

    default_model: ClassVar[Model | None] = None
    default_explorer: ClassVar[Explorer] = Greedy()
    default_pricing: ClassVar[Pricing] = Pricing()

    def __init__(self, problem: Problem, parts: Parts | None = None, **options: Any) -> None:
        super().__init__()
        if parts:
            parts = parts.with_options(options)
        else:
            parts = choose_parts(type(self), options)
        parts = parts.attached(problem)
        if parts.model.user_buffers is None or parts.explorer.user_buffers is None:
            problem.shards.refuse(f"The algorithm {parts.name}")
        self.problem = problem
        self.model = parts.model
        self.explorer = parts.explorer
        self.pricing = problem.pricing or parts.pricing
        self.model.get_ready()
        self.explorer.get_ready()

    @property
    def history(self) -> History:
        """Return the feedback so far."""
        return self.model.history

    @property
    def parts(self) -> dict[str, Part]:
        """Return the parts that have a state, by their roles."""
        return {part.role: part for part in (self.model, self.explorer)}

    @profiled("feedback")
    def observe(self, batch: Sequence[Events]) -> None:
        """Take each instance's rewards."""
        with self.model.at_work("feedback", self.model.rewards_seen):
            self.model.observe(batch)

    @profiled("learning")
    def believe(self) -> Belief:
        """Let the model learn from the feedback so far."""
        with self.model.at_work("belief", self.model.round):
            return self.model.believe()

    def take_logged(self) -> dict[str, Tensor]:
        """Return the figures [B] that the parts have logged since the last call."""
        return self.model.take_logged() | self.explorer.take_logged()

    def stored(self) -> dict[str, Any]:
        """Return each part's state, as tensors and plain values."""
        return {role: part.stored() for role, part in self.parts.items()}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Take over a state that was `stored`."""
        for role, part in self.parts.items():
            part.restore(state[role])

    def inherit(self, smaller: "Algorithm") -> None:
        """Take over the state of a policy for the first of these users and items."""
        self.model.inherit(smaller.model)
        self.explorer.inherit(smaller.explorer)


# A model's class stands for the algorithm that is greedy on it, and a `Policy` for the one that takes its scores.
AlgorithmClass: TypeAlias = type[Algorithm] | type[Model]


def choose_parts(algorithm: AlgorithmClass, options: Mapping[str, Any]) -> Parts:
    """Return the algorithm's parts with these options, among which a `model` or an `explorer` replaces its own."""
    replacements = replaced_parts(options)
    own = own_parts(algorithm, options)
    chosen = own | replacements
    if "model" not in chosen:
        raise InputError(f"{algorithm.__name__} has no model. Give it a `model`, or set its `default_model`.")
    if not isinstance(algorithm.default_pricing, Pricing):
        raise InputError(f"{algorithm.__name__}.default_pricing must be a Pricing, such as RiskPricing().")
    model = chosen["model"]
    explorer = chosen["explorer"]
    common = model.defaults().keys() & explorer.defaults().keys()
    if common:
        raise InputError(f"{type(model).__name__} and {type(explorer).__name__} both have {min(common)!r}. Rename one.")

    usual: dict[str, Any] = {}
    for role, part in chosen.items():
        if role in replacements:
            usual |= part.defaults()
        else:
            usual |= part.option_values()
    parts = Parts(algorithm.__name__, model, explorer, algorithm.default_pricing, usual)
    return parts.with_options({name: value for name, value in options.items() if name not in replacements})


def replaced_parts(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that are whole parts. A `Policy` may have an ordinary option called `model`."""
    for role, kind in ROLES.items():
        given = options.get(role)
        if isinstance(given, type) and issubclass(given, kind):
            raise InputError(f"{role} must be an object, and not its class. Write {role}={given.__name__}().")
    return {role: options[role] for role, kind in ROLES.items() if isinstance(options.get(role), kind)}


def own_parts(algorithm: AlgorithmClass, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the algorithm's own parts by their roles. Of the `options`, it takes only those that have no default."""
    if issubclass(algorithm, Model):
        model = _alone(algorithm, options)
        if isinstance(model, Policy):
            return {"model": model, "explorer": OwnScores()}
        return {"model": model, "explorer": Greedy()}

    defaults = algorithm.default_model, algorithm.default_explorer
    return {part.role: _with_attributes(part, algorithm) for part in defaults if part is not None}


def _alone(kind: type[Model], options: Mapping[str, Any]) -> Model:
    """Return the model of a class that is named as a whole algorithm."""
    if hasattr(kind, "allocate"):
        raise InputError(f"{kind.__name__}.allocate would have no effect. Write it in an Explorer.")
    if hasattr(kind, "scores") and not issubclass(kind, Policy):
        raise InputError(f"{kind.__name__}.scores would have no effect. Subclass Policy, or write it in an Explorer.")
    required = [name for name, default in kind.defaults().items() if default is MISSING]
    missing = [name for name in required if name not in options]
    if missing:
        raise InputError(f"{kind.__name__} has no default for its option {missing[0]!r}. Set it.")
    return kind(**{name: options[name] for name in required})


def _with_attributes(part: Part, algorithm: type[Algorithm]) -> Part:
    """Return a copy of the part, with the defaults that the algorithm's own attributes give it."""
    part = copy.deepcopy(part)
    subclasses = algorithm.__mro__[: algorithm.__mro__.index(Algorithm)]
    names = {name for each in subclasses for name in vars(each) if not name.startswith(("_", "default_"))}
    for name in sorted(names):
        if name in part.defaults():
            setattr(part, name, getattr(algorithm, name))
        elif hasattr(type(part), name):
            raise InputError(
                f"{algorithm.__name__}.{name} would have no effect, since an algorithm only names its parts. Write it "
                f"in a subclass of {type(part).__name__}, and make that the algorithm's default_{part.role}."
            )
    return part
