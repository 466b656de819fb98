"""From a plain config to checked settings, and from those to groups of instances."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import replace
from math import ceil
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, TypeVar

import numpy as np
import torch

from ilap_torch.core.errors import InputError, check_choice, check_number, check_rank, check_whole
from ilap_torch.core.low_rank import LowRank
from ilap_torch.core.seeding import stream
from ilap_torch.core.shards import shards
from ilap_torch.data import Dataset, diluted, load_array, svd_features
from ilap_torch.market import SOLVERS
from ilap_torch.policies import Footprint, Policy, Problem, build_pricing
from ilap_torch.simulation._drift import Drift
from ilap_torch.simulation._environment import REWARDS, Environment, MarketRule
from ilap_torch.simulation._group import Group

Built = TypeVar("Built")


class Setup:
    """Checks the config and loads the data set. Nothing is simulated or written yet.

    With `fit_rank`, `config` comes out with no rank that is too high for the market.
    """

    def __init__(self, config: dict[str, Any], dtype: torch.dtype, fit_rank: bool = False) -> None:
        if config["noise"] is None:
            raise InputError("noise is the simulated noise. To make the policy learn it, set algorithm.noise=null.")
        self.noise = check_number("noise", config["noise"], 0)
        self.rewards = check_choice("rewards", config["rewards"], REWARDS)
        self.warm_start = check_number("warm_start", config["warm_start"], 0, 1)
        self.rule = _call("market", MarketRule, _options(config["market"]))
        self.drift = _call("drift", Drift, config["drift"])
        self.typos = check_number("typos", config["typos"], 0, 1)
        self.feature_share = check_number("feature_share", config["feature_share"], 0, 1)

        self.policy_class = _resolve("algorithm", config["algorithm"], Policy)
        self.options = _options(config["algorithm"])
        rank, noise = check_whole("rank", self.options.pop("rank")), self.options.pop("noise")
        if (self.rewards == "purchases") != (self.options.get("likelihood") == "purchase"):
            if self.options.get("likelihood") != "auto":
                raise InputError(
                    "rewards=purchases needs algorithm=bayes, and likelihood=purchase needs those rewards."
                )
            self.options["likelihood"] = "purchase"
        self.described = "items" if self.policy_class.needs_features else "none"
        if self.policy_class.takes_features:
            given = config["features"] or ("items" if config["dataset"].get("features") else "none")
            self.described = check_choice("features", given, ("none", "items", "users", "both"))
        if isinstance(self.options.get("initial_estimate"), str):
            self.options["initial_estimate"] = load_array(Path(self.options["initial_estimate"]))
        problem = Problem(
            users=0,
            items=0,
            rank=rank,
            # The deviation of any other reward is not the `noise` key, so a policy has to learn it.
            noise=None if noise is None or self.rewards != "gaussian" else check_number("noise", noise, 0),
            instances=range(check_whole("instances", config["instances"])),
            seed=check_whole("seed", config["seed"], 0),
            pricing=build_pricing(config["pricing"].get("name"), **_options(config["pricing"])),
            solver=check_choice("solver", config["solver"], SOLVERS),
            dtype=dtype,
        )

        # A synthetic truth needs its rank before it has a shape, and a file has no shape until it is read.
        config = _within(config, config["dataset"].get("users"), config["dataset"].get("items")) if fit_rank else config
        self.dataset = _call("dataset", _resolve("dataset", config["dataset"], Dataset), _options(config["dataset"]))
        users, items = self.dataset.shape
        self.config = _within(config, users, items) if fit_rank else config
        rank = check_rank("rank", self.config["algorithm"]["rank"], users, items)
        if users < shards().size:
            raise InputError(f"{shards().size} processes are too many for {users} users. Start fewer.")
        self.problem = replace(problem, users=len(shards().share(users)), items=items, rank=rank)

    def footprint(self, rounds: int) -> Footprint:
        """One instance's, at the last round, if every offer until then is of a new pair."""
        users, items, rule = self.problem.users, self.problem.items, self.rule
        demand = ceil(users * rule.activity) * min(int(rule.demand), items)
        pairs = min(ceil(self.warm_start * users * items) + rounds * demand, users * items)
        return Footprint(users, items, self.problem.rank, pairs, demand, self.problem.dtype.itemsize)

    def groups(self, size: int, lp_map: Callable[..., Iterable[Any]], device: torch.device | str) -> list[Group]:
        """Fresh policies on the CPU, with environments that score on `device`."""
        problem, groups = self.problem, []
        for first in problem.instances[::size]:
            instances = problem.instances[first : first + size]
            truths = [self.dataset.truth(problem.rank, stream(problem.seed, k, "truth")) for k in instances]
            environments = [
                Environment(
                    truth.means,
                    self.rule,
                    self.noise,
                    self.rewards,
                    problem.seed,
                    instance,
                    device,
                    self.drift,
                    self.typos,
                )
                for truth, instance in zip(truths, instances, strict=True)
            ]
            environments[0].market(1)  # Capacities that do not fit the items fail here, before any work.
            own = replace(problem, instances=instances, map=lp_map)
            if self.described in ("items", "both"):
                own = replace(own, features=self._diluted([truth.features for truth in truths], instances, "item"))
            if self.described in ("users", "both"):
                features = [svd_features(_transposed(truth.means), problem.rank) for truth in truths]
                own = replace(own, user_features=self._diluted(features, instances, "user"))
            groups.append(Group(self.policy_class.build(own, self.options), environments))
        return groups

    def _diluted(self, features: list[np.ndarray], instances: Iterable[int], side: str) -> np.ndarray:
        draws = (stream(self.problem.seed, instance, f"{side} features") for instance in instances)
        return np.stack([diluted(each, self.feature_share, draw) for each, draw in zip(features, draws, strict=True)])


def fingerprint(groups: Iterable[Group]) -> list[float]:
    """A few sums that tell one truth from another, but not from itself on a machine that rounds otherwise."""
    means = next(iter(groups)).environments[0].means
    probe = stream(0, 0, "fingerprint")
    left, right = probe.standard_normal((3, means.shape[0])), probe.standard_normal(means.shape[1])
    if isinstance(means, LowRank):
        return (left @ means.user_factors @ (right @ means.item_factors)).tolist()
    return (left @ means @ right).tolist()


def _within(config: dict[str, Any], *sizes: Any) -> dict[str, Any]:
    """With no rank above any of these sizes, as far as they are known."""

    def lowered(section: dict[str, Any]) -> dict[str, Any]:
        if not isinstance(section.get("rank"), int):
            return section
        return section | {
            "rank": min([section["rank"], *(size for size in sizes if isinstance(size, int) and size > 0)])
        }

    return lowered(config) | {name: lowered(config[name]) for name in ("algorithm", "dataset")}


def _transposed(means: np.ndarray | LowRank) -> np.ndarray | LowRank:
    return LowRank(means.item_factors, means.user_factors) if isinstance(means, LowRank) else means.T


def _options(section: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in section.items() if key not in ("name", "_target_")}


def _resolve(group: str, section: dict[str, Any], base: type[Built]) -> type[Built]:
    """The class that `_target_` names. A config can name no other kind of callable."""
    target = section.get("_target_")
    try:
        found = resolve_name(str(target))
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"Cannot import {group}._target_={target}: {error}. Is it installed or on PYTHONPATH?"
        ) from None
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(f"{group}._target_={target} must be a subclass of {base.__name__}.")
    return found


def _call(group: str, constructor: Callable[..., Built], options: dict[str, Any]) -> Built:
    try:
        inspect.signature(constructor).bind(**options)
    except TypeError as error:
        raise InputError(f"The {group} config does not fit: {error}. `ilap run --cfg job` shows its keys.") from None
    return constructor(**options)
