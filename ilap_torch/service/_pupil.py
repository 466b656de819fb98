"""This module holds a `Provider` that is kept in step with the database. It knows users only by their keys."""

import json
from typing import Any

import numpy as np

from ilap_torch.policies import GibbsModel
from ilap_torch.provider import WILDEST, Provider, Scores, next_scores, redescribe
from ilap_torch.service._changes import Changes
from ilap_torch.service._features import Probe, common_columns, probes_for
from ilap_torch.service._published import Newcomers

# The made-up users have keys below 0. This one has no features, and the probes come after it.
_STRANGER = -1
# Under revenue, a reward is learnt as the answers that it implies to so many prices across the scale.
_QUESTIONS = 4
# Multiples of this fall evenly between 0 and 1, so that no two events are asked the same prices.
_GOLDEN = 0.618033988749895


def top_of_scale(rows: np.ndarray) -> float:
    """Return the top of the scale that these rows of an item and a reward show, as `ilap offer` would take it."""
    model = GibbsModel()
    places, rewards = rows.T
    if not rewards.any():
        return 1.0
    usual = rewards[model.are_usual(rewards, places.astype(np.int64))]
    return model.top_of_scale(usual) or 1.0


class Pupil:
    """It learns rewards with this `top` of their scale, or else purchases."""

    def __init__(self, for_revenue: bool, top: float) -> None:
        self.top = top
        self._for_revenue = for_revenue
        likelihood = "purchase" if for_revenue else "auto"
        self._provider = Provider([_STRANGER], [], max_reward=top, likelihood=likelihood)
        self._user_features: dict[int, dict[str, Any]] = {}
        self._item_features: dict[int, dict[str, Any]] = {}
        self._probes: list[Probe] = []
        self._made_up = [_STRANGER]
        self._latest_event = 0
        self._scores: Scores | None = None

    @property
    def users(self) -> list[int]:
        return list(self._user_features)

    @property
    def item_count(self) -> int:
        return len(self._item_features)

    def learn(self, changes: Changes) -> bool:
        """Take these changes, and say whether any bore on the scores."""
        deleted = [key for key in changes.deleted if key in self._user_features]
        # A later event was withdrawn before it was ever read.
        withdrawn = [key for key in changes.withdrawn if key <= self._latest_event]
        has_moved = self._take_ids(changes, deleted)
        if withdrawn:
            self._provider.retract(self._ids_of(np.array(withdrawn)))
        self._take_events(changes.events)
        self._take_purchases(changes.purchases)
        has_feedback = bool(withdrawn or len(changes.events) or len(changes.purchases))
        if not (self.item_count and (has_moved or has_feedback)):
            return False
        objective = "revenue" if self._for_revenue else "welfare"
        self._scores = next_scores(self._provider, objective)
        return True

    def scores(self, keys: list[int]) -> np.ndarray:
        """Return these users' scores [n, M, W]."""
        assert self._scores
        return self._scores.of(keys).astype("<f4")

    def prior(self) -> Newcomers:
        assert self._scores
        scores = self.scores(self._made_up[: 1 + len(self._probes)])
        effects = (scores[1:, :, 0] - scores[0, :, 0]).T
        return Newcomers(scores[0], np.array(json.dumps(self._probes)), effects, self._scores.tried, np.array(self.top))

    def _take_ids(self, changes: Changes, deleted: list[int]) -> bool:
        """Remove, add and describe users and items, and say whether there were any."""
        provider = self._provider
        new_users = [key for key in changes.user_features if key not in self._user_features]
        new_items = list(range(self.item_count, max(changes.item_features, default=-1) + 1))
        features_differ = (
            any(self._user_features[key] for key in deleted)
            or any(row != self._user_features.get(key, {}) for key, row in changes.user_features.items())
            or any(row != self._item_features.get(place, {}) for place, row in changes.item_features.items())
        )
        for key in deleted:
            del self._user_features[key]
        self._user_features |= changes.user_features
        self._item_features |= changes.item_features

        provider.remove_users(deleted)
        provider.add_items(new_items)
        if new_users:
            provider.add_users(new_users)
        if features_differ:
            self._describe()
        return bool(deleted or new_users or new_items or features_differ)

    def _describe(self) -> None:
        self._probes = probes_for(self._user_features.values())
        more = list(range(self._made_up[-1] - 1, _STRANGER - len(self._probes) - 1, -1))
        if more:
            self._provider.add_users(more)
            self._made_up += more
        probes = zip(self._made_up[1:], self._probes, strict=False)
        of_users = self._user_features | {key: {probe.name: probe.value} for key, probe in probes}
        redescribe(self._provider, common_columns(of_users), common_columns(self._item_features))

    def _take_events(self, rows: np.ndarray) -> None:
        if not len(rows):
            return
        keys, users, items = rows[:, :3].astype(np.int64).T
        rewards, times = rows[:, 3:].T
        self._latest_event = int(keys.max())
        if not self._for_revenue:
            # Such rewards are left out as outliers, where wilder ones would be an error.
            rewards = rewards.clip(-WILDEST * self.top, WILDEST * self.top)
            self._provider.observe(users, items, rewards, times=times, event_ids=keys)
            return
        prices = (keys[:, None] * _GOLDEN % 1 + np.arange(_QUESTIONS)).ravel() * self.top / _QUESTIONS
        users = users.repeat(_QUESTIONS)
        items = items.repeat(_QUESTIONS)
        rewards = rewards.repeat(_QUESTIONS)
        times = times.repeat(_QUESTIONS)
        self._provider.observe_purchases(users, items, prices, rewards >= prices, times, self._ids_of(keys))

    def _take_purchases(self, rows: np.ndarray) -> None:
        if not len(rows):
            return
        users, items = rows[:, :2].astype(np.int64).T
        prices, bought, times = rows[:, 2:].T
        self._provider.observe_purchases(users, items, np.minimum(prices, WILDEST * self.top), bought, times)

    def _ids_of(self, keys: np.ndarray) -> np.ndarray:
        """Return the provider's ids for the events with these keys."""
        if not self._for_revenue:
            return keys
        return (_QUESTIONS * keys[:, None] + np.arange(_QUESTIONS)).ravel()
