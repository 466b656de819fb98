"""Exact market equilibria, welfare and instability. It knows nothing about learning.

`clear` is the solver, and `_loop` takes it through the sub-packages in turn:

    problem       the values and the limits, checked
    estimate      candidate lists, and approximate prices from the entropic dual over them
    working_set   the pairs that are nearly tight at those prices, and the check of all the others
    exact         the working set's LP as a min-cost flow, and its lowest or highest prices

A market with `rules` takes the loop of that sub-package instead, on the same kernel.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ilap_torch.market._clearing import SOLVERS, clear, require_feasible, require_solver
from ilap_torch.market._equilibrium import Equilibrium, equilibrium, solve_market
from ilap_torch.market.problem import (
    MOST_SEATS,
    Allocation,
    Allowed,
    AnyValues,
    Cleared,
    Market,
    Offer,
    clearing_bytes,
    numeric_array,
    whole_numbers,
    with_eligibility,
    worth,
)
from ilap_torch.market.rules import Limit, Positions, first_choice_obstacles, limit_counts, with_rules

if TYPE_CHECKING:
    from ilap_torch.market._matrices import as_matrix
    from ilap_torch.market._metrics import Metrics, choice_ranks
    from ilap_torch.market._pacing import DualDescent, rehearse
    from ilap_torch.market._rounds import Outcome, Solver, WarmStarts, Watch, unwatched

__all__ = [
    "MOST_SEATS",
    "SOLVERS",
    "Allocation",
    "Allowed",
    "AnyValues",
    "Cleared",
    "DualDescent",
    "Equilibrium",
    "Limit",
    "Market",
    "Metrics",
    "Offer",
    "Outcome",
    "Positions",
    "Solver",
    "WarmStarts",
    "Watch",
    "as_matrix",
    "choice_ranks",
    "clear",
    "clearing_bytes",
    "equilibrium",
    "first_choice_obstacles",
    "limit_counts",
    "numeric_array",
    "rehearse",
    "require_feasible",
    "require_solver",
    "solve_market",
    "unwatched",
    "whole_numbers",
    "with_eligibility",
    "with_rules",
    "worth",
]


def __getattr__(name: str) -> Any:
    """The names that need torch are loaded on first use, so that `ilap solve` does not wait for it."""
    for module in ("_matrices", "_metrics", "_rounds", "_pacing") * (name in __all__):
        if hasattr(home := import_module(f"{__name__}.{module}"), name):
            return getattr(home, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
