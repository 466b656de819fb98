"""Allocate and price scarce items while learning what users like.

Implements Erginbas, Phade and Ramchandran, "Interactive Learning with Pricing for Optimal and Stable
Allocations in Markets", arXiv:2212.06891.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ilap_torch.core.errors import InputError
from ilap_torch.core.threads import survive_forks

if TYPE_CHECKING:
    from ilap_torch.core.low_rank import LowRank
    from ilap_torch.market import Limit, solve_market
    from ilap_torch.provider import Provider, backtest

__version__ = "0.3.0"
__all__ = ["InputError", "Limit", "LowRank", "Provider", "backtest", "solve_market"]

survive_forks()

# Loaded on first use, so that `ilap --help` does not wait for torch.
_HOMES = {
    "Limit": "ilap_torch.market",
    "LowRank": "ilap_torch.core.low_rank",
    "Provider": "ilap_torch.provider",
    "backtest": "ilap_torch.provider",
    "solve_market": "ilap_torch.market",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
