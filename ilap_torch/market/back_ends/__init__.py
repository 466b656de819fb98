"""This package holds the back ends of the loop.

Each solves a `Program` on the host, and refuses a market that it cannot take.

Importing this loads compiled code.
"""

from ilap_torch.market.back_ends._flow import FLOW, SCIPY
from ilap_torch.market.back_ends._integer import IntegerSearch, OutOfTime
from ilap_torch.market.back_ends._program import BackEnd, Duals, Goal, Program, Shortfall, Unfit
from ilap_torch.market.back_ends._shared import Shared

__all__ = [
    "FLOW",
    "SCIPY",
    "BackEnd",
    "Duals",
    "Goal",
    "IntegerSearch",
    "OutOfTime",
    "Program",
    "Shared",
    "Shortfall",
    "Unfit",
]
