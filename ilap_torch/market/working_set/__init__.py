"""The pairs that the exact solver is given, and the check of all the others."""

from ilap_torch.market.working_set._first import first_working_set
from ilap_torch.market.working_set._host import AllPairs, eligible_pairs

__all__ = ["AllPairs", "eligible_pairs", "first_working_set"]
