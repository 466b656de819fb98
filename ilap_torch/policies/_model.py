"""A model turns feedback into a belief."""

from collections.abc import Sequence
from math import inf
from typing import Any, ClassVar, Self

import numpy as np
import torch

from ilap_torch.core.devices import to_device
from ilap_torch.core.errors import InputError
from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.learning import Belief, History, Tally
from ilap_torch.policies._feedback import Events, Feedback, tally
from ilap_torch.policies._part import Part, held_by
from ilap_torch.policies._pricing import Pricing
from ilap_torch.policies._problem import Problem
from ilap_torch.storage.parts import Piece

HISTORY = "keys", "pair_counts", "pair_sums", "scatter"


class Model(Part):
    """A model learns from feedback what each pair is worth, for a batch of independent instances.

    A subclass declares its options as annotated class attributes and writes `believe`, which reads `self.history`. It
    may also write `prepare`.

    Args:
        problem: the market's shape, and what is known about it. Leave it out of a part for an algorithm.

    Example:
        >>> class Shrunk(Model):
        ...     prior: float = 0.5
        ...
        ...     def believe(self):
        ...         return Belief((self.history.sums + self.prior) / (self.history.counts + 1))
        >>> provider = Provider(1, 2, "lr_rwe", model=Shrunk(prior=0.2))
        >>> provider.observe(0, 1, 0.9)
        >>> provider.offer(1).items
        [1]
    """

    role: ClassVar[str] = "model"
    stores: ClassVar = held_by("history", "history", *HISTORY)
    needs_features: ClassVar[bool] = False
    # Whether it uses any features of users and items that there are, and can do without.
    takes_features: ClassVar[bool] = False
    # Whether the order of the rewards' times can matter to it.
    uses_times: ClassVar[bool] = False
    # Whether `believe` learns the noise along with the rest.
    learns_noise: ClassVar[bool] = False
    # What a belief's deviation is multiplied by before it is shown to a user.
    widening: ClassVar[float] = 1.0
    # This rule applies where the class itself is named as an algorithm.
    default_pricing: ClassVar[Pricing] = Pricing()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.problem is not None:
            self.attach(self.problem)
            self.get_ready()

    def attach(self, problem: Problem) -> None:
        """Serve this problem. Nothing is allocated until it starts."""
        self.problem = problem

    def get_ready(self) -> None:
        problem = self.problem
        if self.needs_features and problem.features is None:
            raise InputError("This algorithm needs item features. Give some, or choose an lr_ algorithm.")
        if problem.user_features is not None:
            problem.shards.refuse("A model with user features")
        # N, in all processes.
        self.population = problem.shards.sum(problem.users)
        # R: known features settle it.
        if self.needs_features and problem.features is not None:
            self.rank = problem.features.shape[2]
        else:
            self.rank = problem.rank
        self.history = History(
            len(problem.instances), problem.users, problem.items, problem.dtype, shards=problem.shards
        )
        self.round = 0
        self._observed = 0
        self._digested = 0
        super().get_ready()

    def believe(self) -> Belief:
        """Estimate every pair's mean reward from `self.history`."""
        raise NotImplementedError(f"{type(self).__name__} must define believe().")

    def noise_variance(self) -> torch.Tensor:
        """Return eta^2 [B, 1, 1], as given or as estimated."""
        return self.history.noise_variance(self.problem.noise)

    def pair_prior(self) -> float:
        """Return the paper's gamma, for the confidence width."""
        return 1.0

    # What the rewards are like.

    @classmethod
    def top_of_scale(cls, rewards: np.ndarray, shards: Shards = ALONE) -> float:
        """Return the top of the reward scale as these rewards [K] show it, for a caller who was not told."""
        return shards.max(float(np.abs(rewards).max(initial=0)))

    def are_usual(self, rewards: np.ndarray, items: np.ndarray, shards: Shards = ALONE) -> np.ndarray:
        """Say which of these items' rewards [K] it would not leave out as outliers, on any scale."""
        return np.ones(len(rewards), bool)

    @property
    def takes_purchases(self) -> bool:
        """Say whether its feedback is `Purchases`, and not rewards."""
        return False

    @property
    def drops_outliers(self) -> bool:
        """Say whether it leaves out rewards that are far off the scale."""
        return False

    def dropped_outliers(self) -> list[Feedback]:
        """Return the rewards that each instance is leaving out."""
        return [Feedback(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))] * len(self.problem.instances)

    def likelihood_names(self) -> list[str]:
        """Say how each instance takes its rewards: "real", "binary", "amount" or "purchase"."""
        return ["real"] * len(self.problem.instances)

    def reward_ceilings(self) -> list[float]:
        """Return the most that a mean reward can be in each instance."""
        return [1.0] * len(self.problem.instances)

    def reward_range(self) -> tuple[float, float]:
        """Return the least and the most that it predicts."""
        return -inf, inf

    def reward_scales(self) -> list[float]:
        """Return the size of each instance's usual rewards, to which the breaking of ties is scaled."""
        return [1.0] * len(self.problem.instances)

    # Taking feedback.

    @property
    def rewards_seen(self) -> int:
        """Return how many rewards it has observed, in all instances and processes."""
        return self._observed

    def check(self, rewards: np.ndarray) -> None:
        """Raise `InputError` if these rewards cannot be observed."""

    def observe(self, batch: Sequence[Events]) -> None:
        """Take each instance's rewards."""
        self._observed += self.problem.shards.sum(sum(len(feedback.rewards) for feedback in batch))
        self.record(tally(batch, self.history))

    def record(self, rewards: Tally) -> None:
        """Add rewards that have been summed by pair."""
        self.history.add(rewards)

    def end_round(self) -> None:
        """Count the round, and the feedback that it was based on."""
        self.round += 1
        self._digested = self._observed

    def mostly_new_data(self) -> bool:
        """Say whether so much feedback has come since the last round that a warm start is of little use."""
        return self._observed >= 2 * self._digested

    # Taking feedback by its times.

    @property
    def minds_order(self) -> bool:
        """Say whether it `uses_times` with these options."""
        return self.uses_times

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
        """Return how many times it has taken a user or an item to have changed."""
        return 0

    # Handing over its state.

    def get_extra_state(self) -> dict[str, Any]:
        return {"round": self.round, "observed": self._observed, "digested": self._digested}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.round = state["round"]
        self._observed = state["observed"]
        self._digested = state["digested"]

    def joined_extra_state(self, pieces: Sequence[Piece]) -> dict[str, Any]:
        """Return the extra state for the users of these `pieces`, whose states are extra states too."""
        return pieces[0].state

    def inherit(self, smaller: Self) -> None:
        super().inherit(smaller)
        self.set_extra_state(smaller.get_extra_state() | {"digested": 0})

    def take_feedback(self, other: Self, users: np.ndarray, items: np.ndarray) -> None:
        """Take over another's feedback, and nothing that was learnt from it.

        Its `users` and `items` have these places here, or -1 if they have gone.
        """
        places = [to_device(each, self.history.scatter) for each in (users, items)]
        for name, module in self.named_children():
            if isinstance(module, History):
                module.inherit(getattr(other, name), *places)
        self.round = other.round
        self._observed = self.problem.shards.sum(round(float(self.history.pair_counts.cpu().double().sum())))

    def succeed(self, other: Self) -> None:
        """Take over what another knows from its rounds. This one has learnt the feedback again, as it now stands."""
        self.round = other.round
