"""What the loop asks of a working set."""

from typing import Protocol

import numpy as np

from ilap_torch.market.problem import Allocation, Duals, Limits, Subproblem


class WorkingSet(Protocol):
    """Some of a market's pairs, and the allocation so far. It only grows, which is why the loop ends."""

    def subproblem(self) -> Subproblem: ...

    def check(self, taken: np.ndarray, duals: Duals, limits: Limits) -> bool:
        """Take the answer to the last subproblem. Returns whether it is optimal, or else adds the violating pairs."""

    def widen(self) -> bool:
        """Add nearby pairs, since the last subproblem was infeasible. Returns false if none are left at hand."""

    def add(self, pairs: Allocation) -> None:
        """Add these pairs, once `widen` has none left."""

    def allocation(self) -> Allocation: ...

    def bids(self, prices: np.ndarray) -> np.ndarray:
        """The most [M] that anybody would pay for each item, at these prices of what they hold."""
