"""`Provider`: one policy behind the caller's own ids and reward scale."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import wraps
from numbers import Integral
from typing import Any, Self, TypeVar, cast

import numpy as np
import torch
from numpy.typing import ArrayLike

from ilap_torch.core.devices import resolve_device, standard_settings
from ilap_torch.core.errors import InputError, check_choice, check_number, check_rank
from ilap_torch.core.seeding import stream
from ilap_torch.core.shards import ALONE, shards, shards_of
from ilap_torch.core.threads import suited_to
from ilap_torch.market import (
    Allocation,
    Limit,
    Market,
    Offer,
    build_market,
    draw_lot,
    require_feasible,
    whole_numbers,
    worth,
)
from ilap_torch.matrices import Batch, Pairs
from ilap_torch.policies import Agent, Algorithm, AlgorithmClass, Belief, Footprint, Pricing, RevenuePricing
from ilap_torch.provider._eligibility import allowed, excluded_keys, places_of_pairs
from ilap_torch.provider._events import unknown_event
from ilap_torch.provider._features import Features
from ilap_torch.provider._intake import Delivery, delivery, scaled
from ilap_torch.provider._outlook import Notes, Outlook, spare_copy
from ilap_torch.provider._pacer import Day, Pacer
from ilap_torch.provider._recipe import Recipe, require_room
from ilap_torch.provider._saving import Place, Saved
from ilap_torch.provider._timeline import Build, Timeline
from ilap_torch.provider._types import ById, Counts, Eligible, FeatureTable, Ids, Moment, Offers, Prediction, Rewards
from ilap_torch.provider._vocabulary import Id, Vocabulary, checked_ids

OBJECTIVES = "welfare", "revenue"


class _AtMost(int):
    """A default rank, which gives way in a market too small for it."""


_DEFAULT_RANK = _AtMost(20)
Method = TypeVar("Method", bound=Callable[..., Any])


def _collective(method: Method) -> Method:
    """A call that every process of the provider's group makes."""

    @wraps(method)
    def entered(provider: "Provider", *arguments: Any, **keywords: Any) -> Any:
        with provider._working(method.__name__):
            return method(provider, *arguments, **keywords)

    return cast(Method, entered)


class Provider:
    """Learns what users like, and decides who is offered which item at what price.

    It is a combinatorial bandit whose action is a whole allocation: call `offer`, then `observe` what came of it, in
    turn. A call that raises `InputError` has changed nothing. Frames and series go by their labels.

    Args:
        users, items: ids (text, whole numbers or UUIDs; `7` is not `"7"`), or counts for the ids 0..n-1. There may
            be none.
        algorithm: a name, as in `ilap run`, or a subclass of `Algorithm` or `Policy`.
        rank: the number of factors that bayes and the `lr_` algorithms learn. The default gives way in a smaller
            market, but a given rank above min(N, M) is refused.
        item_features: [M, R], or a mapping from item id. A frame may hold categories, lists and dates. The `cx_`
            algorithms need them. With numbers alone, add a constant column for `cx_ilap`, `cx_rwe` and `cx_ir`,
            which have no intercept.
        user_features: the same for users. Only bayes takes them, and for it either kind may have gaps.
        noise: the deviation of a reward, in reward units. None estimates it.
        max_reward: the top of the reward scale. Rewards are divided by it and never shifted, because zero is the
            value of getting nothing. Noisy ones may fall outside the scale.
        seed: names all random draws, those that break ties among them.
        device: "auto", "cpu", "cuda", "cuda:K" or "mps".
        solver: "auto", "flow", "scipy" or "linprog", as in `solve_market`.
        pricing: "paper", "equilibrium", "risk" or a `Pricing`. None for the algorithm's own.
        group: of `torch.distributed`. Each of its processes has its own users and the same items, and makes every
            call. It gets its own users' offers and the common prices. A mistake in any is raised in all.
        options: the algorithm's and the pricing rule's, such as `likelihood`, `exploration` or `risk`, with the
            defaults of `ilap run preset=fast`. `initial_estimate`, `initial_error` and `floor` are in reward units.
            `model` and `explorer` replace those parts of the algorithm. An option that can have no effect is refused.

    Raises:
        InputError: if an argument is malformed, or the market does not fit in memory.

    Example:
        >>> provider = Provider(["ann", "bo"], ["window", "bar"], "bayes", max_reward=5)
        >>> provider.observe(["ann", "ann", "bo", "bo"] * 5, ["window", "bar"] * 10, [5, 1, 2, 4] * 5)
        >>> offer = provider.offer(capacities=1)
        >>> dict(zip(offer.users, offer.items))
        {'ann': 'window', 'bo': 'bar'}
    """

    _shards = ALONE

    @standard_settings()
    def __init__(
        self,
        users: int | Ids,
        items: int | Ids,
        algorithm: str | AlgorithmClass = "bayes",
        rank: int = _DEFAULT_RANK,
        item_features: FeatureTable | None = None,
        noise: float | None = None,
        max_reward: float = 1.0,
        seed: int = 0,
        device: str | torch.device = "auto",
        *,
        user_features: FeatureTable | None = None,
        pricing: str | Pricing | Mapping[str, str | float | None] | None = None,
        solver: str = "auto",
        group: "torch.distributed.ProcessGroup | None" = None,
        **options: Any,
    ) -> None:
        self._shards = shards_of(group, device)
        with self._shards.entered("Provider"):
            self._device = resolve_device(device)
            self._unit = check_number("max_reward", max_reward, 0, exclusive=True)
            self._recipe = Recipe.checked(algorithm, rank, noise, seed, pricing, solver, options, self._unit)
            # Counts may be huge, so they are sized up before their ids are made.
            sizes = [max(int(side), 1) if isinstance(side, Integral) else 1 for side in (users, items)]
            require_room(Footprint(sizes[0], sizes[1], min(self._recipe.rank, *sizes)), self._device)
            self._users, self._items = Vocabulary("user", users), Vocabulary("item", items)
            self._users.require_unshared()
            if (population := shards().sum(len(self._users))) and rank is not _DEFAULT_RANK and self._items:
                check_rank("rank", rank, population, len(self._items))
            parts = self._recipe.parts
            self._features = Features.checked(parts.model, self._users, user_features, self._items, item_features)
            self._agent = self._build(self._recipe, self._users, self._items, self._features)
            parts.refuse_idle_options(self._agent.policy.problem)
            self._timeline: Timeline | None = None
            self._begin(None)

    def _begin(self, day: Day | None) -> None:
        """Set up what is not saved. A saved pacer's `day` stands for it until it is wanted."""
        self._outlook: Outlook | None = None
        self._notes = Notes(self._agent.policy.model)
        self._pacer: Pacer | Day | None = day

    @contextmanager
    def _working(self, call: str) -> Iterator[None]:
        """Make a call that every process makes, with the settings and the threads that suit it."""
        _, users, items = self._agent.policy.history.shape
        with standard_settings(), suited_to(users * items), self._shards.entered(call):
            yield

    def _day(self) -> Day | None:
        return self._pacer._day() if isinstance(self._pacer, Pacer) else self._pacer

    def __getstate__(self) -> dict[str, Any]:
        """A copy keeps what a saved file does."""
        return vars(self) | {"_outlook": None, "_pacer": self._day()}

    def _go_on(self, agent: Agent, timeline: Timeline | None) -> None:
        """Every change ends here, since the outlook no longer holds."""
        self._agent = agent
        self._timeline = timeline
        self._outlook = None

    def _look(self) -> Outlook:
        if self._outlook is None:
            with self._working("settle"):
                self._outlook = Outlook(self._agent.policy, self._timeline, self._builder())
            self._notes.update(self._outlook.policy.model, self._users, self._items, self._unit)
        return self._outlook

    @property
    def _policy(self) -> Algorithm:
        """The policy once it has learnt any events that are waiting. It is only to be read."""
        return self._look().policy

    @property
    def users(self) -> list[Id]:
        """The user ids, in order. In a group, those of this process."""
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
    @_collective
    def noise(self) -> float:
        """The deviation of a reward, as given or as estimated so far."""
        if self._policy.model.learns_noise:
            self._look().believe()
        return float(self._policy.model.noise_variance().sqrt()) * self._unit

    @property
    def likelihood(self) -> str:
        """The kind of the rewards, which is "real", or for bayes also "binary", "amount" or "purchase"."""
        return self._policy.model.likelihood_names()[0]

    @property
    def outliers(self) -> Rewards:
        """The rewards that bayes is leaving out."""
        [(users, items, rewards)] = self._policy.model.dropped_outliers()
        return Rewards(self._users.named(users), self._items.named(items), rewards * self._unit)

    @_collective
    def observe(
        self,
        user_ids: Ids,
        item_ids: Ids,
        rewards: ArrayLike,
        *,
        times: ArrayLike | None = None,
        event_ids: Ids | None = None,
    ) -> None:
        """Record rewards at any time: late, in part, or for pairs never offered. A repeated pair counts again.

        Args:
            user_ids, item_ids: the pairs [K]. One id may stand for all.
            rewards: [K], in reward units. Those that are masked are skipped.
            times: numbers or dates [K], or one for all. bayes learns all calls' rewards in that order, and so notices
                changes among them. Rewards with no time come after those before them.
            event_ids: [K]. One that was seen before replaces that event, so a redelivery changes nothing.

        Raises:
            InputError: if an id is unknown, a reward is not finite, or the lengths differ.

        Example:
            >>> provider = Provider(["ann"], ["window", "bar"], "bayes")
            >>> provider.observe("ann", ["bar", "bar", "window"], [0, 1, 1], times=[1, 2, 3])
            >>> provider.likelihood
            'binary'
        """
        if self._agent.policy.model.takes_purchases:
            raise InputError("This provider learns from purchases, and so takes no rewards. Use observe_purchases.")
        columns = {"user_ids": user_ids, "item_ids": item_ids, "rewards": rewards}
        self._take(self._checked(delivery(self._users, self._items, **columns, times=times, event_ids=event_ids)))

    @_collective
    def observe_purchases(
        self,
        user_ids: Ids,
        item_ids: Ids,
        prices: ArrayLike,
        bought: ArrayLike,
        times: ArrayLike | None = None,
        event_ids: Ids | None = None,
    ) -> None:
        """Record who bought what at which price, and who did not. Predictions and prices are then willingness to pay.

        bayes takes P(bought) = sigmoid((worth - price) / s), and learns s along with the worths.

        Args:
            user_ids, item_ids, times, event_ids: as for `observe`.
            prices: what was asked [K], or one price for all. `max_reward` is about the most that anybody would pay.
            bought: true or false [K].

        Raises:
            InputError: as `observe` does, or if the algorithm is not bayes, or the provider has had rewards.

        Example:
            >>> provider = Provider(["ann"], ["window"], "bayes", max_reward=100)
            >>> prices = np.arange(10, 70)
            >>> provider.observe_purchases("ann", "window", prices, prices < 40)
            >>> provider.predict("ann", "window").mean.round(-1).tolist()
            [40.0]
        """
        columns = {"user_ids": user_ids, "item_ids": item_ids, "prices": prices, "bought": bought}
        given = self._checked(delivery(self._users, self._items, **columns, times=times, event_ids=event_ids))
        self._turn_to_purchases()
        self._take(given)

    def _turn_to_purchases(self) -> None:
        if self._agent.policy.model.takes_purchases:
            return
        recipe = self._recipe.for_purchases()
        if self._policy.model.rewards_seen:
            raise InputError("This provider has had rewards, and cannot mix them with purchases. Make another.")
        agent = self._build(recipe, self._users, self._items, self._features)
        agent.policy.model.succeed(self._policy.model)
        self._recipe = recipe
        self._go_on(agent, None)

    @_collective
    def retract(self, event_ids: Ids) -> None:
        """Go on as if these events had never come. If one is delivered again, it is passed over.

        Args:
            event_ids: as they were given to `observe` or `observe_purchases`.

        Raises:
            InputError: if one is unknown, or was retracted before.

        Example:
            >>> provider = Provider(["ann"], ["bar"], "cucb")
            >>> provider.observe("ann", "bar", [0.5, 0.9], event_ids=["order 1", "order 2"])
            >>> provider.retract("order 2")
            >>> provider.predict("ann", "bar").mean.tolist()
            [0.5]
        """
        ids = checked_ids("event", event_ids)
        if self._timeline:
            self._timeline.log.retract(ids)
            self._after_logging(self._timeline)
        elif ids:
            raise unknown_event(ids[0])

    def _checked(self, given: Delivery) -> Delivery:
        events = scaled(given.events, self._agent.policy.model, self._unit)
        self._require_room(feedback=len(events.users))
        return given._replace(events=events)

    def _take(self, given: Delivery) -> None:
        """Events are kept one by one only from the first that has an id, or a time that matters."""
        policy = self._agent.policy
        times = given.times if policy.model.minds_order else None
        if shards().any(given.ids or (times is not None and len(times))) and not self._timeline:
            self._timeline = Timeline.begun(policy, len(given.events))
        if self._timeline:
            self._timeline.log.add(given.events, times, given.ids)
            self._after_logging(self._timeline)
        else:
            self._go_on(self._agent, None)
            policy.observe([given.events])
            self._notes.update(policy.model, self._users, self._items, self._unit)

    def _after_logging(self, timeline: Timeline) -> None:
        self._go_on(self._agent, timeline)
        self._agent.policy = timeline.without_withdrawn(self._agent.policy, self._builder())

    @_collective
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
        objective: str = "welfare",
        randomise: float = 0.0,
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
            objective: "welfare", or "revenue" for the greatest expected takings, which needs purchases.
            randomise: this share of the users get a seat by lot, so that `backtest` can judge other offers later.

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
        eligible = allowed(eligible, users, items)
        barred = [] if check_choice("repeats", repeats, (False, True)) else self._rated()
        barred += [] if excluded is None else [excluded_keys(excluded, users, items)]
        market = build_market(
            users,
            items,
            *counts,
            eligible,
            excluded=tuple(barred),
            minimums=minimums,
            fill=fill,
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
        require_feasible(market, self._device)
        if not (shards().any(users) and items):
            return Offers([], [], np.zeros(len(items)), np.zeros(len(items)))
        return self._named(self._decide(market, objective, randomise)[0])

    def _named(self, offer: Offer) -> Offers:
        users, items = offer.allocation
        return Offers(
            self._users.named(users),
            self._items.named(items),
            offer.prices * self._unit,
            offer.equilibrium_prices * self._unit,
            offer.gap,
            offer.supported,
            np.full(len(users), np.nan) if offer.propensities is None else offer.propensities,
        )

    def _rated(self) -> list[Pairs | np.ndarray]:
        """The pairs with feedback, of which the outliers are not in the history."""
        rated: list[Pairs | np.ndarray] = [self._policy.history.pairs]
        if len((outliers := self._policy.model.dropped_outliers()[0]).rewards):
            rated.append(np.unique(outliers.users * len(self._items) + outliers.items))
        return rated

    @_collective
    def _decide(self, market: Market, objective: str, randomise: float) -> tuple[Offer, Belief]:
        pricing = None
        if check_choice("objective", objective, OBJECTIVES) == "revenue":
            self._require_purchases()
            pricing = RevenuePricing(floor=self._recipe.pricing.floor)
        lot = None
        if check_number("randomise", randomise, 0, 1):
            # A command starts from round 0 each time, and must still draw anew as its log grows.
            model = self._policy.model
            draws = stream(self._recipe.seed, 0, f"lot after {model.rewards_seen}", model.round)
            lot = draw_lot(market, randomise, draws, self._device)
            market = lot.rest_of(market)
            require_feasible(market, self._device)
        outlook = self._look()
        self._require_room(demand=market.own_size[1])
        shards().agree()

        # Rules may fail after the policy has learnt, so a copy plays such a round.
        agent = self._agent.with_policy(spare_copy(outlook.policy) if market.has_rules else outlook.policy)
        self._outlook = None
        [offer], _, belief = agent.offer([market], belief=outlook.belief, pricing=pricing)
        self._go_on(agent, outlook.timeline)
        return lot.joined(offer) if lot else offer, belief

    def _require_purchases(self) -> None:
        if not self._agent.policy.model.takes_purchases:
            raise InputError(
                "Prices for revenue need purchases, since rewards do not say who would buy at what price. "
                "Give a log of prices and who bought, or before there is any, give a Provider likelihood='purchase'."
            )

    @_collective
    def pacer(
        self, capacities: Counts, expected: float, opens: Moment | None = None, closes: Moment | None = None
    ) -> Pacer:
        """Share these seats among requests that come one at a time, from what is known now. It counts as a round.

        Args:
            capacities: as for `offer`.
            expected: about how many requests will come.
            opens, closes: numbers or dates, as `times` are. With `closes` the pacer has a clock, and so soon sees
                whether the day is quiet or busy. `opens` is now by default.

        Returns:
            A `Pacer`, which nothing that is later done to the provider affects. It becomes the `latest_pacer`.

        Raises:
            InputError: if an argument is malformed, or the algorithm goes by lot.

        Example:
            >>> provider = Provider(["ann", "bo"], ["window", "bar"], "bayes", max_reward=5)
            >>> provider.observe(["ann", "ann", "bo", "bo"] * 5, ["window", "bar"] * 10, [5, 1, 2, 4] * 5)
            >>> provider.pacer({"window": 10, "bar": 10}, expected=15).serve("bo").item
            'bar'
        """
        seats = whole_numbers("capacities", self._items.counts("capacities", capacities), len(self._items))
        self._pacer = pacer = self._paced(Day.begun(self._items, seats, expected, opens, closes))
        self._end_round()
        return pacer

    def _end_round(self) -> None:
        """Count a round whose scores are still in use. They read the outlook's tensors, so go on with a copy."""
        outlook = self._look()
        agent = self._agent.with_policy(spare_copy(outlook.policy))
        agent.policy.model.end_round()
        self._go_on(agent, outlook.timeline)

    @property
    @_collective
    def latest_pacer(self) -> Pacer | None:
        """The pacer that was made last, which `save` keeps.

        After `load` it has the same seats left and has learnt the same of its day. It serves on what is known now.
        """
        if isinstance(self._pacer, Day):
            self._pacer = self._paced(self._pacer.among(self._items))
            self._outlook = None
        return self._pacer

    def _paced(self, day: Day) -> Pacer:
        outlook = self._look()
        belief = outlook.believe()
        left = day.left if len(day.left) else np.zeros(1, np.int64)
        pacing = self._agent.with_policy(outlook.policy).pacing(left, day.traffic, belief)
        return Pacer(self._users, self._items, day.capacities, pacing, self._unit)

    @_collective
    def predict(self, user_ids: Ids, item_ids: Ids) -> Prediction:
        """What the next offer will assume about these pairs. Asking changes nothing.

        The first call after new feedback costs a learning step, which later calls and the next offer are spared.

        Args:
            user_ids, item_ids: the pairs [K]. One user may stand against many items, or one item against many users.

        Returns:
            Their means and deviations. The deviations are NaN if the policy has none, and only the Bayesian policies'
            are calibrated.

        Example:
            >>> provider = Provider(["ann"], ["window", "bar"], "bayes", max_reward=5)
            >>> provider.observe(["ann"] * 40, ["window", "bar"] * 20, [5, 2] * 20)
            >>> provider.predict("ann", provider.items).mean.round().tolist()
            [5.0, 2.0]
        """
        pairs = Allocation(*places_of_pairs(user_ids, item_ids, self._users, self._items))
        outlook = self._look()
        return self._prediction(outlook.believe(), pairs, outlook.reward_range)

    @_collective
    def _prediction(self, belief: Belief, pairs: Allocation, ends: tuple[float, float]) -> Prediction:
        mean = worth(Batch.of(belief.mean)[0], pairs).astype(np.float64).clip(*ends)
        deviation = worth(Batch.of(belief.deviation)[0], pairs) if belief.has_deviation else np.full_like(mean, np.nan)
        return Prediction(mean * self._unit, deviation.astype(np.float64) * self._policy.model.widening * self._unit)

    @_collective
    def add_users(self, ids: Ids, features: FeatureTable | None = None) -> None:
        """Add users after the present ones, and keep what was learnt. The next offer refits, so add in batches.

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
        users.require_unshared()
        self._grow(users, self._items, self._features.with_users(self._agent.policy.model, users, features, first))

    @_collective
    def add_items(self, ids: Ids, features: FeatureTable | None = None) -> None:
        """Add items after the present ones, as `add_users` does.

        Args:
            ids: none of which is present yet.
            features: theirs, like the first `item_features`. The `cx_` algorithms need them.

        Example:
            >>> provider = Provider(["ann"], ["bar"], "cx_ilap", item_features={"bar": [1, 0]})
            >>> provider.add_items(["patio"], {"patio": [0, 1]})
            >>> provider.items
            ['bar', 'patio']
        """
        items, first = self._items.extended(ids), len(self._items)
        if shards().any(len(items) > first):
            self._grow(self._users, items, self._features.with_items(self._agent.policy.model, items, features, first))

    @_collective
    def remove_users(self, ids: Ids) -> None:
        """Remove these users, their features and their feedback, from later saved files too.

        The next offer learns afresh from the others' feedback.

        Args:
            ids: all of which are present.

        Example:
            >>> provider = Provider(["ann", "bo"], ["bar"])
            >>> provider.remove_users(["ann"])
            >>> provider.users
            ['bo']
        """
        self._shrink(*self._users.without(ids), *self._items.without([]))

    @_collective
    def remove_items(self, ids: Ids) -> None:
        """As `remove_users`. The other items keep their order.

        Args:
            ids: all of which are present.

        Example:
            >>> provider = Provider(["ann"], ["window", "bar"])
            >>> provider.remove_items("window")
            >>> provider.items
            ['bar']
        """
        self._shrink(*self._users.without([]), *self._items.without(ids))

    @_collective
    def save(self, path: Place) -> None:
        """Write everything to one file, with checksums. Every later release opens it; see `load` for an example.

        Args:
            path: a file, which is replaced atomically, also behind a link; or an open binary one. A group writes a
                folder that all its processes see, and that too is replaced in one step or not at all.

        Raises:
            InputError: if it cannot be written. What was there is then intact.
        """
        ids = self._users, self._items
        Saved(self._recipe, self._unit, *ids, self._features, self._agent, self._timeline, self._day()).write(path)

    @classmethod
    @standard_settings()
    def load(
        cls,
        path: Place,
        device: str | torch.device = "auto",
        *,
        algorithm: AlgorithmClass | None = None,
        parts: Iterable[type] = (),
        group: "torch.distributed.ProcessGroup | None" = None,
    ) -> Self:
        """Read a saved provider, running no code from the file.

        Args:
            path: what `save` wrote, in this release or an earlier one.
            device: where it goes, which need not be where it was.
            algorithm: its class, if the policy is your own.
            parts: the classes of any `model`, `explorer` or `pricing` of your own that it was given.
            group: of any size, however many processes saved. `users` then says which of them each holds.

        Returns:
            A provider that goes on where the saved one stood. On the same device, it makes exactly the same offers.

        Raises:
            InputError: if the file is absent, damaged, or of a later release.

        Example:
            >>> Provider(["ann"], ["bar"]).save("provider.ilap")
            >>> Provider.load("provider.ilap").users
            ['ann']
        """
        new = cls.__new__(cls)
        new._shards = shards_of(group, device)
        with new._shards.entered("load"):
            new._device = resolve_device(device)
            saved = Saved.read(path, new._device, algorithm, parts)
        new._recipe, new._unit, new._users, new._items, new._features, new._agent, new._timeline, day = saved
        new._begin(day)
        return new

    def _build(self, recipe: Recipe, users: Vocabulary, items: Vocabulary, features: Features) -> Agent:
        return recipe.build(users, items, features, self._unit, self._device)

    def _builder(self, *parts: Any) -> Build:
        """Makes policies that have seen nothing, from the arguments of `_build`, by default the present ones."""
        return lambda: self._build(*parts or (self._recipe, self._users, self._items, self._features)).policy

    def _grow(self, users: Vocabulary, items: Vocabulary, features: Features) -> None:
        agent = self._build(self._recipe, users, items, features)
        agent.policy.inherit(self._agent.policy)
        if self._timeline:
            self._timeline.grow(self._builder(), self._builder(self._recipe, users, items, features))
        self._users, self._items, self._features = users, items, features
        self._go_on(agent, self._timeline)

    def _shrink(self, users: Vocabulary, of_users: np.ndarray, items: Vocabulary, of_items: np.ndarray) -> None:
        """To these ids, among which the present ones have these places, or -1."""
        if not shards().any((users, items) != (self._users, self._items)):
            return
        kept = of_users >= 0, of_items >= 0
        parts = self._recipe.only(*kept), users, items, self._features.only(*kept)
        agent = self._build(*parts)
        agent.policy.model.take_feedback(self._agent.policy.model, of_users, of_items)
        if self._timeline:
            self._timeline.shrink(self._builder(), self._builder(*parts), of_users, of_items)
        self._recipe, self._users, self._items, self._features = parts
        self._go_on(agent, self._timeline)

    def _require_room(self, feedback: int = 0, demand: int = 0) -> None:
        policy = self._agent.policy
        _, users, items = policy.history.shape
        waiting = self._timeline.log.unlearnt if self._timeline else 0
        pairs = min(len(policy.history.keys) + waiting + feedback, users * items)
        require_room(Footprint(users, items, policy.model.rank, pairs, demand), self._device)
