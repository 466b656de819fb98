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
from ilap_torch.learning import SMALLEST_VARIANCE, Belief, ConfidenceSet, ilap
from ilap_torch.learning.ilap import Fit, Theory
from ilap_torch.market import Allocation, Outcome, Solver, numeric_array
from ilap_torch.matrices import Batch, Factors, OnPairs, Operator, UcbFormula, Values, upper_bounds
from ilap_torch.policies._estimators import ContextualPolicy, FittedBelief, LeastSquares, LowRankPolicy
from ilap_torch.policies._feedback import allocated_pairs
from ilap_torch.policies._search import Search, alternate, welfare

# An allocation nearly always repeats within three LPs, so this only ends a search that creeps.
_MOST_ALTERNATIONS = 10
# A learnt prior's variances come out too small, so its set is this many times as wide as a fixed prior's.
_LEARNT_WIDTH = 2


class Ilap(LeastSquares):
    """Allocates on the most favourable matrix in a confidence set around the estimate.

    Options:
        radius: "practical", or "theory" for the theorems' radius, nu and gamma of at least 1.
        exploration: the practical radius, in noise deviations.
        search: "alternate" until the allocation repeats, or "auto" for the fewest LPs that do about as well.
        alternations: the most LPs in a round. None suits the search.
        start: the first LP is on each pair's own "bounds", or on the matrix that favours all "ones", as in appendix B.
            None is "bounds", unless the model is `bounded` or is LR's with a fixed prior.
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
    alternations: int | None = None
    start: str | None = None
    delta: float = 0.05
    alpha: float = 1e-6
    initial_error: float | None = None
    horizon: int | None = None
    max_active: int | None = None

    def prepare(self) -> None:
        check_choice("radius", self.radius, ("practical", "theory"))
        check_choice("search", self.search, ("auto", "alternate"))
        check_number("exploration", self.exploration, 0)
        if self.alternations is not None:
            self.alternations = check_whole("alternations", self.alternations)
        if self.start is not None:
            check_choice("start", self.start, ("bounds", "ones"))
        if self.radius == "theory":
            # The theorems need gamma >= 1, and an initial estimate that does not depend on the data.
            self.gamma = max(check_number("gamma", self.pair_prior(), 0, exclusive=True), 1.0)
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
            self.pair_prior(),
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
        """Return rho_t or beta_t [B, 1, 1], for this many active users, or by default for all."""
        if self.theory:
            return torch.full_like(noise_variance, self.theory.radius(self.round + 1))
        return noise_variance * self.exploration**2 * self._shares(active_users)

    def _shares(self, active_users: Tensor | None) -> Tensor | int:
        """Return how many single users' or items' radii make up the practical radius."""
        return 1

    def scores(self, belief: Belief) -> Values:
        assert isinstance(belief, FittedBelief)
        return self.bounds(belief, torch.full_like(belief.noise_variance, self.population))

    def bounds(self, belief: FittedBelief, active_users: Tensor) -> Batch:
        """Return each pair's greatest value, if one user's or item's share of the radius is spent on it alone."""
        width = self.exploration
        if self.theory:
            width = sqrt(self.theory.radius(self.round + 1) / max(self.theory.noise**2, SMALLEST_VARIANCE))
        return upper_bounds(UcbFormula(width), belief.mean, belief.deviation)

    def improve(self, fit: Fit, start: Factors, allocation: Operator, radius: Tensor) -> Factors:
        """Return the factors in the confidence set that favour `allocation` [B, N, M]."""
        raise NotImplementedError

    def usual_start(self) -> str:
        return "ones" if self.bounded else "bounds"

    def plan(self, solver: Solver) -> tuple[str, int]:
        """Return where this round's search starts, and the most LPs that it may take."""
        start = self.start or self.usual_start()
        if self.alternations is not None:
            return start, self.alternations
        if self.search == "alternate":
            return start, _MOST_ALTERNATIONS
        # The first allocation from all ones knows nothing of the single pairs' uncertainty.
        return start, 1 if start == "bounds" else 2

    def allocate(self, belief: Belief, solver: Solver) -> list[Outcome]:
        assert isinstance(belief, FittedBelief)
        fit = belief.fit
        factors = fit.factors
        active = self._active(solver)
        active_users = shards().sum(active.sum(1, keepdim=True))
        radius = self.squared_radius(belief.noise_variance, active_users)
        belief.confidence = ConfidenceSet(fit.weights, radius, shared=not self.needs_features)

        def raised(allocations: Sequence[Allocation]) -> Batch:
            nonlocal factors
            factors = self.improve(fit, factors, self._chosen(allocations), radius)
            return factors.batch()

        start, most = self.plan(solver)
        if start == "bounds":
            first = self.bounds(belief, active_users)
        else:
            # Users who want nothing would only waste radius.
            ones = Factors(active, torch.ones_like(factors.items[..., :1]))
            factors = self.improve(fit, factors, ones, radius)
            first = factors.batch()
        # Only a user's own ellipsoid makes the bounds' prices those of the optimistic matrix too.
        searches = alternate(solver, first, raised, most, keep_first=start == "bounds" and self.needs_features)
        if self.is_logging:
            self._log_search(belief, radius, searches)
        return [search.outcome for search in searches]

    def _log_search(self, belief: FittedBelief, radius: Tensor, searches: Sequence[Search]) -> None:
        optimism = []
        for search, estimate in zip(searches, Batch.of(belief.mean), strict=True):
            allocation = search.outcome.allocation
            optimism.append(welfare(search.values, allocation) - welfare(estimate, allocation))
        self.log("confidence/radius", radius)
        self.log("confidence/optimism", torch.tensor(optimism))
        self.log("search/alternations", torch.tensor([search.alternations for search in searches]))

    def _active(self, solver: Solver) -> Tensor:
        """Return 1 for each user who wants something, and otherwise 0 [B, N, 1]."""
        wanting = np.stack([market.demands > 0 for market in solver.markets])
        # A process with no users has one idle place.
        wanting = np.pad(wanting, ((0, 0), (0, self.problem.users - wanting.shape[1])))
        return to_device(wanting.astype(np.float32), self.history.scatter)[..., None]

    def _chosen(self, allocations: Sequence[Allocation]) -> OnPairs:
        """Return the allocations as X [B, N, M]."""
        pairs = allocated_pairs(allocations, self.history)
        return OnPairs(pairs, self.history.scatter.new_ones(len(pairs)))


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

    def plan(self, solver: Solver) -> tuple[str, int]:
        several = shards().any(any((each.demands > 1).any() for each in solver.markets))
        if self.search == "alternate" or self.bounded or several:
            return super().plan(solver)
        # A user who gets one item can spend the whole radius on it, so the bounds' LP finds the joint maximum.
        return "bounds", 1


class LrIlap(Ilap, LowRankPolicy):
    """LR-ILAP, the low-rank case: both factors unknown, and one confidence ellipsoid for the whole matrix.

    Its options are those of `Ilap`, `LowRankPolicy`, `LeastSquares` and `Regularised`.

    Example:
        >>> provider = Provider(1, 2, "lr_ilap", alternations=3)
        >>> provider.observe([0] * 20, [0, 1] * 10, [0.2, 0.8] * 10)
        >>> provider.offer(1).items
        [1]
    """

    usual_gamma: ClassVar[float] = 0.03

    gamma: float | None = None

    def factor_ridge(self) -> float:
        return 0.0 if self.radius == "theory" else super().factor_ridge()

    def usual_start(self) -> str:
        # A fixed prior is so weak that an unseen pair's own bound is far too high.
        return "bounds" if self.learns_prior else "ones"

    def bounds(self, belief: FittedBelief, active_users: Tensor) -> Batch:
        if not self.learns_prior:
            return super().bounds(belief, active_users)
        # Users who are seldom active have few rounds in which to gain from what is learnt.
        return self.pair_bounds(belief, self.exploration * active_users / self.population)

    def _shares(self, active_users: Tensor | None) -> Tensor | int:
        rows = self.problem.items + (self.population if active_users is None else active_users)
        return rows * _LEARNT_WIDTH**2 if self.learns_prior else rows

    def improve(self, fit: Fit, start: Factors, allocation: Operator, radius: Tensor) -> Factors:
        return ilap.raise_both(fit, start, allocation, radius, self.blocks)
