"""This module holds instances that share one batched policy."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import nn

from ilap_torch.core.devices import to_host
from ilap_torch.core.errors import InputError
from ilap_torch.core.stopwatch import Stopwatch
from ilap_torch.market import PricedAllocation
from ilap_torch.policies import Agent, Algorithm, Purchases
from ilap_torch.simulation._diagnostics import Picture, diagnose
from ilap_torch.simulation._environment import Environment
from ilap_torch.simulation._truth import TrueMeans, root_mean_square

PHASES = ("learn", "solve", "price", "simulate")
_TAKEN = {"instance", "round", "learning/rmse", "confidence/coverage", "device/memory"}


class Played(NamedTuple):
    """This is what one round gives: each instance's metrics and offer, each phase's seconds, and any diagnostics.

    `figures` has a row for each instance, if the round was diagnosed or the policy logged anything in it.
    """

    rows: list[dict[str, float]]
    offers: list[PricedAllocation]
    seconds: dict[str, float]
    figures: list[dict[str, float]]
    picture: Picture | None = None

    @classmethod
    def joined(cls, groups: Sequence["Played"]) -> "Played":
        """Join the rounds of several groups into one round of all their instances."""
        rows = [row for each in groups for row in each.rows]
        offers = [offer for each in groups for offer in each.offers]
        seconds = {phase: sum(each.seconds[phase] for each in groups) for phase in PHASES}
        figures = [row for each in groups for row in each.figures]
        return cls(rows, offers, seconds, figures, groups[0].picture)


class Group(nn.Module):
    """This is the only place where a policy and the truth meet. The policy is passed markets and rewards."""

    def __init__(self, policy: Algorithm, environments: Sequence[Environment]) -> None:
        super().__init__()
        self.agent = Agent(policy)
        self.environments = environments
        self.truth = TrueMeans([each.own for each in environments], policy.problem.dtype)

    @property
    def policy(self) -> Algorithm:
        return self.agent.policy

    def warm_start(self, share: float) -> None:
        self.policy.observe([environment.warm_start(share) for environment in self.environments])

    def play(self, round_number: int, diagnosed: bool = False) -> Played:
        policy = self.policy
        environments = self.environments
        watch = Stopwatch()
        shards = policy.problem.shards
        with watch("simulate"):
            changes = [environment.advance(round_number) for environment in environments]
            if any(changes):
                truth = TrueMeans([each.own for each in environments], policy.problem.dtype)
                self.truth = truth.to(policy.history.scatter.device)
            markets = [environment.market(round_number) for environment in environments]
            for part in policy.parts.values():
                part.is_diagnosed = diagnosed
            with watch("learn"):
                offers, widths, belief = self.agent.offer(markets, watch)
            misses = self.truth.errors(belief.mean)
            errors = to_host(root_mean_square(misses, shards))
            if diagnosed:
                diagnostics = diagnose(environments, belief, misses)
            else:
                diagnostics = {}
            picture = None
            if diagnosed:
                picture = Picture.of(belief, environments[0])
            del belief, misses
            feedback = [
                each.feedback(offer.allocation, round_number, offer.prices[offer.allocation.items])
                for each, offer in zip(environments, offers, strict=True)
            ]
            policy.observe(feedback)
            scores = policy.problem.map(Environment.score, environments, markets, offers)
            rows = [
                {"instance": each.instance, "round": round_number, **score, "width": width, "error": float(error)}
                for each, score, width, error in zip(environments, scores, widths, errors, strict=True)
            ]
            for row, events, offer in zip(rows, feedback, offers, strict=True):
                if isinstance(events, Purchases):
                    paid = offer.prices[events.items[events.rewards == 1]]
                    row |= {"sales": shards.sum(len(paid)), "revenue": shards.sum(float(paid.sum()))}
                    # No seller can take in more than the best allocation is worth, but for the buyers' whims.
                    row["revenue_bound"] = row["optimal_welfare"]
            figures = self._figures(round_number, diagnostics)
        return Played(rows, offers, watch.seconds, figures, picture)

    def _figures(self, round_number: int, diagnostics: dict[str, list[float]]) -> list[dict[str, float]]:
        """Return each instance's row of these diagnostics, and of what the policy has logged."""
        logged = {name: to_host(values).tolist() for name, values in self.policy.take_logged().items()}
        taken = logged.keys() & _TAKEN
        if taken:
            raise InputError(f"Cannot log {min(taken)!r}, since the run logs that itself. Choose another name.")
        columns = sorted((logged | diagnostics).items())
        if not columns:
            return []
        return [
            {"instance": each.instance, "round": round_number} | {name: column[place] for name, column in columns}
            for place, each in enumerate(self.environments)
        ]
