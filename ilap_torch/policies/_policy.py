"""A `Policy` is a model and a way to explore, written as one class."""

from typing import ClassVar

from ilap_torch.learning import Belief
from ilap_torch.matrices import Values
from ilap_torch.policies._explorer import Explorer
from ilap_torch.policies._model import Model


class Policy(Model):
    """A policy in one class is a `Model` that also says what to allocate on.

    A subclass declares its options as annotated class attributes and writes `believe`. It may also override
    `prepare` to check options and make its state, and `scores` to explore.

    Example:
        >>> class Hopeful(Policy):
        ...     bonus: float = 0.5
        ...
        ...     def believe(self):
        ...         return Belief(self.history.sums / (self.history.counts + 1))
        ...
        ...     def scores(self, belief):
        ...         return belief.mean + self.bonus / (self.history.counts + 1)
        >>> provider = Provider(1, 2, Hopeful, bonus=1)
        >>> provider.observe(0, 0, 0.9)
        >>> provider.offer(1).items
        [1]
    """

    def scores(self, belief: Belief) -> Values:
        """Return the values [B, N, M] to allocate on."""
        return belief.mean


class OwnScores(Explorer[Policy]):
    """Allocate on what a `Policy` itself scores."""

    needs_model: ClassVar = Policy
    user_buffers: ClassVar = ()

    def scores(self, belief: Belief) -> Values:
        with self.model.at_work("scores", self.model.round):
            return self.model.scores(belief)
