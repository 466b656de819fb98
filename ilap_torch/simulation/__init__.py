"""This package holds simulated markets, and the Lightning loop that runs a policy in them."""

from ilap_torch.simulation._comparison import compare, fused_functions
from ilap_torch.simulation._drift import Drift
from ilap_torch.simulation._environment import Environment, MarketRule
from ilap_torch.simulation._group import Group
from ilap_torch.simulation._large_market import LargeMarket
from ilap_torch.simulation._run import run
from ilap_torch.simulation._summary import versions

__all__ = [
    "Drift",
    "Environment",
    "Group",
    "LargeMarket",
    "MarketRule",
    "compare",
    "fused_functions",
    "run",
    "versions",
]
