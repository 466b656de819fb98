"""Interactive Learning for Allocation and Pricing: algorithm 1 of the paper, by way of appendix B."""

from collections.abc import Sequence
from math import sqrt
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ilap_torch.core.devices import to_device
from ilap_torch.core.errors import InputError, check_choice, check_number, check_whole
from ilap_torch.core.shards import shards
from ilap_torch.learning import Belief, ilap
from ilap_torch.learning.ilap import Fit, Theory
from ilap_torch.market import Outcome, Solver, numeric_array
from ilap_torch.matrices import Factors, OnPairs, Operator, Pairs, UcbFormula, Values, upper_bounds
from ilap_torch.policies._estimators import ContextualPolicy, FittedBelief, LeastSquares, LowRankPolicy
from ilap_torch.policies._feedback import flat_keys


class Ilap(LeastSquares):
    """Allocates on the most favourable matrix in a confidence set around the estimate.

    Options:
        radius: "practical", or "theory" for the theorems' radius, nu and gamma of at least 1.
        exploration: the practical radius, in noise deviations.
        search: "auto", or "alternate" to alternate even where one LP finds the joint maximum.
        alternations: how many times a round the matrix and the allocation are each improved.
        delta, alpha, initial_error, horizon, max_active: the theorems' delta, alpha, G, T and n.

    Example:
        >>> policy = LrIlap(problem=Problem(3, 2, 1, noise=0.1), radius="theory", horizon=100)
        >>> policy.regret_bound(100) > 0
        True
    """

    default_pricing: ClassVar[str] = "paper"

    radius: str = "practical"
    exploration: float = 1.0
    search: str = "auto"
    alternations: int = 2
    delta: float = 0.05
    alpha: float = 1e-6
    initial_error: float | None = None
    horizon: int | None = None
    max_active: int | None = None

    def prepare(self) -> None:
        check_choice("radius", self.radius, ("practical", "theory"))
        check_choice("search", self.search, ("auto", "alternate"))
        check_number("exploration", self.exploration, 0)
        self.alternations = check_whole("alternations", self.alternations)
        if self.radius == "theory":
            # The theorems need gamma >= 1, and an initial estimate that does not depend on the data.
            self.gamma = max(check_number("gamma", self.gamma, 0, exclusive=True), 1.0)
            self.initial_estimate = 0.5 if self.initial_estimate is None else self.initial_estimate
        super().prepare()
        self.theory = self._theory() if self.radius == "theory" else None

    def _theory(self) -> Theory:
        problem = self.problem
        if problem.noise is None or self.horizon is None:
            raise InputError("radius=theory needs a known noise and a horizon. Give both.")
        self.horizon = check_whole("horizon", self.horizon)
        error = self.initial_error
        if error is None:
            initial = numeric_array("initial_estimate", self.initial_estimate)
            worst = np.maximum(initial, 1 - initial)
            error = sqrt(np.mean(worst**2) * self.population * problem.items)
        return (ilap.ContextualTheory if self.needs_features else ilap.LowRankTheory)(
            self.population,
            problem.items,
            self.rank,
            problem.noise,
            self.gamma,
            check_number("initial_error", error, 0),
            check_number("delta", self.delta, 0, 0.5, exclusive=True),
            check_number("alpha", self.alpha, 0, 1, exclusive=True),
            self.population if self.max_active is None else check_whole("max_active", self.max_active),
        )

    def regret_bound(self, horizon: int, rejections: bool = False) -> float | None:
        return self.theory.bound(horizon, rejections) if self.theory else None

    def nu(self, noise_variance: float) -> float:
        return self.theory.nu(self.horizon) if self.theory and self.horizon else super().nu(noise_variance)

    def squared_radius(self, noise_variance: Tensor, active_users: Tensor | None = None) -> Tensor:
        """rho_t or beta_t [B, 1, 1], for this many active users; by default all."""
        if self.theory:
            return torch.full_like(noise_variance, self.theory.radius(self.round + 1))
        return noise_variance * self.exploration**2 * self._shares(active_users)

    def _shares(self, active_users: Tensor | None) -> Tensor | int:
        """How many users and items the practical radius is shared among."""
        return 1

    def scores(self, belief: Belief) -> Values:
        """Each pair's greatest value, if one user's or item's share of the radius is spent on it alone."""
        assert isinstance(belief, FittedBelief)
        radius = self.squared_radius(belief.noise_variance) / self._shares(None)
        return upper_bounds(UcbFormula(1.0), belief.mean, belief.fit.deviations(radius))

    def improve(self, fit: Fit, start: Factors, allocation: Operator, radius: Tensor) -> Factors:
        """The factors in the confidence set that favour `allocation` [B, N, M]."""
        raise NotImplementedError

    def allocate(self, belief: Belief, solver: Solver) -> list[Outcome]:
        assert isinstance(belief, FittedBelief)
        fit, like = belief.fit, belief.noise_variance
        # Appendix B starts from all ones. Users who want nothing would only waste radius.
        wanting = np.stack([market.demands > 0 for market in solver.markets])
        # A process with no users has one idle place.
        wanting = np.pad(wanting, ((0, 0), (0, self.problem.users - wanting.shape[1])))
        active = to_device(wanting, like).to(like.dtype)[..., None]
        radius = self.squared_radius(belief.noise_variance, shards().sum(active.sum(1, keepdim=True)))
        factors = self.improve(fit, fit.factors, Factors(active, torch.ones_like(fit.factors.items[..., :1])), radius)
        for _ in range(1, self.alternations):
            factors = self.improve(fit, factors, self._chosen(solver.clear(factors.batch(), "any")), radius)
        return solver.clear(factors.batch())

    def _chosen(self, outcomes: Sequence[Outcome]) -> OnPairs:
        """The allocations as X [B, N, M]."""
        history = self.history
        keys = to_device(flat_keys([outcome.allocation for outcome in outcomes], history), history.scatter)
        return OnPairs(Pairs(keys, history.shape), history.scatter.new_ones(len(keys)))


class CxIlap(Ilap, ContextualPolicy):
    """CX-ILAP, the contextual case: known item features, and one confidence ellipsoid for each user.

    Its options are those of `Ilap`, `LeastSquares` and `Regularised`.

    Example:
        >>> provider = Provider(1, 2, "cx_ilap", item_features=[[1, 0], [0, 1]], exploration=0.5)
        >>> provider.observe([0] * 20, [0, 1] * 10, [0.2, 0.8] * 10)
        >>> provider.offer(1).items
        [1]
    """

    exploration: float = 0.7

    def improve(self, fit: Fit, start: Factors, allocation: Operator, radius: Tensor) -> Factors:
        return ilap.raise_users(fit, start, allocation, radius, self.blocks)

    def allocate(self, belief: Belief, solver: Solver) -> list[Outcome]:
        several = shards().any(any((each.demands > 1).any() for each in solver.markets))
        if self.search == "alternate" or self.bounded or several:
            return super().allocate(belief, solver)
        # A user who gets one item can spend the whole radius on it, so each pair's best value is known.
        return solver.clear(self.scores(belief))


class LrIlap(Ilap, LowRankPolicy):
    """LR-ILAP, the low-rank case: both factors unknown, and one confidence ellipsoid for the whole matrix.

    Its options are those of `Ilap`, `LowRankPolicy`, `LeastSquares` and `Regularised`.

    Example:
        >>> provider = Provider(1, 2, "lr_ilap", alternations=3)
        >>> provider.observe([0] * 20, [0, 1] * 10, [0.2, 0.8] * 10)
        >>> provider.offer(1).items
        [1]
    """

    gamma: float = 0.03

    def factor_ridge(self) -> float:
        return 0.0 if self.theory else self.ridge

    def _shares(self, active_users: Tensor | None) -> Tensor | int:
        return self.problem.items + (self.population if active_users is None else active_users)

    def improve(self, fit: Fit, start: Factors, allocation: Operator, radius: Tensor) -> Factors:
        return ilap.raise_both(fit, start, allocation, radius, self.blocks)
