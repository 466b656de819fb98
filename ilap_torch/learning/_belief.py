"""What a learner thinks of every pair."""

from collections.abc import Callable

from torch import Tensor


class Belief:
    """An expected reward [B, N, M], and its standard deviation if the learner has one.

    The deviation may be given as a function, which is called only if somebody needs it.
    """

    def __init__(self, mean: Tensor, deviation: Tensor | Callable[[], Tensor] | None = None) -> None:
        self.mean = mean
        self._deviation = deviation

    @property
    def has_deviation(self) -> bool:
        return self._deviation is not None

    @property
    def deviation(self) -> Tensor:
        if self._deviation is None:
            raise ValueError("This belief has no deviation.")
        if not isinstance(self._deviation, Tensor):
            self._deviation = self._deviation()
        return self._deviation
