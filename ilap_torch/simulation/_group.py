"""Instances that share one batched policy."""

from collections.abc import Sequence
from time import perf_counter
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ilap_torch.core.devices import to_host
from ilap_torch.market import Offer
from ilap_torch.policies import Policy
from ilap_torch.simulation._environment import Environment

PHASES = ("learn", "solve", "price", "simulate")


class Played(NamedTuple):
    """One round: each instance's metrics and offer, and the seconds spent in each phase."""

    rows: list[dict[str, float]]
    offers: list[Offer]
    seconds: dict[str, float]


class Group(nn.Module):
    """The only place where a policy and the truth meet. The policy is passed markets and rewards."""

    truth: Tensor

    def __init__(self, policy: Policy, environments: Sequence[Environment]) -> None:
        super().__init__()
        self.policy, self.environments = policy, environments
        truth = torch.stack([torch.tensor(each.means, dtype=policy.problem.dtype) for each in environments])
        self.register_buffer("truth", truth, persistent=False)

    def warm_start(self, share: float) -> None:
        self.policy.observe([environment.warm_start(share) for environment in self.environments])

    def play(self, round_number: int) -> Played:
        policy, environments = self.policy, self.environments
        policy.seconds = dict.fromkeys(policy.seconds, 0.0)
        started = perf_counter()
        markets = [environment.market(round_number) for environment in environments]
        offering = perf_counter()
        offers, widths, belief = policy.offer(markets)
        offer_seconds = perf_counter() - offering

        errors = to_host(torch.linalg.vector_norm(belief.mean - self.truth, dim=(1, 2))) / np.sqrt(
            self.truth[0].numel()
        )
        policy.observe(
            [each.feedback(offer.allocation, round_number) for each, offer in zip(environments, offers, strict=True)]
        )
        scores = policy.problem.map(Environment.score, environments, markets, offers)
        rows = [
            {"instance": each.instance, "round": round_number, **score, "width": width, "error": float(error)}
            for each, score, width, error in zip(environments, scores, widths, errors, strict=True)
        ]
        seconds = {
            "learn": offer_seconds - sum(policy.seconds.values()),
            **policy.seconds,
            "simulate": perf_counter() - started - offer_seconds,
        }
        return Played(rows, offers, seconds)
