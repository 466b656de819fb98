"""Policies that learn their prior from all users, and allocate on the posterior."""

from math import sqrt
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ilap_torch.core.devices import to_device, to_host
from ilap_torch.core.errors import check_choice, check_number, check_whole
from ilap_torch.core.seeding import stream
from ilap_torch.learning import Belief, GibbsFactorisation, HierarchicalRegression
from ilap_torch.market import Auction, Outcome
from ilap_torch.matrices import Batch, Values, block_rows
from ilap_torch.policies._features import whitened, with_constant
from ilap_torch.policies._policy import Policy

# EM steps and Gibbs sweeps when the last round's state is no guide.
_COLD_STEPS = 10
_COLD_SWEEPS = 40
# The typical deviation is that of about this many users.
_SAMPLE = 256


class Bayes(Policy):
    """Allocates on the posterior mean plus a bonus.

    Options:
        exploration: the bonus in the long run, in deviations. It starts at twice that.
        patience: the round by which half of that extra has gone.
        sharpness: above 0, favours a user's least known items beyond their deviation.
        horizon: the last round, if it is known. The bonus then fades to nothing by that round.
        smoothing: the blur on users' choices when setting prices, in deviations. 0 keeps the LP's prices.
        residual: whether each pair may depart from the model.
    """

    default_pricing: ClassVar[str] = "risk"
    # Prices answer to each user's truly best item, whose value lies about this many deviations above its mean.
    price_optimism: ClassVar[float] = 1.25

    exploration: float = 1.0
    patience: float = 60.0
    sharpness: float = 0.5
    horizon: int | None = None
    smoothing: float = 0.2
    residual: bool = True

    def prepare(self) -> None:
        for option in ("exploration", "patience", "sharpness", "smoothing"):
            check_number(option, getattr(self, option), 0)
        check_choice("residual", self.residual, (False, True))
        if self.horizon is not None:
            check_whole("horizon", self.horizon)

    def scores(self, belief: Belief) -> Values:
        if self.horizon is None:
            weight = 1 + self.patience / (self.patience + self.round + 1)
        else:
            weight = 1.6 * sqrt(max(1 - self.round / self.horizon, 0))

        def score(mean: Tensor, deviation: Tensor) -> Tensor:
            sharpened = _power(deviation / deviation.mean(1, keepdim=True), self.sharpness)
            return mean.addcmul_(deviation, sharpened, value=self.exploration * weight)

        return Batch.of(belief.mean).map(score, belief.deviation, by_rows=True)

    def allocate(self, belief: Belief, auction: Auction) -> list[Outcome]:
        outcomes = super().allocate(belief, auction)
        if not self.smoothing:
            return outcomes
        users, device = self.problem.users, self.history.scatter.device
        sample = torch.arange(
            0, users, -(-users // min(_SAMPLE, block_rows(self.problem.items, device))), device=device
        )
        typical = torch.stack([next(matrix.blocks([sample])).mean() for matrix in Batch.of(belief.deviation)])
        blurs = (self.smoothing * to_host(typical)).tolist()
        return auction.blurred(belief.mean + self.price_optimism * belief.deviation, outcomes, blurs)


class CxBayes(Bayes):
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


class LrBayes(Bayes):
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
        problem, restart = self.problem, self.mostly_new_data()
        draws = [stream(problem.seed, instance, "gibbs", self.round) for instance in problem.instances]

        def normals() -> Tensor:
            drawn = np.empty((len(draws), problem.users + problem.items, 1 + problem.rank), dtype=np.float32)
            for draw, out in zip(draws, drawn, strict=True):
                draw.standard_normal(dtype=np.float32, out=out)
            return to_device(drawn, self.history.scatter)

        sweeps = max(self.sweeps, _COLD_SWEEPS) if restart else self.sweeps
        return self.model(self.history, self.noise_variance(), normals, sweeps, restart)


def _power(base: Tensor, exponent: float) -> Tensor:
    """In place. Two square roots take a fifth of the time of a general power."""
    return base.sqrt_().sqrt_() if exponent == 0.25 else base.pow_(exponent)
