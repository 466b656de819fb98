"""The baselines of the paper's section 4."""

from math import log, sqrt
from typing import ClassVar

import numpy as np
import torch

from ilap_torch.core.errors import check_number
from ilap_torch.learning import Belief, History, Tally
from ilap_torch.market import Outcome, Solver
from ilap_torch.matrices import Batch, Factors, UcbFormula, Values, upper_bounds
from ilap_torch.policies._estimators import ContextualPolicy, LeastSquares, LowRankPolicy, Regularised
from ilap_torch.policies._feedback import Feedback, tally
from ilap_torch.policies._policy import Policy


class CxRwe(ContextualPolicy):
    """Recommendations without exploration: allocate on the estimate, with known item features.

    Example:
        >>> provider = Provider(1, 2, "cx_rwe", item_features=[[1, 0], [0, 1]], gamma=0.5)
        >>> provider.observe([0] * 20, [0, 1] * 10, [0.2, 0.8] * 10)
        >>> provider.offer(1).items
        [1]
    """


class LrRwe(LowRankPolicy):
    """Recommendations without exploration: allocate on the low-rank estimate.

    Example:
        >>> provider = Provider(1, 2, "lr_rwe", ridge=1)
        >>> provider.observe([0] * 20, [0, 1] * 10, [0.2, 0.8] * 10)
        >>> provider.offer(1).items
        [1]
    """

    usual_ridge: ClassVar[float] = 2.0

    sweeps: int = 2


class Cucb(Regularised):
    """Combinatorial UCB: each pair is an arm of its own.

    Options:
        exploration: the bonus, in deviations times the square root of the log of the round.

    Example:
        >>> provider = Provider(1, 2, "cucb", exploration=0.1)
        >>> provider.observe([0] * 20, [0, 1] * 10, [0.2, 0.8] * 10)
        >>> provider.offer(1).items
        [1]
    """

    user_buffers: ClassVar = ()
    usual_gamma: ClassVar[float] = 1.0

    gamma: float | None = 1.0
    exploration: float = 0.02

    def prepare(self) -> None:
        super().prepare()
        check_number("exploration", self.exploration, 0)

    def believe(self) -> Belief:
        history, initial, noise = self.history, self.initial_values(), self.noise_variance()
        prior = (
            Batch.of(initial.expand(history.shape))
            if initial.ndim == 2
            else Factors.constant(initial, history.shape).batch()
        )
        gamma = self.pair_prior()
        unseen = Factors.constant((noise / gamma).sqrt(), history.shape).batch()
        weights = history.pair_counts + gamma
        shrinkage = gamma / weights
        return Belief(
            prior.patched(history.pairs, history.pair_sums / weights, shrinkage),
            unseen.patched(history.pairs, (history.pairs.of_instances(noise) / weights).sqrt_()),
        )

    def scores(self, belief: Belief) -> Values:
        return belief.mean + self.exploration * sqrt(log(self.round + 2)) * belief.deviation


class Interactive(LeastSquares):
    """Interactive recommendations: each user's best items, whatever their capacity, and no prices.

    An item with too many takers goes to a random subset. The others count as rewards of zero.

    Options:
        exploration: the bonus, in deviations.
    """

    clears: ClassVar[bool] = False
    # The lottery is one process's.
    user_buffers: ClassVar = None

    exploration: float = 0.35

    def prepare(self) -> None:
        super().prepare()
        check_number("exploration", self.exploration, 0)
        # Kept apart from the history, so that the noise and the mean reward come from real feedback.
        self.with_zeros = History(*self.history.shape, self.problem.dtype)

    def record(self, rewards: Tally) -> None:
        super().record(rewards)
        self.with_zeros.add(rewards)

    def succeed(self, other: Policy) -> None:
        assert isinstance(other, Interactive)
        super().succeed(other)
        asked, served = other.with_zeros, other.history
        counts = asked.pair_counts - served.pairs.find(asked.keys).of(served.pair_counts, 0)
        keys, counts = asked.keys[counts > 0], counts[counts > 0]
        self.with_zeros.inherit(self.history)
        self.with_zeros.add(Tally(keys, counts, 0 * counts, 0 * counts, counts))

    def experience(self) -> History:
        return self.with_zeros

    def scores(self, belief: Belief) -> Values:
        return upper_bounds(UcbFormula(self.exploration), belief.mean, belief.deviation)

    def allocate(self, belief: Belief, solver: Solver) -> list[Outcome]:
        served, turned_away = zip(*solver.ration(self.scores(belief)), strict=True)
        self.with_zeros.add(
            tally(
                [Feedback(pairs.users, pairs.items, np.zeros(len(pairs.users))) for pairs in turned_away], self.history
            )
        )
        return [Outcome(pairs, np.zeros(self.problem.items)) for pairs in served]


class CxIr(Interactive, ContextualPolicy):
    """Interactive recommendations with known item features.

    Example:
        >>> provider = Provider(1, 2, "cx_ir", item_features=[[1, 0], [0, 1]], exploration=0.5)
        >>> provider.observe([0] * 20, [0, 1] * 10, [0.2, 0.8] * 10)
        >>> provider.offer(1).items
        [1]
    """


class LrIr(Interactive, LowRankPolicy):
    """Interactive recommendations with learnt factors.

    Example:
        >>> provider = Provider(1, 2, "lr_ir", exploration=0.5)
        >>> provider.observe([0] * 20, [0, 1] * 10, [0.2, 0.8] * 10)
        >>> provider.offer(1).items
        [1]
    """

    usual_gamma: ClassVar[float] = 0.01
    usual_ridge: ClassVar[float] = 4.0

    gamma: float | None = None
    sweeps: int = 2
    exploration: float = 0.1

    def scores(self, belief: Belief) -> Values:
        if not self.learns_prior:
            return super().scores(belief)
        # Without each pair's own residual, those who were turned away would all crowd onto the same next item.
        return self.pair_bounds(belief, torch.full_like(self.noise_variance(), self.exploration))
