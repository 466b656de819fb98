"""Simulated markets, and the Lightning loop that runs a policy in them."""

from ilap_torch.simulation._comparison import compare
from ilap_torch.simulation._drift import Drift
from ilap_torch.simulation._environment import Environment, MarketRule
from ilap_torch.simulation._group import Group
from ilap_torch.simulation._run import run

__all__ = ["Drift", "Environment", "Group", "MarketRule", "compare", "run"]
