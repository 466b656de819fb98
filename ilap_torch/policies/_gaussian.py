"""Bayesian policies for the paper's world: Gaussian noise, fixed tastes, and perfect item features or none."""

from math import sqrt
from typing import ClassVar

import torch
from torch import Tensor

from ilap_torch.core.errors import check_number, check_whole
from ilap_torch.learning import Belief, GibbsFactorisation, HierarchicalRegression, neglect
from ilap_torch.matrices import Batch, Values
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

    def scores(self, belief: Belief) -> Values:
        if self.horizon is None:
            weight = 1 + self.patience / (self.patience + self.round + 1)
        else:
            weight = 1.6 * sqrt(max(1 - self.round / self.horizon, 0))

        def score(mean: Tensor, deviation: Tensor) -> Tensor:
            sharpened = _power(deviation / deviation.mean(1, keepdim=True), self.sharpness)
            return mean.addcmul_(deviation, sharpened, value=self.exploration * weight)

        history = self.history
        lifts = neglect(history.pairs, history.pair_counts, _UNTRIED**2, self.noise_variance()).mT
        lifted = Batch.of(belief.mean) + self.exploration * weight * lifts
        return lifted.map(score, belief.deviation, by_rows=True)


class CxBayes(Scheduled):
    """Known item features, and a Gaussian prior on the users that is learnt from all of them.

    Options:
        shrinkage: how far the prior's covariance is pulled toward a sphere, in users for each dimension.
    """

    needs_features: ClassVar[bool] = True
    price_optimism: ClassVar[float] = 1.5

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


class LrBayes(Scheduled):
    """Matrix factorisation with biases and a learnt variance for each dimension.

    Options:
        sweeps: the Gibbs sweeps in a round.
    """

    # Conditional variances leave out what the two sides are unsure of together.
    widening: ClassVar[float] = 1.1

    exploration: float = 0.8
    sharpness: float = 0.25
    sweeps: int = 2

    def prepare(self) -> None:
        super().prepare()
        self.sweeps = check_whole("sweeps", self.sweeps)
        self.model = GibbsFactorisation(self.history, self.problem.rank, self.residual)

    def believe(self) -> Belief:
        restart = self.mostly_new_data()
        normals, sweeps = self.chain(self.problem.users + self.problem.items, self.sweeps, restart, "gibbs")
        return self.model(self.history, self.noise_variance(), normals, sweeps, restart)


def _power(base: Tensor, exponent: float) -> Tensor:
    """In place. Two square roots take a fifth of the time of a general power."""
    return base.sqrt_().sqrt_() if exponent == 0.25 else base.pow_(exponent)
