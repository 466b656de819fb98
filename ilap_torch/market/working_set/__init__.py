"""The pairs that the exact solver is given, and the check of all the others."""

from ilap_torch.market.working_set._feasibility import largest_allocation
from ilap_torch.market.working_set._pairs import WorkingSet

__all__ = ["WorkingSet", "largest_allocation"]
