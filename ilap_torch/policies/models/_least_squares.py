"""This module holds the paper's regularised least-squares estimate, shared by ILAP and the baselines."""

from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from ilap_torch.core.errors import check_choice, check_number, check_whole
from ilap_torch.core.memory import require_memory
from ilap_torch.core.progress import progress
from ilap_torch.core.seeding import stream
from ilap_torch.learning import Belief, History, Tally, ilap
from ilap_torch.learning.ilap import Fit, Optimizer
from ilap_torch.matrices import Batch, Factors, OnPairs, Pairs
from ilap_torch.policies._feedback import Feedback, tally
from ilap_torch.policies._model import HISTORY, Model
from ilap_torch.policies._part import held_by
from ilap_torch.policies.models._features import whitened
from ilap_torch.policies.models._regularised import Regularised

# Sweeps when the last round's factors are no guide.
_COLD_SWEEPS = 30
# Learning the prior costs as much as a sweep or two, so among many sweeps it is done only this often.
_SWEEPS_PER_PRIOR = 6
# Warm-started gradient steps soon reach the noise in the estimate. ADMM, under the bounds, converges far more slowly.
_GRADIENT_STEPS = 6
_BOUNDED_STEPS = 200
# The size of the fixed offset that lets a dimension which the ridge has emptied grow back.
_NUDGE = 1e-3
# The dense arrays that the bounds on the entries take.
_BOUNDED_ARRAYS = 10


class FittedBelief(Belief):
    """This is a belief that keeps the fit behind it."""

    def __init__(self, fit: Fit, noise_variance: Tensor, population: int) -> None:
        super().__init__(fit.estimate, lambda: fit.deviations(noise_variance))
        self.fit = fit
        self.noise_variance = noise_variance
        # How many users [B, 1, 1] want anything in this round. An explorer that knows the market lowers it.
        self.active_users = torch.full_like(noise_variance, population)

    def deviation_at(self, pairs: Pairs) -> Tensor:
        """A few pairs' deviations are far quicker to work out than all."""
        if self.has_all_deviations:
            return super().deviation_at(pairs)
        return self.fit.variance(self.noise_variance).at(pairs.rows, pairs.columns).clamp_(min=0).sqrt_()


class LeastSquaresModel(Regularised):
    """The model fits Theta = F Phi^T.

    Options:
        optimizer: "preconditioned" or "gradient".
        steps: the steps for each block under `optimizer=gradient`, and for LR under `bounded`. None suits each.
        bounded: keep the main text's bounds on the model. It has its own optimizers.
    """

    stores: ClassVar = {
        **Model.stores,
        **held_by("with_zeros", "with_zeros", *HISTORY),
        "user_factors": "user_factors",
    }
    preset_options: ClassVar = ("optimizer",)
    user_buffers: ClassVar[tuple[str, ...] | None] = ("user_factors",)

    optimizer: str = "preconditioned"
    steps: int | None = None
    bounded: bool = False

    def prepare(self) -> None:
        super().prepare()
        check_choice("optimizer", self.optimizer, ("preconditioned", "gradient"))
        check_choice("bounded", self.bounded, (False, True))
        if self.steps is not None:
            self.steps = check_whole("steps", self.steps)
        self.blocks = self._optimizer()
        self.with_zeros: History | None = None

    def idle_options(self) -> dict[str, str]:
        if not self.bounded:
            if self.optimizer == "gradient":
                return {}
            return {"steps": "unless optimizer=gradient"}
        if self.needs_features:
            names = ["optimizer", "steps"]
        else:
            names = ["optimizer"]
        return dict.fromkeys(names, "under bounded=true")

    def _optimizer(self) -> Optimizer:
        if self.bounded and self.needs_features:
            return ilap.UnitBall()
        if self.bounded:
            return ilap.UnitEntries(self.steps or _BOUNDED_STEPS)
        if self.optimizer == "gradient":
            return ilap.Gradient(self.steps or _GRADIENT_STEPS)
        return ilap.Preconditioned()

    def expect_zeros(self) -> None:
        """Keep a second history for `add_zeros`, so that the noise and the mean reward come from real feedback."""
        self.with_zeros = History(*self.history.shape, self.problem.dtype, shards=self.problem.shards)

    def add_zeros(self, batch: Sequence[Feedback]) -> None:
        """Fit the estimate to these invented rewards too."""
        self.experience().add(tally(batch, self.history))

    def record(self, rewards: Tally) -> None:
        super().record(rewards)
        if self.with_zeros is not None:
            self.with_zeros.add(rewards)

    def succeed(self, other: Self) -> None:
        super().succeed(other)
        if self.with_zeros is None:
            return
        asked = other.experience()
        served = other.history
        zeros = asked.pair_counts - served.pairs.find(asked.keys).of(served.pair_counts, 0)
        keys = asked.keys[zeros > 0]
        zeros = zeros[zeros > 0]
        self.with_zeros.inherit(self.history)
        self.with_zeros.add(Tally(keys, zeros, 0 * zeros, 0 * zeros, zeros))

    def experience(self) -> History:
        """Return the rewards that the estimate is fitted to."""
        return self.history if self.with_zeros is None else self.with_zeros

    def weights_and_targets(self) -> tuple[OnPairs, OnPairs]:
        """Return the weights n + gamma and the targets, reward sums + gamma * Theta_0. Both are [B, N, M]."""
        history = self.experience()
        gamma = self.pair_prior()
        everywhere = history.scatter.new_full((history.shape[0], 1, 1), gamma)
        weights = OnPairs(history.pairs, history.pair_counts, everywhere)
        targets = OnPairs(history.pairs, history.pair_sums, gamma * self.initial_values())
        return weights, targets

    def fit(self, noise_variance: Tensor) -> Fit:
        raise NotImplementedError

    def believe(self) -> FittedBelief:
        noise_variance = self.noise_variance()
        belief = FittedBelief(self.fit(noise_variance), noise_variance, self.population)
        if self.is_diagnosed:
            self.log("learning/loss", self._loss(belief))
            self.log("learning/gradient_norm", belief.fit.gradient_norm())
        return belief

    def _loss(self, belief: FittedBelief) -> Tensor:
        """Return the squared errors of all rewards, plus the prior's terms [B, 1, 1]."""
        history = self.experience()
        fit = belief.fit
        errors = history.pair_means().sub_(fit.entries)
        loss = history.pairs.totals(history.pair_counts * errors.square()) + history.scatter[:, None, None]
        gamma = fit.weights.everywhere
        if gamma is not None:
            departures = (Batch.of(belief.mean) - self.initial_values()).norms()
            loss = loss + gamma * history.shards.sum(departures.square())[:, None, None]
        return loss + fit.penalty()


class ContextualModel(LeastSquaresModel):
    """The paper's contextual model knows the item features Phi, and fits each user's factors by least squares.

    Example:
        >>> model = ContextualModel(problem=Problem(1, 2, 2, features=np.eye(2)[None]), gamma=1, initial_estimate=0.5)
        >>> model.observe([Feedback(np.array([0]), np.array([1]), np.array([1.0]))])
        >>> model.believe().mean.dense()
        tensor([[[0.5000, 0.7500]]])
    """

    needs_features: ClassVar[bool] = True

    def prepare(self) -> None:
        super().prepare()
        assert self.problem.features is not None
        # The bound on F refers to the features as given. Nothing else depends on their basis.
        if self.bounded:
            features = self.problem.features
        else:
            features = whitened(self.problem.features)
        self.features: Tensor
        self.register_buffer("features", torch.tensor(features, dtype=self.problem.dtype), persistent=False)
        shape = (len(features), self.problem.users, features.shape[2])
        self.register_buffer("user_factors", self.features.new_zeros(shape))

    def fit(self, noise_variance: Tensor) -> Fit:
        fit = ilap.fit_users(*self.weights_and_targets(), Factors(self.user_factors, self.features), self.blocks)
        self.user_factors: Tensor = fit.factors.users
        return fit


class LowRankModel(LeastSquaresModel):
    """The paper's low-rank model learns both sides' factors, and carries them over from round to round.

    Their prior is learnt too, unless `gamma`, `initial_estimate`, `ridge` or `bounded` asks for the paper's fixed one.

    Options:
        ridge: the fixed prior's penalty on the factors' squared norms, in noise deviations. None is `usual_ridge`.
        sweeps: the alternations between F and Phi in a round.

    Example:
        >>> LowRankModel().learns_prior, LowRankModel(ridge=1).learns_prior
        (True, False)
    """

    stores: ClassVar = {
        **LeastSquaresModel.stores,
        **held_by("prior.users", "prior.users", "count", "mean", "spread", "doubt"),
        **held_by("prior.items", "prior.items", "count", "mean", "spread", "doubt"),
        "item_factors": "item_factors",
        "nudge": "nudge",
    }
    usual_gamma: ClassVar[float] = 0.03
    usual_ridge: ClassVar[float] = 1.0

    gamma: float | None = None
    ridge: float | None = None
    sweeps: int = 1

    @property
    def learns_prior(self) -> bool:
        return not self.bounded and all(each is None for each in (self.gamma, self.initial_estimate, self.ridge))

    def prepare(self) -> None:
        super().prepare()
        self.sweeps = check_whole("sweeps", self.sweeps)
        problem = self.problem
        if self.bounded:
            problem.shards.refuse("bounded=true, for an lr_ algorithm,")
            require_memory(
                _BOUNDED_ARRAYS * len(problem.instances) * problem.users * problem.items * problem.dtype.itemsize,
                f"bounded=true limits every pair, so {problem.users:,} users and {problem.items:,} items",
                "Use bounded=false.",
            )
        draws = [stream(problem.seed, instance, "item factors") for instance in problem.instances]
        normals = np.stack([draw.standard_normal((problem.items, problem.rank)) for draw in draws])
        start = torch.tensor(normals, dtype=problem.dtype)
        self.nudge: Tensor
        self.register_buffer("nudge", start * _NUDGE)
        start *= 0.1
        start[..., 0] = 0.5**0.5
        self.register_buffer("item_factors", start)
        self.register_buffer("user_factors", start.new_zeros(len(start), problem.users, problem.rank))
        self.prior: ilap.Prior
        if self.learns_prior:
            self.prior = ilap.LearntPrior(len(start), problem.rank, problem.dtype)
        else:
            if self.ridge is None:
                ridge = self.usual_ridge
            else:
                ridge = check_number("ridge", self.ridge, 0)
            self.prior = ilap.Ridge(ridge)

    def pair_bounds(self, belief: Belief, exploration: Tensor) -> Batch:
        """Return each pair's optimistic value under the learnt prior, with this factor [B, 1, 1] on the bonus."""
        assert isinstance(belief, FittedBelief) and isinstance(self.prior, ilap.LearntPrior)
        means = self.experience().pair_means()
        return ilap.pair_bounds(belief.fit, means, self.prior.joint_doubt(), belief.noise_variance, exploration)

    def weights_and_targets(self) -> tuple[OnPairs, OnPairs]:
        if not self.learns_prior:
            return super().weights_and_targets()
        history = self.experience()
        return OnPairs(history.pairs, history.pair_counts), OnPairs(history.pairs, history.pair_sums)

    def fit(self, noise_variance: Tensor) -> Fit:
        factors = Factors(self.user_factors, self.item_factors + self.nudge)
        if self.mostly_new_data():
            sweeps = max(self.sweeps, _COLD_SWEEPS)
        else:
            sweeps = self.sweeps
        weights, targets = self.weights_and_targets()
        *earlier, last = (min(_SWEEPS_PER_PRIOR, left) for left in range(sweeps, 0, -_SWEEPS_PER_PRIOR))
        # An earlier fit's matrices are freed before the next one's are made.
        for count in progress(earlier, "Learning"):
            factors = self.prior.fit(weights, targets, factors, self.blocks, noise_variance, count).factors
        fit = self.prior.fit(weights, targets, factors, self.blocks, noise_variance, last)
        self.user_factors: Tensor = fit.factors.users
        self.item_factors: Tensor = fit.factors.items
        return fit
