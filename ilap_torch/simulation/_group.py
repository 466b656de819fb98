"""Instances that share one batched policy."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import nn

from ilap_torch.core.devices import to_host
from ilap_torch.core.shards import shards
from ilap_torch.core.stopwatch import Stopwatch
from ilap_torch.market import Offer
from ilap_torch.policies import Agent, Policy, Purchases
from ilap_torch.simulation._diagnostics import Diagnosis, diagnose
from ilap_torch.simulation._environment import Environment
from ilap_torch.simulation._truth import TrueMeans, root_mean_square

PHASES = ("learn", "solve", "price", "simulate")


class Played(NamedTuple):
    """One round: each instance's metrics and offer, the seconds spent in each phase, and any diagnosis."""

    rows: list[dict[str, float]]
    offers: list[Offer]
    seconds: dict[str, float]
    diagnosis: Diagnosis | None = None

    @classmethod
    def joined(cls, groups: Sequence["Played"]) -> "Played":
        """Join the rounds of several groups into one round of all their instances."""
        rows = [row for each in groups for row in each.rows]
        offers = [offer for each in groups for offer in each.offers]
        seconds = {phase: sum(each.seconds[phase] for each in groups) for phase in PHASES}
        diagnoses = [each.diagnosis for each in groups if each.diagnosis]
        if not diagnoses:
            return cls(rows, offers, seconds)
        figures = [row for each in diagnoses for row in each.rows]
        return cls(rows, offers, seconds, diagnoses[0]._replace(rows=figures))


class Group(nn.Module):
    """The only place where a policy and the truth meet. The policy is passed markets and rewards."""

    def __init__(self, policy: Policy, environments: Sequence[Environment]) -> None:
        super().__init__()
        self.agent, self.environments = Agent(policy), environments
        self.truth = TrueMeans([each.own for each in environments], policy.problem.dtype)

    @property
    def policy(self) -> Policy:
        return self.agent.policy

    def warm_start(self, share: float) -> None:
        self.policy.observe([environment.warm_start(share) for environment in self.environments])

    def play(self, round_number: int, diagnosed: bool = False) -> Played:
        policy, environments, watch = self.policy, self.environments, Stopwatch()
        with watch("simulate"):
            changes = [environment.advance(round_number) for environment in environments]
            if any(changes):
                truth = TrueMeans([each.own for each in environments], policy.problem.dtype)
                self.truth = truth.to(policy.history.scatter.device)
            markets = [environment.market(round_number) for environment in environments]
            with watch("learn"), policy.logging(diagnosed) as logged:
                offers, widths, belief = self.agent.offer(markets, watch)
            misses = self.truth.errors(belief.mean)
            errors = to_host(root_mean_square(misses))
            diagnosis = diagnose(environments, round_number, belief, misses, logged) if diagnosed else None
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
                    row |= {"sales": shards().sum(len(paid)), "revenue": shards().sum(float(paid.sum()))}
        return Played(rows, offers, watch.seconds, diagnosis)
