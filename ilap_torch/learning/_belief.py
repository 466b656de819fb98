"""What a learner thinks of every pair."""

from collections.abc import Callable

from ilap_torch.matrices import Values


class Belief:
    """An expected reward [B, N, M], and its standard deviation if the learner has one.

    Each is a tensor, or a `Batch` that gives blocks of rows on request. The deviation may be given as a
    function, which is called only if somebody needs it.
    """

    def __init__(self, mean: Values, deviation: Values | Callable[[], Values] | None = None) -> None:
        self.mean = mean
        self._deviation = deviation

    @property
    def has_deviation(self) -> bool:
        return self._deviation is not None

    @property
    def deviation(self) -> Values:
        if self._deviation is None:
            raise ValueError("This belief has no deviation.")
        if callable(self._deviation):
            self._deviation = self._deviation()
        return self._deviation
