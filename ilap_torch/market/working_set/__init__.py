"""The pairs that the exact solver is given, and the check of all the others.

A large market's working set needs torch, so `_device.DevicePairs` is imported where it is used.
"""

from ilap_torch.market.working_set._host import AllPairs, NearPairs, eligible_pairs, eligible_rows
from ilap_torch.market.working_set._interface import WorkingSet

__all__ = ["AllPairs", "NearPairs", "WorkingSet", "eligible_pairs", "eligible_rows"]
