"""Exact market equilibria, welfare and instability. It knows nothing about learning."""

from ilap_torch.market._clearing import SOLVERS, Cleared, clear, require_solver
from ilap_torch.market._equilibrium import Equilibrium, equilibrium, solve_market
from ilap_torch.market._exchange import Auction, Exchange, Outcome, Watch, unwatched
from ilap_torch.market._expected import expected_prices
from ilap_torch.market._footprint import clearing_bytes
from ilap_torch.market._market import Allocation, Allowed, Market, Offer, numeric_array, whole_numbers
from ilap_torch.market._metrics import Appraisal, choice_ranks, worth
from ilap_torch.market._placing import require_feasible
from ilap_torch.market._values import as_matrix, with_eligibility

__all__ = [
    "SOLVERS",
    "Allocation",
    "Allowed",
    "Appraisal",
    "Auction",
    "Cleared",
    "Equilibrium",
    "Exchange",
    "Market",
    "Offer",
    "Outcome",
    "Watch",
    "as_matrix",
    "choice_ranks",
    "clear",
    "clearing_bytes",
    "equilibrium",
    "expected_prices",
    "numeric_array",
    "require_feasible",
    "require_solver",
    "solve_market",
    "unwatched",
    "whole_numbers",
    "with_eligibility",
    "worth",
]
