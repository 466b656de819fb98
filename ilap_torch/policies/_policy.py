"""What a policy is: it keeps a history, says what it believes, and says what to allocate on."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self, dataclass_transform

import numpy as np
import torch
from torch import nn

from ilap_torch.core.devices import to_device
from ilap_torch.core.errors import InputError, check_options
from ilap_torch.core.shards import shards
from ilap_torch.learning import Belief, History, PairTable, Tally
from ilap_torch.market import Outcome, Solver
from ilap_torch.matrices import Values
from ilap_torch.policies._feedback import Events, Feedback, tally
from ilap_torch.policies._pricing import USUAL_RISK, Pricing
from ilap_torch.storage.parts import Piece

# The authors' factor for the discount in their experiments.
_PRACTICAL_NU = 0.6


@dataclass(frozen=True)
class Problem:
    """What a policy is told about the B instances that it serves.

    Attributes:
        users: how many this process has.
        noise: the deviation of a reward, or None to estimate it.
        features: [B, M, R] item features, if any are known.
        user_features: [B, N, D] likewise, for a policy that `takes_features`.
        unit: what a reward of 1 is in the caller's own units.
        instances: the instances' numbers, which with `seed` name their random streams.
        pricing: None for the policy's own default.
        map: applies a function to each instance's LP; a pool's `map` solves them side by side.

    Example:
        >>> Cucb(problem=Problem(users=3, items=2, rank=1, instances=[0, 1])).history.shape
        (2, 3, 2)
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
    user_features: np.ndarray | None = None
    unit: float = 1.0


@dataclass_transform(eq_default=False, kw_only_default=True)
class _WithOptions(nn.Module):
    """Makes every subclass a dataclass, so that declaring an option takes one line."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclass(cls, eq=False, repr=False, kw_only=True)


class Policy(_WithOptions):
    """Learns from feedback and scores the pairs, for a batch of independent instances.

    A subclass declares its options as annotated class attributes and writes `believe`. It may also override
    `prepare` to check options and register buffers, and `scores` to explore. Buffers are all the state
    that is moved between devices, saved and restored.

    Args:
        problem: the market's shape, and what is known about it. The options follow it, as keywords.

    Example:
        >>> class Greedy(Policy):
        ...     prior: float = 0.5
        ...
        ...     def believe(self):
        ...         return Belief((self.history.sums + self.prior) / (self.history.counts + 1))
        >>> provider = Provider(1, 2, Greedy, prior=0.2)
        >>> provider.observe(0, 1, 0.9)
        >>> provider.offer(1).items
        [1]
    """

    problem: Problem

    needs_features: ClassVar[bool] = False
    # Whether it uses any features of users and items that there are, and can do without.
    takes_features: ClassVar[bool] = False
    # Whether it allocates by the LP, and so can meet minimums and fill.
    clears: ClassVar[bool] = True
    # Whether the order of the rewards' times can matter to it.
    uses_times: ClassVar[bool] = False
    # Whether `believe` learns the noise along with the rest.
    learns_noise: ClassVar[bool] = False
    default_pricing: ClassVar[str] = "equilibrium"
    # What a belief's deviation is multiplied by before it is shown to a user.
    widening: ClassVar[float] = 1.0
    # The buffers [B, N, ...] that have a row for each user, or None if the users cannot be shared among processes.
    user_buffers: ClassVar[tuple[str, ...] | None] = None

    def __post_init__(self) -> None:
        nn.Module.__init__(self)
        problem = self.problem
        if self.needs_features and problem.features is None:
            raise InputError("This algorithm needs item features. Give some, or choose an lr_ algorithm.")
        if self.user_buffers is None:
            shards().refuse(f"The algorithm {type(self).__name__}")
        if problem.user_features is not None:
            shards().refuse("A model with user features")
        # N, in all processes.
        self.population = shards().sum(problem.users)
        # R: known features settle it.
        self.rank = problem.features.shape[2] if self.needs_features and problem.features is not None else problem.rank
        self.history = History(len(problem.instances), problem.users, problem.items, problem.dtype)
        self.round = 0
        self._logged: dict[str, torch.Tensor] | None = None
        self._observed = self._digested = 0
        self.prepare()

    @classmethod
    def build(cls, problem: Problem, options: Mapping[str, Any]) -> Self:
        """Construct the policy from a user's options, naming any that it does not have."""
        check_options("This algorithm", options, cls.defaults())
        return cls(problem=problem, **options)

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """Every option's default."""
        return {field.name: field.default for field in fields(cls) if field.name != "problem"}

    @classmethod
    def top_of_scale(cls, rewards: np.ndarray) -> float:
        """The top of the reward scale as these rewards [K] show it, for a caller who was not told."""
        return shards().max(float(np.abs(rewards).max(initial=0)))

    @property
    def minds_order(self) -> bool:
        """Whether it `uses_times` with these options."""
        return self.uses_times

    @property
    def has_feedback(self) -> bool:
        return self._observed > 0

    @property
    def takes_purchases(self) -> bool:
        """Whether its feedback is `Purchases`, and not rewards."""
        return False

    @property
    def drops_outliers(self) -> bool:
        """Whether it leaves out rewards that are far off the scale."""
        return False

    @property
    def is_logging(self) -> bool:
        """Whether this round's diagnostics are wanted, so that figures which cost time are worth working out."""
        return self._logged is not None

    def log(self, name: str, values: torch.Tensor) -> None:
        """Record a figure for each instance, if this round's diagnostics are wanted."""
        if self._logged is not None:
            self._logged[name] = values

    @contextmanager
    def logging(self, wanted: bool = True) -> Iterator[dict[str, torch.Tensor]]:
        """Collect what the policy logs within this, if it is `wanted`."""
        logged: dict[str, torch.Tensor] = {}
        self._logged = logged if wanted else None
        try:
            yield logged
        finally:
            self._logged = None

    def dropped_outliers(self) -> list[Feedback]:
        """The rewards that each instance is leaving out."""
        return [Feedback(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))] * len(self.problem.instances)

    def likelihood_names(self) -> list[str]:
        """How each instance takes its rewards: "real", "binary", "amount" or "purchase"."""
        return ["real"] * len(self.problem.instances)

    def regret_bound(self, horizon: int, rejections: bool = False) -> float | None:
        """What a theorem promises after so many rounds, if one covers this policy."""
        return None

    def prepare(self) -> None:
        """Check the options and register buffers."""

    def believe(self) -> Belief:
        """Estimate every pair's mean reward from `self.history`."""
        raise NotImplementedError(f"{type(self).__name__} must define believe().")

    def scores(self, belief: Belief) -> Values:
        """The values [B, N, M] to allocate on."""
        return belief.mean

    def allocate(self, belief: Belief, solver: Solver) -> list[Outcome]:
        """Each instance's allocation and equilibrium prices."""
        return solver.clear(self.scores(belief))

    def check(self, rewards: np.ndarray) -> None:
        """Raise `InputError` if these rewards cannot be observed."""

    def observe(self, batch: Sequence[Events]) -> None:
        """Take each instance's rewards."""
        self._observed += shards().sum(sum(len(feedback.rewards) for feedback in batch))
        self.record(tally(batch, self.history))

    def replay(self, batches: Sequence[Sequence[Events]]) -> None:
        """Take batches of rewards in the order of their times, if it `minds_order`."""
        for batch in batches:
            self.observe(batch)

    def observe_unjudged(self, batch: Sequence[Events]) -> None:
        """Take rewards that are only a part of their time's, and so must not pass for a change."""
        self.observe(batch)

    def catch_up(self) -> None:
        """Get ready to judge the next rewards by all those so far."""

    def alarms(self) -> int:
        """How many times it has taken a user or an item to have changed."""
        return 0

    def record(self, rewards: Tally) -> None:
        """Add rewards that have been summed by pair."""
        self.history.add(rewards)

    def end_round(self) -> None:
        """Count the round, and the feedback that it was based on."""
        self.round += 1
        self._digested = self._observed

    def noise_variance(self) -> torch.Tensor:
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
        users, items = self.population, self.problem.items
        parameters = self.rank * (users if self.needs_features else users + items)
        return _PRACTICAL_NU * (parameters * noise_variance / (users * items) ** 2) ** 0.25

    def rejection_risk(self) -> float:
        """The share of offers that may be rejected under `pricing=risk`."""
        return USUAL_RISK

    def get_extra_state(self) -> dict[str, Any]:
        return {"round": self.round, "observed": self._observed, "digested": self._digested}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.round, self._observed, self._digested = state["round"], state["observed"], state["digested"]

    def inherit(self, smaller: "Policy") -> None:
        """Take over the state of a policy for the first of these users and items."""
        modules = dict(smaller.named_modules())
        for name, module in self.named_modules():
            if isinstance(module, PairTable):
                module.inherit(modules[name])
        for name, old in smaller.state_dict().items():
            if isinstance(old, torch.Tensor) and not isinstance(modules[name.rpartition(".")[0]], PairTable):
                self.get_buffer(name)[tuple(map(slice, old.shape))] = old
        self.set_extra_state(smaller.get_extra_state() | {"digested": 0})

    def take_feedback(self, other: "Policy", users: np.ndarray, items: np.ndarray) -> None:
        """Take over another's feedback, and nothing that was learnt from it.

        Its `users` and `items` have these places here, or -1 if they have gone.
        """
        places = [to_device(each, self.history.scatter) for each in (users, items)]
        for name, module in self.named_children():
            if isinstance(module, History):
                module.inherit(getattr(other, name), *places)
        self.round = other.round
        self._observed = shards().sum(round(float(self.history.pair_counts.cpu().double().sum())))

    def joined_extra_state(self, pieces: Sequence[Piece]) -> dict[str, Any]:
        """The extra state for the users of these `pieces`, whose states are extra states too."""
        return pieces[0].state

    def succeed(self, other: "Policy") -> None:
        """Take over what another knows from its rounds. This one has learnt the feedback again, as it now stands."""
        self.round = other.round
