"""This module turns a plain config into checked settings, and those into groups of instances."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import fields, replace
from math import ceil
from typing import Any

import numpy as np
import torch

from ilap_torch.core.errors import InputError, check_choice, check_number, check_options, check_rank, check_whole
from ilap_torch.core.low_rank import LowRank
from ilap_torch.core.seeding import stream
from ilap_torch.core.shards import Shards
from ilap_torch.core.users_code import running, seeded
from ilap_torch.data import Dataset, Truth, diluted, require_reward_scale, svd_features
from ilap_torch.market import SOLVERS
from ilap_torch.policies import Algorithm, Footprint, Problem
from ilap_torch.simulation._choice import ChosenAlgorithm, used_options
from ilap_torch.simulation._drift import Drift
from ilap_torch.simulation._environment import REWARDS, Environment, MarketRule
from ilap_torch.simulation._group import Group
from ilap_torch.simulation._idle import refuse_idle_settings
from ilap_torch.simulation._targets import build, without

_RANK_KEYS = {"rank", "algorithm.rank", "dataset.rank"}


class Setup:
    """A setup checks the config and loads the data set. Nothing is simulated or written yet.

    `typed` are the dotted keys on the command line. A rank that is not among them gives way in a small market.
    """

    def __init__(self, config: dict[str, Any], dtype: torch.dtype, typed: Collection[str], shards: Shards) -> None:
        if config["noise"] is None:
            raise InputError("noise is the simulated noise. To make the policy learn it, set algorithm.noise=null.")
        self.noise = check_number("noise", config["noise"], 0)
        self.rewards = check_choice("rewards", config["rewards"], REWARDS)
        self.warm_start = check_number("warm_start", config["warm_start"], 0, 1)
        self.typos = check_number("typos", config["typos"], 0, 1)
        self.feature_share = check_number("feature_share", config["feature_share"], 0, 1)
        if not isinstance(config["drift"], dict):
            raise InputError("drift is a section. For a market that never changes, set drift.every=null.")
        check_options("drift", config["drift"], [field.name for field in fields(Drift)])
        self.drift = Drift(**config["drift"])
        check_whole("rank", config["algorithm"]["rank"])
        seed = check_whole("seed", config["seed"], 0)
        instances = range(check_whole("instances", config["instances"]))
        solver = check_choice("solver", config["solver"], SOLVERS)

        fit_rank = _RANK_KEYS.isdisjoint(typed)
        # A synthetic truth needs its rank before it has a shape, and a file has no shape until it is read.
        if fit_rank:
            config = _within(config, config["dataset"].get("users"), config["dataset"].get("items"))
        with seeded(stream(seed, 0, "building")):
            self.rule = build("market", config["market"], MarketRule)
            self.choice = ChosenAlgorithm(config, typed)
            self.choice.expect_purchases(self.rewards == "purchases")
            self.dataset = build("dataset", without(config["dataset"], "name"), Dataset)
        users, items = self.dataset.shape
        if users < shards.size:
            raise InputError(f"{shards.size} processes are too many for {users} users. Start fewer.")
        if fit_rank:
            self.config = _within(config, users, items)
        else:
            self.config = config
        self.described = self._described()

        # The deviation of any other reward is not the `noise` key, so a policy has to learn it.
        noise = None
        if self.rewards == "gaussian":
            noise = config["algorithm"]["noise"]
        if noise is not None:
            noise = check_number("noise", noise, 0)
        self.problem = Problem(
            users=len(shards.share(users)),
            items=items,
            rank=check_rank("rank", self.config["algorithm"]["rank"], users, items),
            noise=noise,
            instances=instances,
            seed=seed,
            pricing=self.choice.pricing,
            solver=solver,
            dtype=dtype,
            rounds=config["rounds"],
            single_demands=type(self.rule) is MarketRule and self.rule.demand == 1,
            shards=shards,
        )

    def _described(self) -> str:
        """Return whose features the model gets."""
        model = self.choice.parts.model
        if not model.takes_features:
            return "items" if model.needs_features else "none"
        usual = "items" if self.config["dataset"].get("features") else "none"
        return check_choice("features", self.config["features"] or usual, ("none", "items", "users", "both"))

    def check_new_run(self, groups: Iterable[Group], own: Collection[str]) -> None:
        """Refuse what would make a new run mislead. `own` are the keys that were typed for this run alone."""
        refuse_idle_settings(self.config, self.described, own)
        self.choice.parts.refuse_idle_options(self.problem)
        for environment in next(iter(groups)).environments:
            require_reward_scale(environment.means, f"The data set {type(self.dataset).__name__}")

    def used(self) -> dict[str, Any]:
        """Return the config with every setting as it is used. The preset's values are in the keys that it sets."""
        config = without(self.config, "preset") | self.choice.used(self.problem)
        config["market"] = config["market"] | used_options(self.rule, config["market"])
        if config["features"] is not None:
            config["features"] = self.described
        return config

    def footprint(self, rounds: int) -> Footprint:
        """Return one instance's footprint at the last round, if every offer until then is of a new pair."""
        users = self.problem.users
        items = self.problem.items
        rule = self.rule
        demand = ceil(users * rule.activity) * min(int(rule.demand), items)
        pairs = min(ceil(self.warm_start * users * items) + rounds * demand, users * items)
        return Footprint(users, items, self.problem.rank, pairs, demand, self.problem.dtype.itemsize)

    def groups(self, size: int, lp_map: Callable[..., Iterable[Any]], device: torch.device | str) -> list[Group]:
        """Return fresh policies on the CPU, with environments that score on `device`."""
        problem = self.problem
        groups = []
        for first in problem.instances[::size]:
            instances = problem.instances[first : first + size]
            truths = [self._truth(instance) for instance in instances]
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
                    problem.shards,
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
            groups.append(Group(Algorithm(own, self.choice.parts), environments))
        return groups

    def _truth(self, instance: int) -> Truth:
        seed = self.problem.seed
        with running(self.dataset, lambda: stream(seed, instance, "data set")):
            return self.dataset.truth(self.problem.rank, stream(seed, instance, "truth"))

    def _diluted(self, features: list[np.ndarray], instances: Iterable[int], side: str) -> np.ndarray:
        draws = (stream(self.problem.seed, instance, f"{side} features") for instance in instances)
        return np.stack([diluted(each, self.feature_share, draw) for each, draw in zip(features, draws, strict=True)])


def fingerprint(groups: Iterable[Group]) -> list[float]:
    """Return a few sums that tell one truth from another, but not from itself on a machine that rounds otherwise."""
    means = next(iter(groups)).environments[0].means
    probe = stream(0, 0, "fingerprint")
    left = probe.standard_normal((3, means.shape[0]))
    right = probe.standard_normal(means.shape[1])
    if isinstance(means, LowRank):
        return (left @ means.user_factors @ (right @ means.item_factors)).tolist()
    return (left @ means @ right).tolist()


def _within(config: dict[str, Any], *sizes: Any) -> dict[str, Any]:
    """Return the config with no rank above any of these sizes, as far as they are known."""

    def lowered(section: dict[str, Any]) -> dict[str, Any]:
        if not isinstance(section.get("rank"), int):
            return section
        return section | {
            "rank": min([section["rank"], *(size for size in sizes if isinstance(size, int) and size > 0)])
        }

    return lowered(config) | {name: lowered(config[name]) for name in ("algorithm", "dataset")}


def _transposed(means: np.ndarray | LowRank) -> np.ndarray | LowRank:
    if isinstance(means, LowRank):
        return LowRank(means.item_factors, means.user_factors)
    return means.T
