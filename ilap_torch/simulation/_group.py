"""Instances that share one batched policy."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ilap_torch.core.devices import to_host
from ilap_torch.core.low_rank import LowRank
from ilap_torch.core.shards import shards
from ilap_torch.core.stopwatch import Stopwatch
from ilap_torch.market import Offer
from ilap_torch.matrices import Batch, Factors, Values
from ilap_torch.policies import Agent, Policy, Purchases
from ilap_torch.simulation._environment import Environment

PHASES = ("learn", "solve", "price", "simulate")


class Played(NamedTuple):
    """One round: each instance's metrics and offer, and the seconds spent in each phase."""

    rows: list[dict[str, float]]
    offers: list[Offer]
    seconds: dict[str, float]


class _Truth(nn.Module):
    """The instances' true means on the policy's device and in its precision: their factors, or the arrays."""

    def __init__(self, means: Sequence[np.ndarray | LowRank], dtype: torch.dtype) -> None:
        super().__init__()
        factors = [(each.user_factors, each.item_factors) for each in means if isinstance(each, LowRank)]
        alike = len(factors) == len(means) and len({np.shape(items) for _, items in factors}) == 1
        for number, part in enumerate(zip(*factors, strict=True) if alike else [means]):
            stacked = torch.stack([torch.tensor(np.asarray(each), dtype=dtype) for each in part])
            self.register_buffer(f"part{number}", stacked, persistent=False)

    def errors(self, estimate: Values) -> Tensor:
        """The root mean square of each instance's errors [B]."""
        parts = list(self.buffers())
        errors = Batch.of(estimate) - (Factors(*parts).batch() if len(parts) == 2 else parts[0])
        return shards().mean(errors.norms().square() / prod(errors[0].shape), errors[0].shape[0]).sqrt()


class Group(nn.Module):
    """The only place where a policy and the truth meet. The policy is passed markets and rewards."""

    def __init__(self, policy: Policy, environments: Sequence[Environment]) -> None:
        super().__init__()
        self.agent, self.environments = Agent(policy), environments
        self.truth = _Truth([each.own for each in environments], policy.problem.dtype)

    @property
    def policy(self) -> Policy:
        return self.agent.policy

    def warm_start(self, share: float) -> None:
        self.policy.observe([environment.warm_start(share) for environment in self.environments])

    def play(self, round_number: int) -> Played:
        policy, environments, watch = self.policy, self.environments, Stopwatch()
        with watch("simulate"):
            changes = [environment.advance(round_number) for environment in environments]
            if any(changes):
                truth = _Truth([each.own for each in environments], policy.problem.dtype)
                self.truth = truth.to(policy.history.scatter.device)
            markets = [environment.market(round_number) for environment in environments]
            with watch("learn"):
                offers, widths, belief = self.agent.offer(markets, watch)
            errors = to_host(self.truth.errors(belief.mean))
            del belief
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
        return Played(rows, offers, watch.seconds)
