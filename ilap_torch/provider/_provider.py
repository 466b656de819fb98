"""`Provider` is the front of a `Bandit`: it takes the caller's ids and reward scale, and answers in them."""

from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from numbers import Integral
from typing import Any, Self, TypeVar, cast

import numpy as np
import torch
from numpy.typing import ArrayLike

from ilap_torch.core.devices import resolve_device, standard_settings
from ilap_torch.core.errors import InputError, check_choice, check_number, check_rank
from ilap_torch.core.processes import Processes, shards_of
from ilap_torch.market import Limit, build_market, given_pairs, paired, require_feasible, whole_numbers
from ilap_torch.matrices import Pairs
from ilap_torch.policies import AlgorithmClass, Footprint, Pricing
from ilap_torch.provider._bandit import Bandit
from ilap_torch.provider._blueprint import Blueprint, require_room
from ilap_torch.provider._eligibility import allowed
from ilap_torch.provider._features import Features
from ilap_torch.provider._intake import delivery
from ilap_torch.provider._pacer import Day, Pacer
from ilap_torch.provider._recipe import Recipe
from ilap_torch.provider._saving import Place, Saved
from ilap_torch.provider._types import ById, Counts, Eligible, FeatureTable, Ids, Moment, Offers, Prediction, Rewards
from ilap_torch.provider._vocabulary import Id, Vocabulary, checked_ids


class _AtMost(int):
    """This is a default rank, which gives way in a market too small for it."""


_DEFAULT_RANK = _AtMost(20)
Method = TypeVar("Method", bound=Callable[..., Any])


def _collective(method: Method) -> Method:
    """Mark a call that every process of the provider's group makes."""

    @wraps(method)
    def entered(provider: "Provider", *arguments: Any, **keywords: Any) -> Any:
        with provider._bandit.working(method.__name__):
            return method(provider, *arguments, **keywords)

    return cast(Method, entered)


class Provider:
    """A provider learns what users like, and decides who is offered which item at what price.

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
        group: Processes = None,
        **options: Any,
    ) -> None:
        shards = shards_of(group, device)
        with shards.entered("Provider"):
            device = resolve_device(device)
            unit = check_number("max_reward", max_reward, 0, exclusive=True)
            recipe = Recipe.checked(algorithm, rank, noise, seed, pricing, solver, options, unit)
            require_room(_least_size(users, items, recipe.rank), device, shards)
            known_users = Vocabulary("user", users, shards)
            known_items = Vocabulary("item", items)
            known_users.require_unshared()
            population = shards.sum(len(known_users))
            if population and known_items and rank is not _DEFAULT_RANK:
                check_rank("rank", rank, population, len(known_items))
            features = Features.checked(recipe.parts.model, known_users, user_features, known_items, item_features)
            blueprint = Blueprint(recipe, known_users, known_items, features, unit, device)
            agent = blueprint.agent()
            recipe.parts.refuse_idle_options(agent.policy.problem)
        self._bandit = Bandit(blueprint, agent)
        # After loading, the pacer's day stands for it until it is wanted.
        self._pacer: Pacer | Day | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy keeps what a saved file does."""
        return vars(self) | {"_pacer": self._day()}

    def _day(self) -> Day | None:
        if isinstance(self._pacer, Pacer):
            return self._pacer._day()
        return self._pacer

    @property
    def _users(self) -> Vocabulary:
        return self._bandit.blueprint.users

    @property
    def _items(self) -> Vocabulary:
        return self._bandit.blueprint.items

    @property
    def users(self) -> list[Id]:
        """Return the user ids, in order. In a group, those of this process."""
        return list(self._users.ids)

    @property
    def items(self) -> list[Id]:
        """Return the item ids, in the order of an offer's prices."""
        return list(self._items.ids)

    @property
    def max_reward(self) -> float:
        """Return the top of the reward scale."""
        return self._bandit.blueprint.unit

    @property
    @_collective
    def noise(self) -> float:
        """Return the deviation of a reward, as given or as estimated so far."""
        outlook = self._bandit.look()
        if outlook.policy.model.learns_noise:
            outlook.believe()
        variance = outlook.policy.model.noise_variance()
        return float(variance.sqrt()) * self.max_reward

    @property
    def likelihood(self) -> str:
        """Return the kind of the rewards, which is "real", or for bayes also "binary", "amount" or "purchase"."""
        return self._bandit.policy.model.likelihood_names()[0]

    @property
    def outliers(self) -> Rewards:
        """Return the rewards that bayes is leaving out."""
        [(users, items, rewards)] = self._bandit.policy.model.dropped_outliers()
        return Rewards(self._users.named(users), self._items.named(items), rewards * self.max_reward)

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
        if self._bandit.model.takes_purchases:
            raise InputError("This provider learns from purchases, and so takes no rewards. Use observe_purchases.")
        columns = {"user_ids": user_ids, "item_ids": item_ids, "rewards": rewards}
        given = delivery(self._users, self._items, **columns, times=times, event_ids=event_ids)
        given = self._bandit.checked(given)
        self._bandit.take(given)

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
        given = delivery(self._users, self._items, **columns, times=times, event_ids=event_ids)
        given = self._bandit.checked(given)
        self._bandit.turn_to_purchases()
        self._bandit.take(given)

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
        self._bandit.retract(checked_ids("event", event_ids))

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
        blueprint = self._bandit.blueprint
        users = blueprint.users
        items = blueprint.items
        capacities = items.counts("capacities", capacities)
        demands = users.counts("demands", demands)
        if minimums is not None:
            minimums = items.counts("minimums", minimums)
        eligible = allowed(eligible, users, items)
        barred: list[Pairs | np.ndarray] = []
        if not check_choice("repeats", repeats, (False, True)):
            barred += self._bandit.rated()
        if excluded is not None:
            pairs = given_pairs("excluded", excluded, users, items)
            barred.append(pairs.users * len(items) + pairs.items)
        market = build_market(
            users,
            items,
            capacities,
            demands,
            eligible,
            excluded=tuple(barred),
            minimums=minimums,
            fill=fill,
            limits=limits,
            pinned=pinned,
            weights=weights,
            previous=previous,
            change_cost=check_number("change_cost", change_cost, 0) / blueprint.unit,
            fair=fair,
            closable=closable,
            sizes=sizes,
            together=together,
            time_limit=time_limit,
        )
        require_feasible(market, blueprint.device)
        if not (blueprint.shards.any(users) and items):
            return Offers([], [], np.zeros(len(items)), np.zeros(len(items)))
        offer, _ = self._bandit.decide(market, objective, randomise)
        return blueprint.named(offer)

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
        pacer = self._paced(Day.begun(self._items, seats, expected, opens, closes))
        self._pacer = pacer
        self._bandit.end_round()
        return pacer

    @property
    @_collective
    def latest_pacer(self) -> Pacer | None:
        """Return the pacer that was made last, which `save` keeps.

        After `load` it has the same seats left and has learnt the same of its day. It serves on what is known now.
        """
        if isinstance(self._pacer, Day):
            self._pacer = self._paced(self._pacer.among(self._items))
            self._bandit.drop_outlook()
        return self._pacer

    def _paced(self, day: Day) -> Pacer:
        pacing = self._bandit.pacing(day)
        return Pacer(self._users, self._items, day.capacities, pacing, self.max_reward)

    @_collective
    def predict(self, user_ids: Ids, item_ids: Ids) -> Prediction:
        """Return what the next offer will assume about these pairs. Asking changes nothing.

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
        pairs = paired("The call", user_ids, item_ids, self._users, self._items)
        outlook = self._bandit.look()
        belief = outlook.believe()
        return self._bandit.prediction(belief, pairs, outlook.reward_range)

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
        blueprint = self._bandit.blueprint
        users = blueprint.users.extended(ids)
        users.require_unshared()
        described = blueprint.features.with_users(self._bandit.model, users, features, len(blueprint.users))
        self._bandit.grow(users=users, features=described)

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
        blueprint = self._bandit.blueprint
        items = blueprint.items.extended(ids)
        if blueprint.shards.any(len(items) > len(blueprint.items)):
            described = blueprint.features.with_items(self._bandit.model, items, features, len(blueprint.items))
            self._bandit.grow(items=items, features=described)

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
        self._bandit.shrink(*self._users.without(ids), *self._items.without([]))

    @_collective
    def remove_items(self, ids: Ids) -> None:
        """Remove these items, as `remove_users` removes users. The other items keep their order.

        Args:
            ids: all of which are present.

        Example:
            >>> provider = Provider(["ann"], ["window", "bar"])
            >>> provider.remove_items("window")
            >>> provider.items
            ['bar']
        """
        self._bandit.shrink(*self._users.without([]), *self._items.without(ids))

    @_collective
    def save(self, path: Place) -> None:
        """Write everything to one file, with checksums. Every later release opens it; see `load` for an example.

        Args:
            path: a file, which is replaced atomically, also behind a link; or an open binary one. A group writes a
                folder that all its processes see, and that too is replaced in one step or not at all.

        Raises:
            InputError: if it cannot be written. What was there is then intact.
        """
        bandit = self._bandit
        Saved(bandit.blueprint, bandit.agent, bandit.timeline, self._day()).write(path)

    @classmethod
    @standard_settings()
    def load(
        cls,
        path: Place,
        device: str | torch.device = "auto",
        *,
        algorithm: AlgorithmClass | None = None,
        parts: Iterable[type] = (),
        group: Processes = None,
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
        shards = shards_of(group, device)
        with shards.entered("load"):
            saved = Saved.read(path, resolve_device(device), shards, algorithm, parts)
        provider = cls.__new__(cls)
        provider._bandit = Bandit(saved.blueprint, saved.agent, saved.timeline)
        provider._pacer = saved.day
        return provider


def _least_size(users: int | Ids, items: int | Ids, rank: int) -> Footprint:
    """Return a lower bound on a provider's size. A count may be huge, so it is sized up before its ids are made."""
    sizes = [1, 1]
    for side, given in enumerate((users, items)):
        if isinstance(given, Integral):
            sizes[side] = max(int(given), 1)
    return Footprint(sizes[0], sizes[1], min(rank, *sizes))
