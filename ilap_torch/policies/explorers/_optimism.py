"""This is Interactive Learning for Allocation and Pricing: algorithm 1 of the paper, by way of appendix B."""

from collections.abc import Sequence
from math import sqrt
from typing import ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor

from ilap_torch.core.devices import to_device
from ilap_torch.core.errors import InputError, check_choice, check_number, check_whole
from ilap_torch.learning import SMALLEST_VARIANCE, Belief, ConfidenceSet, ilap
from ilap_torch.learning.ilap import Fit, Theory
from ilap_torch.market import Allocation, Cleared, Solver, numeric_array
from ilap_torch.matrices import Batch, Factors, OnFactors, OnPairs, Operator, UcbFormula, Values
from ilap_torch.policies._explorer import Explorer
from ilap_torch.policies._feedback import allocated_pairs
from ilap_torch.policies._model import Model
from ilap_torch.policies.explorers._search import Search, alternate, welfare
from ilap_torch.policies.models import ContextualModel, FittedBelief, LeastSquaresModel, LowRankModel

# An allocation nearly always repeats within three LPs, so this only ends a search that creeps.
_MOST_ALTERNATIONS = 10
# A learnt prior's variances come out too small, so its set is this many times as wide as a fixed prior's.
_LEARNT_WIDTH = 2
_OF_THE_THEOREMS = "delta", "alpha", "initial_error", "horizon", "max_active"

Fitted = TypeVar("Fitted", bound=LeastSquaresModel)


class Optimism(Explorer[Fitted]):
    """Allocate on the most favourable matrix in a confidence set around the estimate.

    Options:
        radius: "practical", or "theory" for the theorems' radius, nu and gamma of at least 1.
        exploration: the practical radius, in noise deviations.
        search: "alternate" until the allocation repeats, or "auto" for the fewest LPs that do about as well.
        alternations: the most LPs in a round. None suits the search.
        start: the first LP is on each pair's own "bounds", or on the matrix that favours all "ones", as in appendix B.
            None is "bounds", unless the model is `bounded` or is LR's with a fixed prior.
        delta, alpha, initial_error, horizon, max_active: the theorems' delta, alpha, G, T and n.
    """

    theorems: ClassVar[type[Theory]]
    preset_options: ClassVar = ("search",)
    user_buffers: ClassVar = ()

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

    def attach(self, model: Model) -> None:
        super().attach(model)
        if self.radius != "theory":
            return
        # The theorems need gamma >= 1, and an initial estimate that does not depend on the data.
        self.model.gamma = max(check_number("gamma", model.pair_prior(), 0, exclusive=True), 1.0)
        if self.model.initial_estimate is None:
            self.model.initial_estimate = 0.5
        if self.horizon is None:
            self.horizon = self.problem.rounds

    def idle_options(self) -> dict[str, str]:
        if self.radius != "theory":
            return dict.fromkeys(_OF_THE_THEOREMS, "unless radius=theory")
        return {"exploration": "under radius=theory"}

    def prepare(self) -> None:
        check_choice("radius", self.radius, ("practical", "theory"))
        check_choice("search", self.search, ("auto", "alternate"))
        check_number("exploration", self.exploration, 0)
        if self.alternations is not None:
            self.alternations = check_whole("alternations", self.alternations)
        if self.start is not None:
            check_choice("start", self.start, ("bounds", "ones"))
        self.theory = None
        if self.radius == "theory":
            self.theory = self._theory()

    def _theory(self) -> Theory:
        problem = self.problem
        model = self.model
        if problem.noise is None or self.horizon is None:
            raise InputError("radius=theory needs a known noise and a horizon. Give both.")
        self.horizon = check_whole("horizon", self.horizon)
        error = self.initial_error
        if error is None:
            initial = numeric_array("initial_estimate", model.initial_estimate)
            worst = np.maximum(initial, 1 - initial)
            error = sqrt(np.mean(worst**2) * model.population * problem.items)
        if self.max_active is None:
            most_active = model.population
        else:
            most_active = check_whole("max_active", self.max_active)
        return self.theorems(
            model.population,
            problem.items,
            model.rank,
            problem.noise,
            model.pair_prior(),
            check_number("initial_error", error, 0),
            check_number("delta", self.delta, 0, 0.5, exclusive=True),
            check_number("alpha", self.alpha, 0, 1, exclusive=True),
            most_active,
        )

    def regret_bound(self, horizon: int, rejections: bool = False) -> float | None:
        if self.theory:
            return self.theory.bound(horizon, rejections)
        return None

    def nu(self, noise_variance: float) -> float:
        if self.theory and self.horizon:
            return self.theory.nu(self.horizon)
        return super().nu(noise_variance)

    def squared_radius(self, noise_variance: Tensor, active_users: Tensor | None = None) -> Tensor:
        """Return rho_t or beta_t [B, 1, 1], for this many active users, or by default for all."""
        if self.theory:
            return torch.full_like(noise_variance, self.theory.radius(self.model.round + 1))
        return noise_variance * self.exploration**2 * self._shares(active_users)

    def _shares(self, active_users: Tensor | None) -> Tensor | int:
        """Return how many single users' or items' radii make up the practical radius."""
        return 1

    def scores(self, belief: Belief) -> Values:
        """Return each pair's greatest value, if one user's or item's share of the radius is spent on it alone.

        The search starts from the allocation on these.
        """
        width = self.exploration
        if self.theory:
            width = sqrt(self.theory.radius(self.model.round + 1) / max(self.theory.noise**2, SMALLEST_VARIANCE))
        return belief.upper_bounds(UcbFormula(width))

    def improve(self, fit: Fit, start: Factors, allocation: Operator, radius: Tensor) -> Factors:
        """Return the factors in the confidence set that favour `allocation` [B, N, M]."""
        raise NotImplementedError

    def usual_start(self) -> str:
        return "ones" if self.model.bounded else "bounds"

    def plan(self, solver: Solver) -> tuple[str, int]:
        """Return where this round's search starts, and the most LPs that it may take."""
        start = self.start or self.usual_start()
        if self.alternations is not None:
            return start, self.alternations
        if self.search == "alternate":
            return start, _MOST_ALTERNATIONS
        # The first allocation from all ones knows nothing of the single pairs' uncertainty.
        return start, 1 if start == "bounds" else 2

    def allocate(self, belief: Belief, solver: Solver) -> list[Cleared]:
        assert isinstance(belief, FittedBelief)
        fit = belief.fit
        factors = fit.factors
        active = self._active(solver)
        belief.active_users = self.problem.shards.sum(active.sum(1, keepdim=True))
        radius = self.squared_radius(belief.noise_variance, belief.active_users)
        belief.confidence = ConfidenceSet(fit.weights, radius, shared=not self.model.needs_features)

        def raised(allocations: Sequence[Allocation]) -> Batch:
            nonlocal factors
            factors = self.improve(fit, factors, self._chosen(allocations), radius)
            return factors.batch()

        start, most = self.plan(solver)
        if start == "bounds":
            first = Batch.of(self.scores(belief))
        else:
            # Users who want nothing would only waste radius.
            ones = OnFactors(active, torch.ones_like(factors.items[..., :1]), self.problem.shards)
            factors = self.improve(fit, factors, ones, radius)
            first = factors.batch()
        # Only a user's own ellipsoid makes the bounds' prices those of the optimistic matrix too.
        searches = alternate(solver, first, raised, most, keep_first=start == "bounds" and self.model.needs_features)
        if self.is_diagnosed:
            self._log_search(belief, radius, searches)
        return [search.outcome for search in searches]

    def _log_search(self, belief: FittedBelief, radius: Tensor, searches: Sequence[Search]) -> None:
        optimism = []
        for search, estimate in zip(searches, Batch.of(belief.mean), strict=True):
            allocation = search.outcome.allocation
            hoped = welfare(search.values, allocation, self.problem.shards)
            expected = welfare(estimate, allocation, self.problem.shards)
            optimism.append(hoped - expected)
        self.log("confidence/radius", radius)
        self.log("confidence/optimism", torch.tensor(optimism))
        self.log("search/alternations", torch.tensor([search.alternations for search in searches]))

    def _active(self, solver: Solver) -> Tensor:
        """Return 1 for each user who wants something, and otherwise 0 [B, N, 1]."""
        wanting = np.stack([market.demands > 0 for market in solver.markets])
        # A process with no users has one idle place.
        wanting = np.pad(wanting, ((0, 0), (0, self.problem.users - wanting.shape[1])))
        return to_device(wanting.astype(np.float32), self.model.history.scatter)[..., None]

    def _chosen(self, allocations: Sequence[Allocation]) -> OnPairs:
        """Return the allocations as X [B, N, M]."""
        pairs = allocated_pairs(allocations, self.model.history)
        return OnPairs(pairs, self.model.history.scatter.new_ones(len(pairs)))


class ContextualOptimism(Optimism[ContextualModel]):
    """CX-ILAP explores within one confidence ellipsoid for each user.

    Example:
        >>> problem = Problem(3, 2, 2, noise=0.1, features=np.eye(2)[None])
        >>> CxIlap(problem=problem, exploration=2).explorer.squared_radius(torch.full((1, 1, 1), 0.01))
        tensor([[[0.0400]]])
    """

    needs_model: ClassVar = ContextualModel
    theorems: ClassVar = ilap.ContextualTheory

    exploration: float = 0.7

    def improve(self, fit: Fit, start: Factors, allocation: Operator, radius: Tensor) -> Factors:
        return ilap.raise_users(fit, start, allocation, radius, self.model.blocks)

    def idle_options(self) -> dict[str, str]:
        if self.search == "alternate" or self.model.bounded or not self.problem.single_demands:
            return super().idle_options()
        return super().idle_options() | dict.fromkeys(("start", "alternations"), "under search=auto with demands of 1")

    def plan(self, solver: Solver) -> tuple[str, int]:
        several = self.problem.shards.any(any((each.demands > 1).any() for each in solver.markets))
        if self.search == "alternate" or self.model.bounded or several:
            return super().plan(solver)
        # A user who gets one item can spend the whole radius on it, so the bounds' LP finds the joint maximum.
        return "bounds", 1


class LowRankOptimism(Optimism[LowRankModel]):
    """LR-ILAP explores within one confidence ellipsoid for the whole matrix.

    Example:
        >>> policy = LrIlap(problem=Problem(3, 2, 1, noise=0.1), radius="theory", horizon=100)
        >>> policy.explorer.regret_bound(100) > 0
        True
    """

    needs_model: ClassVar = LowRankModel
    theorems: ClassVar = ilap.LowRankTheory

    def attach(self, model: Model) -> None:
        super().attach(model)
        if self.radius == "theory":
            self.model.ridge = 0.0

    def idle_options(self) -> dict[str, str]:
        if self.alternations is None:
            return super().idle_options()
        return super().idle_options() | {"search": "beside alternations"}

    def usual_start(self) -> str:
        # A fixed prior is so weak that an unseen pair's own bound is far too high.
        return "bounds" if self.model.learns_prior else "ones"

    def scores(self, belief: Belief) -> Values:
        assert isinstance(belief, FittedBelief)
        if not self.model.learns_prior:
            return super().scores(belief)
        # Users who are seldom active have few rounds in which to gain from what is learnt.
        return self.model.pair_bounds(belief, self.exploration * belief.active_users / self.model.population)

    def _shares(self, active_users: Tensor | None) -> Tensor | int:
        users = self.model.population if active_users is None else active_users
        rows = self.problem.items + users
        return rows * _LEARNT_WIDTH**2 if self.model.learns_prior else rows

    def improve(self, fit: Fit, start: Factors, allocation: Operator, radius: Tensor) -> Factors:
        return ilap.raise_both(fit, start, allocation, radius, self.model.blocks)
