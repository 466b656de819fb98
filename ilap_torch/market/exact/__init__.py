"""The exact LP of a working set, on the host: a network, a min-cost flow in it, and its prices.

Importing this loads the compiled code.
"""

from ilap_torch.market.exact._solve import solve_exactly
from ilap_torch.market.exact._table import solve_table

__all__ = ["solve_exactly", "solve_table"]
