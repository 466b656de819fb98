"""This package holds min-cost flows in any network, in exact arithmetic. It knows nothing of markets.

Importing this loads the compiled code.
"""

from ilap_torch.market.exact._digits import common_unit
from ilap_torch.market.exact._flow import AUCTION, Auction
from ilap_torch.market.exact._graph import Graph, Method
from ilap_torch.market.exact._potentials import certify, extreme_potentials, reach
from ilap_torch.market.exact._solve import Optimum, as_floats, cheapest_flow

__all__ = [
    "AUCTION",
    "Auction",
    "Graph",
    "Method",
    "Optimum",
    "as_floats",
    "certify",
    "cheapest_flow",
    "common_unit",
    "extreme_potentials",
    "reach",
]
