"""`Provider`: one policy behind the caller's own ids and reward scale."""

import copy
import logging
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike

from ilap_torch.core.devices import resolve_device, standard_settings
from ilap_torch.core.errors import InputError, check_choice, check_number, check_rank
from ilap_torch.core.frames import side_by_side
from ilap_torch.market import Allocation, Limit, Market, numeric_array, require_feasible, with_rules, worth
from ilap_torch.matrices import Batch, Pairs
from ilap_torch.policies import Agent, Belief, Decision, Feedback, Footprint, Policy
from ilap_torch.provider._eligibility import allowed, excluded_keys, places_of_pairs
from ilap_torch.provider._features import Features
from ilap_torch.provider._recipe import Recipe, require_room
from ilap_torch.provider._types import ById, Counts, Eligible, FeatureTable, Ids, Offers, Prediction, Rewards
from ilap_torch.provider._vocabulary import Id, Vocabulary
from ilap_torch.storage import archive

logger = logging.getLogger(__name__)
# A log with times is learnt in at most this many steps.
_STEPS = 64
# A reward this many times `max_reward` is no noise, and would swamp float32 sums for good.
_WILDEST_REWARD = 1e4
# Noise alone seldom takes a reward this many times `max_reward`.
_FAR_ABOVE = 2
_MEANINGS = {"real": "numbers with Gaussian noise", "binary": "0 or 1", "amount": "amounts with zeros or a long tail"}


class _AtMost(int):
    """A default rank, which gives way in a market too small for it."""


_DEFAULT_RANK = _AtMost(20)


class Provider:
    """Learns what users like, and decides who is offered which item at what price.

    It is a contextual bandit whose action is a whole allocation: call `offer`, then `observe` what came of it, in turn.
    A call that raises `InputError` has changed nothing. Frames and series go by their labels.

    Args:
        users, items: ids (text or whole numbers), or counts for the ids 0..n-1.
        algorithm: a name, as in `ilap run`, or a `Policy` subclass.
        rank: the number of factors that bayes and the lr_ algorithms learn.
        item_features: [M, R], or a mapping from item id. A frame may hold categories, lists and dates.
            The cx_ algorithms need them.
        user_features: the same for users. Only bayes takes them, and for it either kind may have gaps.
        noise: the deviation of a reward, in reward units. None estimates it.
        max_reward: the top of the reward scale. Zero is the value of getting nothing.
        seed: names all random draws, those that break ties among them.
        device: "auto", "cpu", "cuda", "cuda:K" or "mps".
        solver: "auto", "flow", "scipy" or "linprog", as in `solve_market`.
        pricing: "paper", "equilibrium" or "risk". None for the algorithm's own.
        options: the algorithm's and the pricing rule's, such as `likelihood`, `exploration` or `risk`.

    Raises:
        InputError: if an argument is malformed, or the market does not fit in memory.

    Example:
        >>> provider = Provider(["ann", "bo"], ["window", "bar"], "bayes", max_reward=5)
        >>> provider.observe(["ann", "ann", "bo", "bo"] * 5, ["window", "bar"] * 10, [5, 1, 2, 4] * 5)
        >>> offer = provider.offer(capacities=1)
        >>> dict(zip(offer.users, offer.items))
        {'ann': 'window', 'bo': 'bar'}
    """

    @standard_settings()
    def __init__(
        self,
        users: int | Ids,
        items: int | Ids,
        algorithm: str | type[Policy] = "lr_ilap",
        rank: int = _DEFAULT_RANK,
        item_features: FeatureTable | None = None,
        noise: float | None = None,
        max_reward: float = 1.0,
        seed: int = 0,
        device: str | torch.device = "auto",
        *,
        user_features: FeatureTable | None = None,
        pricing: str | Mapping[str, str | float | None] | None = None,
        solver: str = "auto",
        **options: Any,
    ) -> None:
        self._device = resolve_device(device)
        self._unit = check_number("max_reward", max_reward, 0, exclusive=True)
        self._recipe = Recipe.checked(algorithm, rank, noise, seed, pricing, solver, options, self._unit)
        # Counts may be huge, so they are sized up before their ids are made.
        sizes = [max(int(side), 1) if isinstance(side, Integral) else 1 for side in (users, items)]
        require_room(Footprint(sizes[0], sizes[1], min(self._recipe.rank, *sizes)), self._device)
        self._users, self._items = Vocabulary("user", users), Vocabulary("item", items)
        if rank is not _DEFAULT_RANK and self._users and self._items:
            check_rank("rank", rank, len(self._users), len(self._items))
        policy_class = self._recipe.policy_class
        self._features = Features.checked(policy_class, self._users, user_features, self._items, item_features)
        self._agent = self._build(self._users, self._items, self._features)

    @property
    def _policy(self) -> Policy:
        return self._agent.policy

    @property
    def users(self) -> list[Id]:
        """The user ids, in order."""
        return list(self._users.ids)

    @property
    def items(self) -> list[Id]:
        """The item ids, in the order of an offer's prices."""
        return list(self._items.ids)

    @property
    def max_reward(self) -> float:
        """The top of the reward scale."""
        return self._unit

    @property
    def noise(self) -> float:
        """The deviation of a reward, as given or as estimated so far."""
        policy = self._ahead()[0] if self._policy.learns_noise else self._policy
        return float(policy.noise_variance().sqrt()) * self._unit

    @property
    def likelihood(self) -> str:
        """How the rewards are taken: "real", or for bayes also "binary" or "amount"."""
        return self._policy.likelihood_names()[0]

    @property
    def outliers(self) -> Rewards:
        """The rewards that bayes is leaving out."""
        [(users, items, rewards)] = self._policy.dropped_outliers()
        return Rewards(self._users.named(users), self._items.named(items), rewards * self._unit)

    @standard_settings()
    def observe(self, user_ids: Ids, item_ids: Ids, rewards: ArrayLike, *, times: ArrayLike | None = None) -> None:
        """Record rewards, from logs or fresh, for any pairs. A repeated pair is a repeated observation.

        Args:
            user_ids, item_ids: the pairs [K].
            rewards: [K], in reward units. Those that are masked are skipped.
            times: numbers or dates [K]. bayes learns the rewards in that order, and so notices changes among them.

        Raises:
            InputError: if an id is unknown, a reward is not finite, or the lengths differ.

        Example:
            >>> provider = Provider(["ann"], ["window", "bar"], "bayes")
            >>> provider.observe(["ann"] * 3, ["bar", "bar", "window"], [0, 1, 1], times=[1, 2, 3])
            >>> provider.likelihood
            'binary'
        """
        user_ids, item_ids, rewards, times = side_by_side(
            user_ids=user_ids, item_ids=item_ids, rewards=rewards, times=times
        )
        users, items = self._users.places(user_ids), self._items.places(item_ids)
        given = ~np.ma.getmaskarray(rewards) if isinstance(rewards, np.ma.MaskedArray) else slice(None)
        rewards = np.atleast_1d(numeric_array("rewards", rewards))
        if not users.shape == items.shape == rewards.shape:
            raise InputError(
                f"There are {len(users)} user ids, {len(items)} item ids and rewards of shape {rewards.shape}. "
                "They must be of the same length."
            )
        steps = None if times is None else _steps(times, len(users))[given]
        feedback, before = self._checked(Feedback(users[given], items[given], rewards[given])), self._status()
        if steps is None:
            self._policy.observe([feedback])
        else:
            self._policy.replay([[feedback.some(steps == step)] for step in np.unique(steps)] or [[feedback]])
        self._log_changes(*before)

    def _checked(self, feedback: Feedback) -> Feedback:
        """On the policy's scale."""
        rewards = feedback.rewards
        wild = ~(np.abs(rewards) <= _WILDEST_REWARD * self._unit)
        if self._policy.drops_outliers and wild.sum() < len(wild) / 10:
            wild = ~np.isfinite(rewards / self._unit)
        for place in np.flatnonzero(wild)[:1]:
            raise InputError(
                f"The reward at position {place} is {rewards[place]}. Rewards must be finite, not NaN, and on "
                f"the scale of max_reward={self._unit:g}. Leave out the pairs that have no feedback."
            )
        self._require_room(feedback=len(rewards))
        self._policy.check(rewards / self._unit)
        if (rewards > _FAR_ABOVE * self._unit).sum() > np.count_nonzero(rewards) / 4:
            message = f"Many rewards are far above max_reward={self._unit:g}. Set it to the top of their scale."
            # The caller of `observe`, beyond its decorator.
            warnings.warn(message, stacklevel=4)
        return feedback._replace(rewards=rewards / self._unit)

    def _status(self) -> tuple[str | None, int]:
        """The likelihood, once there are rewards to choose it by, and the number of outliers."""
        if not len(self._policy.history.keys):
            return None, 0
        return self.likelihood, len(self._policy.dropped_outliers()[0].rewards)

    def _log_changes(self, likelihood_before: str | None, outliers_before: int) -> None:
        likelihood, count = self._status()
        if likelihood != likelihood_before and self._recipe.options.get("likelihood") == "auto":
            logger.info("Taking the rewards as %s (likelihood %s)", _MEANINGS[self.likelihood], likelihood)
        # Only as their number doubles, or a long life would be all notes.
        if count.bit_length() > outliers_before.bit_length():
            users, items, rewards = self.outliers
            logger.warning(
                "Leaving out %d of the rewards as outliers, such as %g from %r for %r. "
                "If they are right, raise the top of the reward scale to cover them.",
                *(count, rewards[-1], users[-1], items[-1]),
            )

    @standard_settings()
    def offer(
        self,
        capacities: Counts,
        demands: Counts = 1,
        eligible: Eligible | None = None,
        *,
        minimums: Counts | None = None,
        fill: bool = False,
        excluded: tuple[Ids, Ids] | None = None,
        repeats: bool = True,
        limits: Iterable[Limit] = (),
        pinned: tuple[Ids, Ids] | None = None,
        weights: ArrayLike | ById[float] | None = None,
        previous: tuple[Ids, Ids] | None = None,
        change_cost: float = 0.0,
        fair: bool = False,
        closable: ArrayLike | ById[bool] = False,
        sizes: Counts | None = None,
        together: Iterable[Ids] | None = None,
        time_limit: float = 60.0,
    ) -> Offers:
        """Allocate and price one round.

        Args:
            capacities, demands, minimums: a number, a sequence in id order, or a mapping in which absent ids get 0.
                An item that is held at its minimum may have a negative price.
            eligible: bool [N, M], dense or sparse, or a mapping from user to the items allowed; absent users may
                have any.
            fill: meet as much demand as possible, and only then maximise welfare.
            excluded: (user_ids, item_ids) of pairs that are not eligible.
            repeats: false rules out every pair that has feedback.
            limits, pinned, weights, previous, change_cost, fair, closable, sizes, together, time_limit: the rules of
                `solve_market`, by id. In a mapping, absent users have a weight and a size of 1.

        Returns:
            The pairs, which maximise the policy's scores exactly, and each item's price.

        Raises:
            InputError: if an argument is malformed, or the minimums or rules cannot all hold.

        Example:
            >>> provider = Provider(["ann", "bo"], ["window", "bar"])
            >>> offer = provider.offer({"bar": 2}, excluded=("ann", "bar"))
            >>> offer.users, offer.items, offer.prices.shape
            (['bo'], ['bar'], (2,))
        """
        users, items = self._users, self._items
        counts = items.counts("capacities", capacities), users.counts("demands", demands)
        minimums = None if minimums is None else items.counts("minimums", minimums)
        market = Market.checked(len(users), len(items), *counts, allowed(eligible, users, items), minimums, fill)
        barred = [] if check_choice("repeats", repeats, (False, True)) else self._rated()
        barred += [] if excluded is None else [excluded_keys(excluded, users, items)]
        market = with_rules(
            replace(market, excluded=tuple(barred)),
            users,
            items,
            limits=limits,
            pinned=pinned,
            weights=weights,
            previous=previous,
            change_cost=check_number("change_cost", change_cost, 0) / self._unit,
            fair=fair,
            closable=closable,
            sizes=sizes,
            together=together,
            time_limit=time_limit,
        )
        require_feasible(market, items.ids, self._device)
        if not (users and items):
            return Offers([], [], np.zeros(len(items)), np.zeros(len(items)))
        [offer] = self._decide(market).offers
        return Offers(
            users.named(offer.allocation.users),
            items.named(offer.allocation.items),
            offer.prices * self._unit,
            offer.equilibrium_prices * self._unit,
            offer.gap,
            offer.supported,
        )

    def _rated(self) -> list[Pairs | np.ndarray]:
        """The pairs with feedback, of which the outliers are not in the history."""
        rated: list[Pairs | np.ndarray] = [self._policy.history.pairs]
        if len((outliers := self._policy.dropped_outliers()[0]).rewards):
            rated.append(np.unique(outliers.users * len(self._items) + outliers.items))
        return rated

    @standard_settings()
    def _decide(self, market: Market) -> Decision:
        self._require_room(demand=market.wanted)
        # Rules may fail after the policy has learnt, so the round is played by a copy. It leaves the history alone.
        history = self._policy.history
        agent = copy.deepcopy(self._agent, {id(history): history}) if market.rules else self._agent
        decision, self._agent = agent.offer([market]), agent
        return decision

    def predict(self, user_ids: Ids, item_ids: Ids) -> Prediction:
        """What the next offer will assume about these pairs. Asking does not change that offer.

        Args:
            user_ids, item_ids: the pairs [K]. One user may stand against many items, or one item against many users.

        Returns:
            Their means and deviations. The deviations are NaN if the policy has none.

        Example:
            >>> provider = Provider(["ann"], ["window", "bar"], "bayes", max_reward=5)
            >>> provider.observe(["ann"] * 40, ["window", "bar"] * 20, [5, 2] * 20)
            >>> provider.predict("ann", provider.items).mean.round().tolist()
            [5.0, 2.0]
        """
        pairs = Allocation(*places_of_pairs(user_ids, item_ids, self._users, self._items))
        return self._prediction(self._ahead()[1], pairs)

    @standard_settings()
    def _prediction(self, belief: Belief, pairs: Allocation) -> Prediction:
        mean = worth(Batch.of(belief.mean)[0], pairs).astype(np.float64)
        deviation = worth(Batch.of(belief.deviation)[0], pairs) if belief.has_deviation else np.full_like(mean, np.nan)
        return Prediction(mean * self._unit, deviation.astype(np.float64) * self._policy.widening * self._unit)

    def add_users(self, ids: Ids, features: FeatureTable | None = None) -> None:
        """Add users after the present ones.

        Args:
            ids: none of which is present yet.
            features: theirs, like the first `user_features`. Only bayes takes them.

        Example:
            >>> provider = Provider(["ann"], ["bar"])
            >>> provider.add_users(["bo"])
            >>> provider.users
            ['ann', 'bo']
        """
        users, first = self._users.extended(ids), len(self._users)
        self._grow(users, self._items, self._features.with_users(type(self._policy), users, features, first))

    def add_items(self, ids: Ids, features: FeatureTable | None = None) -> None:
        """Add items after the present ones.

        Args:
            ids: none of which is present yet.
            features: theirs, like the first `item_features`. The cx_ algorithms need them.

        Example:
            >>> provider = Provider(["ann"], ["bar"], "cx_ilap", item_features={"bar": [1, 0]})
            >>> provider.add_items(["patio"], {"patio": [0, 1]})
            >>> provider.items
            ['bar', 'patio']
        """
        items, first = self._items.extended(ids), len(self._items)
        if len(items) > first:
            self._grow(self._users, items, self._features.with_items(type(self._policy), items, features, first))

    @standard_settings()
    def save(self, path: str | PathLike[str]) -> None:
        """Write everything to one file, atomically. Every later release opens it; see `load` for an example.

        Args:
            path: the file, which is replaced if it is there.

        Raises:
            InputError: if it cannot be written. What was there is then intact.
        """
        content = {
            "recipe": self._recipe.stored(),
            "max_reward": self._unit,
            "users": self.users,
            "items": self.items,
            **self._features.stored(),
            "agent": self._agent.state_dict(),
        }
        archive.save(Path(path), "saved provider", content)

    @classmethod
    @standard_settings()
    def load(
        cls, path: str | PathLike[str], device: str | torch.device = "auto", *, algorithm: type[Policy] | None = None
    ) -> Self:
        """Read a saved provider, running no code from the file.

        Args:
            path: what `save` wrote, in this release or an earlier one.
            device: where it goes, which need not be where it was.
            algorithm: its class, if the policy is your own.

        Returns:
            A provider that goes on where the saved one stood.

        Raises:
            InputError: if the file is absent, damaged, or of a later release.

        Example:
            >>> Provider(["ann"], ["bar"]).save("provider.ilap")
            >>> Provider.load("provider.ilap").users
            ['ann']
        """
        provider = cls.__new__(cls)
        provider._device = resolve_device(device)
        saved = archive.load(Path(path), "saved provider")
        try:
            provider._recipe, provider._unit = (Recipe.restored(saved["recipe"], algorithm), saved["max_reward"])
            provider._users, provider._items = (Vocabulary("user", saved["users"]), Vocabulary("item", saved["items"]))
            provider._features = Features.restored(saved)
            provider._agent = provider._build(provider._users, provider._items, provider._features)
            provider._agent.load_state_dict(saved["agent"])
        except (KeyError, TypeError, RuntimeError) as error:
            raise InputError(f"{path} is damaged: its parts do not fit together. Restore it from a copy.") from error
        return provider

    @standard_settings()
    def _ahead(self) -> tuple[Policy, Belief]:
        """What the next offer will believe, and a copy of the policy. Believing leaves the history alone."""
        policy = copy.deepcopy(self._policy, {id(self._policy.history): self._policy.history})
        return policy, policy.believe()

    def _build(self, users: Vocabulary, items: Vocabulary, features: Features) -> Agent:
        return self._recipe.build(len(users), len(items), *features.matrices(), self._unit, self._device)

    @standard_settings()
    def _grow(self, users: Vocabulary, items: Vocabulary, features: Features) -> None:
        agent = self._build(users, items, features)
        agent.policy.inherit(self._policy)
        self._users, self._items, self._features, self._agent = users, items, features, agent

    def _require_room(self, feedback: int = 0, demand: int = 0) -> None:
        policy, (_, users, items) = self._policy, self._policy.history.shape
        pairs = min(len(policy.history.keys) + feedback, users * items)
        require_room(Footprint(users, items, policy.rank, pairs, demand), self._device)


def _steps(times: Any, count: int) -> np.ndarray:
    """Each of `count` rewards' step, which are of about equal size from the earliest. Equal times stay together."""
    from ilap_torch.provider._attributes import moments

    times = moments(times)
    if len(times) != count:
        raise InputError(f"There are {count} rewards and {len(times)} times. They must be of the same length.")
    return np.searchsorted(np.sort(times)[:: max(-(-count // _STEPS), 1)], times, side="right")
