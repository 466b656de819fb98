"""This package holds candidate lists, and approximate prices from the entropic dual.

Importing this loads compiled code.
"""

from ilap_torch.market.estimate._balance import Effort
from ilap_torch.market.estimate._candidates import Candidates, View, load_kernels
from ilap_torch.market.estimate._entropic import EntropicDual
from ilap_torch.market.estimate._groups import Groups
from ilap_torch.market.estimate._search import estimate

__all__ = ["Candidates", "Effort", "EntropicDual", "Groups", "View", "estimate", "load_kernels"]
