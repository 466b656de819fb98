"""This package holds the built-in ways to explore."""

from ilap_torch.policies.explorers._bounds import Greedy, GrowingBound, UpperBound
from ilap_torch.policies.explorers._lottery import Lottery
from ilap_torch.policies.explorers._optimism import ContextualOptimism, LowRankOptimism
from ilap_torch.policies.explorers._posterior import PosteriorBound, ScheduledBound

__all__ = [
    "ContextualOptimism",
    "Greedy",
    "GrowingBound",
    "Lottery",
    "LowRankOptimism",
    "PosteriorBound",
    "ScheduledBound",
    "UpperBound",
]
