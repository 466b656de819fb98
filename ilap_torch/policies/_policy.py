"""The contract that the simulator and `Provider` drive."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from time import perf_counter
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform

import numpy as np
import torch
from torch import Tensor, nn

from ilap_torch.core.devices import to_device, to_host
from ilap_torch.core.errors import InputError
from ilap_torch.learning import Belief, History
from ilap_torch.market import Allocation, Market, Offer, Solution, solve
from ilap_torch.policies._feedback import Feedback, padded, summarise
from ilap_torch.policies._pricing import Pricing, Quote, build_pricing

# The authors' factor for the discount in their experiments.
_PRACTICAL_NU = 0.6


@dataclass(frozen=True)
class Problem:
    """What a policy is told about the B instances that it serves.

    Attributes:
        noise: the deviation of a reward, or None to estimate it.
        features: [B, M, R] item features, if any are known.
        instances: the instances' numbers, which with `seed` name their random streams.
        pricing: None for the policy's own default.
        map: applies a function to each instance's LP; a pool's `map` solves them side by side.
    """

    users: int
    items: int
    rank: int
    noise: float | None = None
    features: np.ndarray | None = None
    instances: Sequence[int] = (0,)
    seed: int = 0
    pricing: Pricing | None = None
    solver: str = "auto"
    dtype: torch.dtype = torch.float32
    map: Callable[..., Iterable[Any]] = map


class Decision(NamedTuple):
    """One round: each instance's offer and confidence width (w_t), and the belief behind them."""

    offers: list[Offer]
    widths: list[float]
    belief: Belief


@dataclass_transform(eq_default=False, kw_only_default=True)
class _WithOptions(nn.Module):
    """Makes every subclass a dataclass, so that declaring an option takes one line."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclass(cls, eq=False, repr=False, kw_only=True)


class Policy(_WithOptions):
    """Learns from feedback and makes offers, for a batch of independent instances.

    A subclass declares its options as annotated class attributes and writes `believe`. It may also override
    `prepare` to check options and register buffers, and `scores` to explore. Buffers are all the state
    that is moved between devices, saved and restored.
    """

    problem: Problem

    needs_features: ClassVar[bool] = False
    default_pricing: ClassVar[str] = "equilibrium"
    # What a belief's deviation is multiplied by before it is shown to a user.
    widening: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
        nn.Module.__init__(self)
        problem = self.problem
        if self.needs_features and problem.features is None:
            raise InputError("This algorithm needs item features. Give some, or choose an lr_ algorithm.")
        # R: known features settle it.
        self.rank = problem.features.shape[2] if self.needs_features and problem.features is not None else problem.rank
        self.pricing = problem.pricing or build_pricing(self.default_pricing)
        self.history = History(len(problem.instances), problem.users, problem.items, problem.dtype)
        self.round = 0
        self.seconds = {"solve": 0.0, "price": 0.0}
        self._observed = self._digested = 0
        self._hints: dict[int, np.ndarray] = {}
        self.prepare()

    @classmethod
    def build(cls, problem: Problem, options: Mapping[str, Any]) -> Self:
        """Construct the policy from a user's options, naming any that it does not have."""
        known = cls.defaults()
        for option in options.keys() - known.keys():
            raise InputError(f"This algorithm has no option {option!r}. It has: {', '.join(known) or 'none'}.")
        return cls(problem=problem, **options)

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """Every option's default."""
        return {field.name: field.default for field in fields(cls) if field.name != "problem"}

    def prepare(self) -> None:
        """Check the options and register buffers."""

    def believe(self) -> Belief:
        """Estimate every pair's mean reward from `self.history`."""
        raise NotImplementedError(f"{type(self).__name__} must define believe().")

    def scores(self, belief: Belief) -> Tensor:
        """The values [B, N, M] to allocate on."""
        return belief.mean

    def allocate(self, belief: Belief, markets: Sequence[Market]) -> list[tuple[Allocation, np.ndarray]]:
        """Each instance's allocation and equilibrium prices [M]."""
        return self.priced(self.solve(self.scores(belief), markets))

    def observe(self, batch: Sequence[Feedback]) -> None:
        """Record each instance's rewards."""
        pairs, statistics = summarise(batch, self.problem.items)
        like = self.history.counts
        self.history.add(to_device(pairs, like), *to_device(statistics, like))
        self._observed += sum(len(feedback.rewards) for feedback in batch)

    def offer(self, markets: Sequence[Market]) -> Decision:
        """Play one round in each instance's market."""
        belief = self.believe()
        decision = self._price(belief, self.allocate(belief, markets))
        self.round += 1
        self._digested = self._observed
        return decision

    def noise_variance(self) -> Tensor:
        """eta^2 [B, 1, 1], as given or as estimated."""
        return self.history.noise_variance(self.problem.noise)

    def mostly_new_data(self) -> bool:
        """Whether so much feedback has come since the last round that a warm start is of little use."""
        return self._observed >= 2 * self._digested

    def pair_prior(self) -> float:
        """The paper's gamma, for the confidence width."""
        return 1.0

    def nu(self, noise_variance: float) -> float:
        """The factor of sqrt(w) under `pricing=paper`."""
        users, items = self.problem.users, self.problem.items
        parameters = self.rank * (users if self.needs_features else users + items)
        return _PRACTICAL_NU * (parameters * noise_variance / (users * items) ** 2) ** 0.25

    def solve(self, values: Tensor, markets: Sequence[Market], step: int = 0) -> list[Solution]:
        """Solve each instance's LP on the host, starting from the same `step` of the last round."""
        matrices, started = to_host(values), perf_counter()
        hints = self._hints.get(step, [None] * len(markets))
        solvers = [self.problem.solver] * len(markets)
        solutions = list(self.problem.map(solve, matrices, markets, hints, solvers))
        self._hints[step] = np.stack([solution.hint for solution in solutions])
        self.seconds["solve"] += perf_counter() - started
        return solutions

    def priced(self, solutions: Sequence[Solution]) -> list[tuple[Allocation, np.ndarray]]:
        """The solutions' allocations with their lowest equilibrium prices."""
        started = perf_counter()
        prices = list(self.problem.map(Solution.prices, solutions))
        self.seconds["price"] += perf_counter() - started
        return [(solution.allocation, each) for solution, each in zip(solutions, prices, strict=True)]

    def _price(self, belief: Belief, cleared: Sequence[tuple[Allocation, np.ndarray]]) -> Decision:
        if self.pricing.needs_deviation and not belief.has_deviation:
            raise InputError("pricing=risk needs a policy whose belief has a deviation. Use pricing=paper.")
        flat = padded([pairs.users * self.problem.items + pairs.items for pairs, _ in cleared])
        index = to_device(flat, belief.mean)
        deviation = belief.deviation if self.pricing.needs_deviation else belief.mean
        gathered = [each.flatten(1).gather(1, index) for each in (self.history.counts, belief.mean, deviation)]
        # One read for everything that the rules need.
        facts = to_host(torch.cat([*gathered, self.noise_variance()[:, 0]], dim=1)).astype(np.float64)

        started, offers, widths = perf_counter(), [], []
        for (pairs, prices), row in zip(cleared, facts, strict=True):
            counts, mean, spread = row[:-1].reshape(3, -1)[:, : len(pairs.items)]
            widths.append(float((1 / (counts + self.pair_prior())).sum()))
            quote = Quote(prices[pairs.items], mean, spread, widths[-1], self.nu(row[-1]))
            offers.append(Offer(pairs, self.pricing.offered(prices, quote), prices))
        self.seconds["price"] += perf_counter() - started
        return Decision(offers, widths, belief)

    def get_extra_state(self) -> dict[str, Any]:
        hints = {step: torch.tensor(hint) for step, hint in self._hints.items()}
        return {"round": self.round, "observed": self._observed, "digested": self._digested, "hints": hints}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.round, self._observed, self._digested = state["round"], state["observed"], state["digested"]
        self._hints = {step: hint.numpy() for step, hint in state["hints"].items()}

    def inherit(self, smaller: "Policy") -> None:
        """Take over the state of a policy for the first of these users and items."""
        for name, old in smaller.state_dict().items():
            if isinstance(old, Tensor):
                self.get_buffer(name)[tuple(map(slice, old.shape))] = old
        self.set_extra_state(smaller.get_extra_state() | {"hints": {}, "digested": 0})
