"""This package holds exact market equilibria, welfare and instability. It knows nothing about learning.

`clear` is the solver. Every market goes through `_loop`, and these parts in turn:

    rules, problem   the values and the terms, checked once, and the certificate of an answer
    estimate         candidate lists, and approximate prices from the entropic dual over them
    _working_set     the pairs that are nearly tight at those prices, and the check of all the others
    back_ends        the working set's program, as a network or as an integer program
    exact            a min-cost flow in any network, and its lowest or highest prices
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ilap_torch.market._allocation import Allocation
from ilap_torch.market._clearing import SOLVERS, clear, require_feasible, require_solver
from ilap_torch.market._equilibrium import Equilibrium, equilibrium, solve_market
from ilap_torch.market._numbers import MOST_SEATS, numeric_array, whole_numbers
from ilap_torch.market._obstacles import first_choice_obstacles, limit_counts
from ilap_torch.market._stable import stable_matching
from ilap_torch.market.problem import (
    Allowed,
    AnyValues,
    Cleared,
    Market,
    PricedAllocation,
    build_market,
    clearing_bytes,
    with_eligibility,
    worth,
)
from ilap_torch.market.rules import Limit, Positions, given_by_id, given_pairs, paired

if TYPE_CHECKING:
    from ilap_torch.market._lot import Lot, draw_lot
    from ilap_torch.market._metrics import Metrics, choice_ranks
    from ilap_torch.market._pacing import DualDescent, Pace
    from ilap_torch.market._rounds import Solver, WarmStarts, Watch, unwatched
    from ilap_torch.market._traffic import Traffic
    from ilap_torch.market.problem._matrices import as_matrix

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
    "Lot",
    "Market",
    "Metrics",
    "Pace",
    "Positions",
    "PricedAllocation",
    "Solver",
    "Traffic",
    "WarmStarts",
    "Watch",
    "as_matrix",
    "build_market",
    "choice_ranks",
    "clear",
    "clearing_bytes",
    "draw_lot",
    "equilibrium",
    "first_choice_obstacles",
    "given_by_id",
    "given_pairs",
    "limit_counts",
    "numeric_array",
    "paired",
    "require_feasible",
    "require_solver",
    "solve_market",
    "stable_matching",
    "unwatched",
    "whole_numbers",
    "with_eligibility",
    "worth",
]

_NEED_TORCH = {
    "DualDescent": "_pacing",
    "Lot": "_lot",
    "Metrics": "_metrics",
    "Pace": "_pacing",
    "Solver": "_rounds",
    "Traffic": "_traffic",
    "WarmStarts": "_rounds",
    "Watch": "_rounds",
    "as_matrix": "problem._matrices",
    "choice_ranks": "_metrics",
    "draw_lot": "_lot",
    "unwatched": "_rounds",
}


def __getattr__(name: str) -> Any:
    """The names that need torch are loaded on first use, so that `ilap solve` does not wait for it."""
    if name in _NEED_TORCH:
        return getattr(import_module(f"{__name__}.{_NEED_TORCH[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
