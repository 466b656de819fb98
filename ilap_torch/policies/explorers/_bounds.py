"""This module holds the simplest ways to explore, which work with any model."""

from math import log, sqrt
from typing import ClassVar

from ilap_torch.core.errors import check_number
from ilap_torch.learning import Belief
from ilap_torch.matrices import Values
from ilap_torch.policies._explorer import Explorer


class Greedy(Explorer):
    """Allocate on the estimate, and never explore.

    Example:
        >>> Greedy().scores(Belief(torch.ones(1, 1, 2)))
        tensor([[[1., 1.]]])
    """

    user_buffers: ClassVar = ()

    def scores(self, belief: Belief) -> Values:
        return belief.mean


class UpperBound(Explorer):
    """Allocate on the estimate plus `exploration` times its deviation.

    Example:
        >>> UpperBound(exploration=2).scores(Belief(torch.zeros(1, 1, 2), torch.ones(1, 1, 2)))
        tensor([[[2., 2.]]])
    """

    user_buffers: ClassVar = ()

    exploration: float = 1.0

    def prepare(self) -> None:
        check_number("exploration", self.exploration, 0)

    def width(self) -> float:
        """Return this round's bonus, in deviations."""
        return self.exploration

    def scores(self, belief: Belief) -> Values:
        return belief.mean + self.width() * belief.deviation


class GrowingBound(UpperBound):
    """The bonus grows with the root of the logarithm of the round, as in CUCB.

    Example:
        >>> round(Cucb(problem=Problem(1, 1, 1), exploration=1).explorer.width(), 3)
        0.833
    """

    exploration: float = 0.02

    def width(self) -> float:
        return self.exploration * sqrt(log(self.model.round + 2))
