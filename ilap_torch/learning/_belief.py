"""A belief is a policy's estimate of every pair's mean reward."""

from collections.abc import Callable, Sequence

from torch import Tensor

from ilap_torch.core.errors import InputError
from ilap_torch.learning._confidence import ConfidenceSet
from ilap_torch.matrices import Batch, Pairs, UcbFormula, Values, upper_bounds


class Belief:
    """This holds an expected reward for every pair, and the deviation of that estimate if the policy has one.

    Args:
        mean: [B, N, M], as a tensor or as a `Batch` that gives blocks of rows on request.
        deviation: the same, or a function that gives it and is called only if somebody needs it.

    Example:
        >>> belief = Belief(torch.full((1, 2, 3), 0.5), lambda: torch.ones(1, 2, 3))
        >>> belief.has_deviation, belief.deviation.shape
        (True, torch.Size([1, 2, 3]))
    """

    def __init__(self, mean: Values, deviation: Values | Callable[[], Values] | None = None) -> None:
        self.mean = mean
        # A policy that allocates within a confidence set leaves it here, for the diagnostics.
        self.confidence: ConfidenceSet | None = None
        self._deviation = deviation

    @property
    def has_deviation(self) -> bool:
        return self._deviation is not None

    @property
    def deviation(self) -> Values:
        if self._deviation is None:
            raise InputError("This belief has no deviation. Give it one, or choose an explorer that needs none.")
        if callable(self._deviation):
            self._deviation = self._deviation()
        return self._deviation

    @property
    def has_all_deviations(self) -> bool:
        """Say whether all the deviations have been worked out already."""
        return self.has_deviation and not callable(self._deviation)

    def deviation_at(self, pairs: Pairs) -> Tensor:
        """Return the deviations [K] of these pairs."""
        return Batch.of(self.deviation).at(pairs)

    def upper_bounds(self, formulas: UcbFormula | Sequence[UcbFormula]) -> Batch:
        """Return the upper confidence bounds [B, N, M] by one formula, or by each instance's own."""
        return upper_bounds(formulas, self.mean, self.deviation)
