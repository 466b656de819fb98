"""Bayesian policies for the paper's world: Gaussian noise, fixed tastes, and perfect item features or none."""

from math import sqrt
from typing import ClassVar

import numpy as np
import torch

from ilap_torch.core.errors import check_number
from ilap_torch.learning import Belief
from ilap_torch.learning.bayes import HierarchicalRegression, moss_bonus
from ilap_torch.matrices import UcbFormula
from ilap_torch.policies._bayes import Bayes
from ilap_torch.policies._features import whitened, with_constant
from ilap_torch.policies._posterior import Bayesian

# EM steps when the last round's state is no guide.
_COLD_STEPS = 10
# The deviation that an untried item may yet have, whatever has been learnt of the others.
_UNTRIED = 0.2


class Scheduled(Bayesian):
    """Its bonus starts at twice `exploration`, and falls with the rounds.

    Options:
        patience: the round by which half of that extra has gone.
        sharpness: above 0, favours a user's least known items beyond their deviation.
    """

    patience: float = 60.0
    sharpness: float = 0.5

    def prepare(self) -> None:
        super().prepare()
        for option in ("patience", "sharpness"):
            check_number(option, getattr(self, option), 0)

    def formulas(self, belief: Belief) -> list[UcbFormula]:
        if self.horizon is None:
            weight = 1 + self.patience / (self.patience + self.round + 1)
        else:
            weight = 1.6 * sqrt(max(1 - self.round / self.horizon, 0))
        width, history = self.exploration * weight, self.history
        bonuses = width * moss_bonus(history.pairs, history.pair_counts, _UNTRIED**2, self.noise_variance()).mT
        return [UcbFormula(width, sharpness=self.sharpness, item_bonus=bonus) for bonus in bonuses]


class CxBayes(Scheduled):
    """Known item features, and a Gaussian prior on the users that is learnt from all of them.

    Options:
        shrinkage: how far the prior's covariance is pulled toward a sphere, in users for each dimension.

    Example:
        >>> provider = Provider(1, 2, "cx_bayes", item_features=[[1, 0], [0, 1]], shrinkage=0.2)
        >>> provider.observe([0] * 20, [0, 1] * 10, [0.2, 0.8] * 10)
        >>> provider.offer(1).items
        [1]
    """

    needs_features: ClassVar[bool] = True
    price_optimism: ClassVar[float] = 1.5
    user_buffers: ClassVar = ()

    exploration: float = 0.95
    shrinkage: float = 0.1

    def prepare(self) -> None:
        super().prepare()
        check_number("shrinkage", self.shrinkage, 0, exclusive=True)
        features = self.problem.features
        assert features is not None
        features = with_constant(whitened(features))
        self.model = HierarchicalRegression(
            torch.tensor(features, dtype=self.problem.dtype), self.shrinkage, self.residual
        )

    def believe(self) -> Belief:
        return self.model(self.history, self.noise_variance(), _COLD_STEPS if self.mostly_new_data() else 1)


class LrBayes(Scheduled, Bayes):
    """`Bayes` with no features, links, outlier filter or change detection, and with the bonus of `Scheduled`.

    Example:
        >>> provider = Provider(1, 2, "lr_bayes", patience=30)
        >>> provider.observe([0] * 20, [0, 1] * 10, [0.2, 0.8] * 10)
        >>> provider.offer(1).items
        [1]
    """

    takes_features: ClassVar[bool] = False
    stream_label: ClassVar[str] = "gibbs"
    # Conditional variances leave out what the two sides are unsure of together.
    widening: ClassVar[float] = 1.1

    likelihood: str = "real"
    screening: bool = False
    relearning: bool = False
    taper: float | None = 0.0
    exploration: float = 0.8
    sharpness: float = 0.25

    @classmethod
    def top_of_scale(cls, rewards: np.ndarray) -> float:
        return Bayesian.top_of_scale(rewards)
