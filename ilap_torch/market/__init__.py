"""Exact market equilibria, welfare and instability. NumPy and SciPy only."""

from ilap_torch.market._market import Allocation, Market, Offer, numeric_array, whole_numbers
from ilap_torch.market._metrics import instability, rejected, welfare
from ilap_torch.market._smoothing import expected_prices
from ilap_torch.market._solver import BYTES_PER_PAIR, SOLVERS, Equilibrium, Solution, solve, solve_market

__all__ = [
    "BYTES_PER_PAIR",
    "SOLVERS",
    "Allocation",
    "Equilibrium",
    "Market",
    "Offer",
    "Solution",
    "expected_prices",
    "instability",
    "numeric_array",
    "rejected",
    "solve",
    "solve_market",
    "welfare",
    "whole_numbers",
]
