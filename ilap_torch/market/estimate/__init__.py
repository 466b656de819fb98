"""Candidate lists, and approximate prices from the entropic dual. All of it is in torch."""

from ilap_torch.market.estimate._candidates import Retriever
from ilap_torch.market.estimate._expected import expected_prices
from ilap_torch.market.estimate._search import Estimate, estimate, spare_items
from ilap_torch.market.estimate._segments import maxima, minima, ranks, select, sums
from ilap_torch.market.estimate._sinkhorn import estimate_small

__all__ = [
    "Estimate",
    "Retriever",
    "estimate",
    "estimate_small",
    "expected_prices",
    "maxima",
    "minima",
    "ranks",
    "select",
    "spare_items",
    "sums",
]
