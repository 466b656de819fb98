"""The exact LP of a working set, on the host: a network, a min-cost flow in it, and its prices.

Importing this loads the compiled code.
"""

from ilap_torch.market.exact._digits import common_unit
from ilap_torch.market.exact._network import Graph
from ilap_torch.market.exact._prices import extreme_potentials, reach
from ilap_torch.market.exact._solve import as_floats, cheapest_flow, solve_exactly
from ilap_torch.market.exact._table import solve_table

__all__ = [
    "Graph",
    "as_floats",
    "cheapest_flow",
    "common_unit",
    "extreme_potentials",
    "reach",
    "solve_exactly",
    "solve_table",
]
