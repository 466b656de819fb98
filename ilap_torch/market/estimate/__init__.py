"""Candidate lists, and approximate prices from the entropic dual. Importing this loads compiled code."""

from ilap_torch.market.estimate._candidates import Candidates
from ilap_torch.market.estimate._entropic import EntropicDual
from ilap_torch.market.estimate._search import estimate
from ilap_torch.market.estimate._shortlist import shortlist

__all__ = ["Candidates", "EntropicDual", "estimate", "shortlist"]
