"""The paper's regularised least-squares estimate, shared by ILAP and the baselines."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ilap_torch.core.errors import InputError, check_choice, check_number, check_whole
from ilap_torch.core.memory import require_memory
from ilap_torch.core.seeding import stream
from ilap_torch.core.shards import shards
from ilap_torch.learning import Belief, History, ilap
from ilap_torch.learning.ilap import Fit, Optimizer
from ilap_torch.market import numeric_array
from ilap_torch.matrices import Factors, OnPairs
from ilap_torch.policies._features import whitened
from ilap_torch.policies._policy import Policy

# Sweeps when the last round's factors are no guide.
_COLD_SWEEPS = 30
# The size of the fixed offset that lets a dimension which the ridge has emptied grow back.
_NUDGE = 1e-3
# The dense arrays that the bounds on the entries take.
_BOUNDED_ARRAYS = 10


class Regularised(Policy):
    """Pulls every pair toward an initial estimate.

    Options:
        gamma: the weight of the initial estimate, as a number of observations of each pair.
        initial_estimate: Theta_0, a number or an [N, M] matrix. None means the mean reward so far.
    """

    gamma: float = 0.1
    initial_estimate: Any = None

    def prepare(self) -> None:
        check_number("gamma", self.gamma, 0, exclusive=True)
        initial, shape = self.initial_estimate, (self.problem.users, self.problem.items)
        if initial is not None:
            initial = numeric_array("initial_estimate", initial)
            if initial.shape not in ((), shape) or not np.isfinite(initial).all():
                raise InputError(f"initial_estimate must be a finite number, or a matrix of shape {shape}.")
            if initial.ndim:
                shards().refuse("A matrix as the initial_estimate")
            initial = torch.tensor(initial, dtype=self.problem.dtype)
        self.initial: Tensor | None
        self.register_buffer("initial", initial, persistent=False)

    def pair_prior(self) -> float:
        return self.gamma

    def initial_values(self) -> Tensor:
        """Theta_0: [N, M], or [B, 1, 1] if it is the same for every pair."""
        if self.initial is None:
            return self.history.mean_reward()
        return self.initial if self.initial.ndim else self.initial.expand(self.history.shape[0], 1, 1)

    def experience(self) -> History:
        """The rewards that the estimate is fitted to."""
        return self.history

    def weights_and_targets(self) -> tuple[OnPairs, OnPairs]:
        """The weights n + gamma and the targets, reward sums + gamma * Theta_0. Both are [B, N, M]."""
        history = self.experience()
        weights = OnPairs(
            history.pairs, history.pair_counts, history.scatter.new_full((history.shape[0], 1, 1), self.gamma)
        )
        return weights, OnPairs(history.pairs, history.pair_sums, self.gamma * self.initial_values())


class FittedBelief(Belief):
    """A belief that keeps the fit behind it."""

    def __init__(self, fit: Fit, noise_variance: Tensor) -> None:
        super().__init__(fit.factors.batch(), lambda: fit.deviations(noise_variance))
        self.fit, self.noise_variance = fit, noise_variance


class LeastSquares(Regularised):
    """Fits Theta = F Phi^T.

    Options:
        optimizer: "preconditioned" or "gradient".
        steps: the steps for each block under `optimizer=gradient`, and for LR under `bounded`.
        bounded: keep the main text's bounds on the model. It has its own optimizers.
    """

    user_buffers: ClassVar[tuple[str, ...] | None] = ("user_factors",)

    optimizer: str = "preconditioned"
    steps: int = 200
    bounded: bool = False

    def prepare(self) -> None:
        super().prepare()
        check_choice("optimizer", self.optimizer, ("preconditioned", "gradient"))
        check_choice("bounded", self.bounded, (False, True))
        steps = check_whole("steps", self.steps)
        self.blocks: Optimizer
        if self.bounded:
            self.blocks = ilap.UnitBall() if self.needs_features else ilap.UnitEntries(steps)
        else:
            self.blocks = ilap.Gradient(steps) if self.optimizer == "gradient" else ilap.Preconditioned()

    def fit(self, noise_variance: Tensor) -> Fit:
        raise NotImplementedError

    def believe(self) -> FittedBelief:
        noise_variance = self.noise_variance()
        return FittedBelief(self.fit(noise_variance), noise_variance)


class ContextualPolicy(LeastSquares):
    """The item features Phi are known."""

    needs_features: ClassVar[bool] = True

    def prepare(self) -> None:
        super().prepare()
        assert self.problem.features is not None
        # The bound on F refers to the features as given. Nothing else depends on their basis.
        features = self.problem.features if self.bounded else whitened(self.problem.features)
        self.features: Tensor
        self.register_buffer("features", torch.tensor(features, dtype=self.problem.dtype), persistent=False)
        shape = (len(features), self.problem.users, features.shape[2])
        self.register_buffer("user_factors", self.features.new_zeros(shape))

    def fit(self, noise_variance: Tensor) -> Fit:
        fit = ilap.fit_users(*self.weights_and_targets(), Factors(self.user_factors, self.features), self.blocks)
        self.user_factors: Tensor = fit.factors.users
        return fit


class LowRankPolicy(LeastSquares):
    """Both sides' factors are learnt, and carried over from round to round.

    Options:
        ridge: the penalty on the factors' squared norms, in noise deviations.
        sweeps: the alternations between F and Phi in a round.
    """

    ridge: float = 1.0
    sweeps: int = 1

    def prepare(self) -> None:
        super().prepare()
        check_number("ridge", self.ridge, 0)
        self.sweeps = check_whole("sweeps", self.sweeps)
        problem = self.problem
        if self.bounded:
            shards().refuse("bounded=true, for an lr_ algorithm,")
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

    def factor_ridge(self) -> float:
        return self.ridge

    def fit(self, noise_variance: Tensor) -> Fit:
        start = Factors(self.user_factors, self.item_factors + self.nudge)
        sweeps = max(self.sweeps, _COLD_SWEEPS) if self.mostly_new_data() else self.sweeps
        weights, targets = self.weights_and_targets()
        # At the targets' top singular value, which is at least `level`, the ridge would make the estimate zero.
        level = shards().sum(targets.sums().sum(1, keepdim=True)).abs() / (self.population * self.problem.items) ** 0.5
        # The noise's own top singular value shrinks with the market, and so must the ridge.
        deviations = min(self.factor_ridge(), (self.population**0.5 + self.problem.items**0.5) / 6)
        ridge = torch.minimum(deviations * noise_variance.sqrt(), level / 4)
        fit = ilap.fit_both(weights, targets, start, self.blocks, ridge, sweeps)
        self.user_factors: Tensor = fit.factors.users
        self.item_factors: Tensor = fit.factors.items
        return fit
