"""This module holds the part of a provider that learns and decides.

It goes by the places of users and items, not by their ids.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ilap_torch.core.devices import standard_settings
from ilap_torch.core.errors import InputError, check_choice, check_number
from ilap_torch.core.seeding import stream
from ilap_torch.core.threads import suited_to
from ilap_torch.market import Allocation, Lot, Market, PricedAllocation, draw_lot, require_feasible, worth
from ilap_torch.matrices import Batch, Pairs
from ilap_torch.policies import Agent, Algorithm, Belief, Footprint, Model, Pacing, Pricing, RevenuePricing
from ilap_torch.provider._blueprint import Blueprint, require_room
from ilap_torch.provider._events import unknown_event
from ilap_torch.provider._intake import Delivery, scaled
from ilap_torch.provider._outlook import Notes, Outlook, spare_copy
from ilap_torch.provider._pacer import Day
from ilap_torch.provider._timeline import Timeline
from ilap_torch.provider._types import Prediction
from ilap_torch.provider._vocabulary import Id, Vocabulary

_OBJECTIVES = "welfare", "revenue"


class Bandit:
    """A bandit holds an `agent` made from its `blueprint`, and a `timeline` once events have ids or times.

    Events in the timeline wait there until somebody looks at what has been learnt.
    """

    def __init__(self, blueprint: Blueprint, agent: Agent, timeline: Timeline | None = None) -> None:
        self.blueprint = blueprint
        self.agent = agent
        self.timeline = timeline
        self._outlook: Outlook | None = None
        self._notes = Notes(agent.policy.model)

    def __getstate__(self) -> dict[str, Any]:
        """A copy keeps what a saved file does."""
        return vars(self) | {"_outlook": None}

    @contextmanager
    def working(self, call: str) -> Iterator[None]:
        """Make a call that every process makes, with the settings and the threads that suit it."""
        _, users, items = self.agent.policy.history.shape
        with standard_settings(), suited_to(users * items), self.blueprint.shards.entered(call):
            yield

    @property
    def model(self) -> Model:
        """Return the model as it stands, for questions about its kind. It may lack the events that are waiting."""
        return self.agent.policy.model

    @property
    def policy(self) -> Algorithm:
        """Return the policy once it has learnt any events that are waiting. It is only to be read."""
        return self.look().policy

    def look(self) -> Outlook:
        """Return what the next offer will start from."""
        if self._outlook is None:
            with self.working("settle"):
                self._outlook = Outlook(self.agent.policy, self.timeline, self.blueprint.policy)
            self._notes.update(self._outlook.policy.model, self.blueprint)
        return self._outlook

    def drop_outlook(self) -> None:
        """Leave the outlook to whoever is reading its tensors, and make another at the next look."""
        self._outlook = None

    def _go_on(self, agent: Agent, timeline: Timeline | None) -> None:
        """Every change ends here, since the outlook no longer holds."""
        self.agent = agent
        self.timeline = timeline
        self._outlook = None

    def checked(self, given: Delivery) -> Delivery:
        """Return these events on the policy's scale, or raise `InputError` if they cannot be taken."""
        events = scaled(given.events, self.model, self.blueprint.unit)
        self._require_room(feedback=len(events.users))
        return given._replace(events=events)

    def take(self, given: Delivery) -> None:
        """Take checked events. They are kept one by one only from the first that has an id, or a time that matters."""
        policy = self.agent.policy
        times = given.times if policy.model.minds_order else None
        has_times = times is not None and len(times) > 0
        needs_timeline = self.blueprint.shards.any(given.ids or has_times)
        if needs_timeline and not self.timeline:
            self.timeline = Timeline.begun(policy, len(given.events))
        if self.timeline:
            self.timeline.log.add(given.events, times, given.ids)
            self._after_logging(self.timeline)
        else:
            self._go_on(self.agent, None)
            policy.observe([given.events])
            self._notes.update(policy.model, self.blueprint)

    def retract(self, event_ids: Sequence[Id]) -> None:
        if self.timeline:
            self.timeline.log.retract(event_ids)
            self._after_logging(self.timeline)
        elif event_ids:
            raise unknown_event(event_ids[0])

    def _after_logging(self, timeline: Timeline) -> None:
        self._go_on(self.agent, timeline)
        self.agent.policy = timeline.without_withdrawn(self.agent.policy, self.blueprint.policy)

    def turn_to_purchases(self) -> None:
        """Learn from purchases from now on. That is possible only before the first reward."""
        if self.model.takes_purchases:
            return
        blueprint = replace(self.blueprint, recipe=self.blueprint.recipe.for_purchases())
        if self.policy.model.rewards_seen:
            raise InputError("This provider has had rewards, and cannot mix them with purchases. Make another.")
        agent = blueprint.agent()
        agent.policy.model.succeed(self.policy.model)
        self.blueprint = blueprint
        self._go_on(agent, None)

    def rated(self) -> list[Pairs | np.ndarray]:
        """Return the pairs with feedback: those in the history, and the flat keys of any outliers."""
        rated: list[Pairs | np.ndarray] = [self.policy.history.pairs]
        [outliers] = self.policy.model.dropped_outliers()
        if len(outliers.rewards):
            rated.append(np.unique(outliers.users * len(self.blueprint.items) + outliers.items))
        return rated

    def decide(
        self, market: Market, objective: str = "welfare", randomise: float = 0.0
    ) -> tuple[PricedAllocation, Belief]:
        """Play one round. Return its offer, on the policy's scale, and the belief behind it."""
        pricing = self._pricing_for(objective)
        lot = None
        if check_number("randomise", randomise, 0, 1):
            lot = self._draw_lot(market, randomise)
            market = lot.rest_of(market)
            require_feasible(market, self.blueprint.device)
        outlook = self.look()
        self._require_room(demand=market.own_size[1])
        self.blueprint.shards.agree()

        policy = outlook.policy
        if market.has_rules:
            # Rules may fail after the policy has learnt, so a copy plays such a round.
            policy = spare_copy(policy)
        agent = self.agent.with_policy(policy)
        self._outlook = None
        [offer], _, belief = agent.offer([market], belief=outlook.unread_belief(), pricing=pricing)
        self._go_on(agent, outlook.timeline)
        if lot:
            offer = lot.joined(offer)
        return offer, belief

    def _pricing_for(self, objective: str) -> Pricing | None:
        """Return the rule that this objective needs, or None for the policy's own."""
        if check_choice("objective", objective, _OBJECTIVES) == "welfare":
            return None
        if not self.model.takes_purchases:
            raise InputError(
                "Prices for revenue need purchases, since rewards do not say who would buy at what price. "
                "Give a log of prices and who bought, or before there is any, give a Provider likelihood='purchase'."
            )
        return RevenuePricing(floor=self.blueprint.recipe.pricing.floor)

    def _draw_lot(self, market: Market, share: float) -> Lot:
        model = self.policy.model
        # A command starts from round 0 each time, and must still draw anew as its log grows.
        draws = stream(self.blueprint.recipe.seed, 0, f"lot after {model.rewards_seen}", model.round)
        return draw_lot(market, share, draws, self.blueprint.device)

    def pacing(self, day: Day) -> Pacing:
        """Return the scores and the prices with which to serve the rest of this day."""
        outlook = self.look()
        outlook.believe()
        belief = outlook.unread_belief()
        assert belief is not None
        seats = day.left
        if not len(seats):
            # With no items, the policy still has one idle place.
            seats = np.zeros(1, np.int64)
        return self.agent.with_policy(outlook.policy).pacing(seats, day.traffic, belief)

    def end_round(self) -> None:
        """Count a round whose scores are still in use. They read the outlook's tensors, so go on with a copy."""
        outlook = self.look()
        agent = self.agent.with_policy(spare_copy(outlook.policy))
        agent.policy.model.end_round()
        self._go_on(agent, outlook.timeline)

    def prediction(self, belief: Belief, pairs: Allocation, reward_range: tuple[float, float]) -> Prediction:
        """Return what a belief says of these pairs, in reward units."""
        unit = self.blueprint.unit
        means = worth(Batch.of(belief.mean)[0], pairs).astype(np.float64)
        deviations = np.full_like(means, np.nan)
        if belief.has_deviation:
            deviations = worth(Batch.of(belief.deviation)[0], pairs).astype(np.float64)
        return Prediction(means.clip(*reward_range) * unit, deviations * self.policy.model.widening * unit)

    def grow(self, **changes: Any) -> None:
        """Go on with more `users` or `items`, or other `features`, and keep what was learnt."""
        blueprint = replace(self.blueprint, **changes)
        agent = blueprint.agent()
        agent.policy.inherit(self.agent.policy)
        if self.timeline:
            self.timeline.grow(self.blueprint.policy, blueprint.policy)
        self.blueprint = blueprint
        self._go_on(agent, self.timeline)

    def shrink(self, users: Vocabulary, user_places: np.ndarray, items: Vocabulary, item_places: np.ndarray) -> None:
        """Go on with only these ids. The present ones have these places among them, or -1."""
        is_smaller = (users, items) != (self.blueprint.users, self.blueprint.items)
        if not self.blueprint.shards.any(is_smaller):
            return
        blueprint = self.blueprint.only(users, user_places >= 0, items, item_places >= 0)
        agent = blueprint.agent()
        agent.policy.model.take_feedback(self.model, user_places, item_places)
        if self.timeline:
            self.timeline.shrink(self.blueprint.policy, blueprint.policy, user_places, item_places)
        self.blueprint = blueprint
        self._go_on(agent, self.timeline)

    def _require_room(self, feedback: int = 0, demand: int = 0) -> None:
        """Raise `InputError` unless there is memory for so much more feedback, and a round of this demand."""
        history = self.agent.policy.history
        _, users, items = history.shape
        waiting = self.timeline.log.unlearnt if self.timeline else 0
        pairs = min(len(history.keys) + waiting + feedback, users * items)
        size = Footprint(users, items, self.model.rank, pairs, demand)
        require_room(size, self.blueprint.device, self.blueprint.shards)
