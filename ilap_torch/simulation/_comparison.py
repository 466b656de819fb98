"""This module checks that a policy in float32, on some device, follows the same policy in float64 on the CPU."""

from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import torch

from ilap_torch.core.devices import to_host
from ilap_torch.core.fused import FUSED, Fused
from ilap_torch.core.seeding import stream
from ilap_torch.data import Synthetic
from ilap_torch.market import require_solver, worth
from ilap_torch.matrices import Batch
from ilap_torch.policies import Agent, Algorithm, AlgorithmClass, Problem, choose_parts
from ilap_torch.simulation._environment import Environment, MarketRule

# The trial is small enough for a quick check, and has several instances so that batching is tried too.
_RANK = 5
_NOISE = 0.2
_INSTANCES = 4
_WARM_START = 0.3
# Rounding stays far below these, on the reward scale 0..1. A wrong kernel does not.
_LARGEST_ESTIMATE_GAP = 0.01
_LARGEST_WELFARE_GAP = 0.03


class Comparison(NamedTuple):
    """This has the largest RMS gap between the estimates, the relative gap in total welfare, and seconds a round."""

    estimate_gap: float
    welfare_gap: float
    seconds: float

    @property
    def agrees(self) -> bool:
        return self.estimate_gap <= _LARGEST_ESTIMATE_GAP and self.welfare_gap <= _LARGEST_WELFARE_GAP


def compare(
    algorithm: AlgorithmClass,
    device: torch.device,
    rounds: int = 10,
    shape: tuple[int, int] = (80, 60),
    **options: Any,
) -> Comparison:
    """Both get the reference's feedback, so that one tie broken differently cannot send them apart."""
    truths = [Synthetic(*shape, _RANK).truth(_RANK, stream(0, k, "truth")) for k in range(_INSTANCES)]
    worlds = [Environment(truth.means, MarketRule(), _NOISE, instance=k) for k, truth in enumerate(truths)]
    features = np.stack([truth.features for truth in truths])
    parts = choose_parts(algorithm, options)
    reference, subject = (
        Agent(Algorithm(Problem(*shape, _RANK, _NOISE, features, range(_INSTANCES), dtype=dtype), parts))
        for dtype in (torch.float64, torch.float32)
    )
    subject.to(device)
    markets = [world.market(0) for world in worlds]
    feedback = [world.warm_start(_WARM_START) for world in worlds]
    gaps = []
    seconds = []
    gained = np.zeros(2)
    for round_number in range(1, rounds + 1):
        reference.policy.observe(feedback)
        expected = reference.offer(markets)
        started = perf_counter()
        subject.policy.observe(feedback)
        actual = subject.offer(markets)
        seconds.append(perf_counter() - started)
        first = to_host(Batch.of(expected.belief.mean).dense())
        second = to_host(Batch.of(actual.belief.mean).dense())
        gaps.append(np.sqrt(np.mean((first - second) ** 2)))
        for world, *offers in zip(worlds, expected.offers, actual.offers, strict=True):
            gained += [worth(world.truth, offer.allocation).sum() for offer in offers]
        feedback = [
            w.feedback(offer.allocation, round_number) for w, offer in zip(worlds, expected.offers, strict=True)
        ]
    return Comparison(float(np.max(gaps)), float(abs(gained[1] / gained[0] - 1)), float(np.median(seconds)))


def fused_functions() -> list[Fused]:
    """Return every function that has a Triton kernel. The solver's are loaded only on need, so this loads them."""
    require_solver("flow", 1, 1)
    return sorted(FUSED, key=lambda function: function.name)
