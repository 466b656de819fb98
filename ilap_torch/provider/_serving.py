"""What a service needs of a provider: scores that it can publish, and features that may change."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ilap_torch.core.devices import standard_settings, to_device, to_host
from ilap_torch.matrices import Batch, LazyMatrix, Rows
from ilap_torch.policies import RevenuePricing
from ilap_torch.provider._features import Features
from ilap_torch.provider._provider import Provider
from ilap_torch.provider._types import Ids
from ilap_torch.provider._vocabulary import Vocabulary


class Scores:
    """These are the numbers on which one round would allocate, and whether each item [M] has been `tried`."""

    def __init__(self, users: Vocabulary, matrices: Sequence[LazyMatrix], tried: np.ndarray, unit: float) -> None:
        self.tried = tried
        self._users = users
        self._matrices = matrices
        self._unit = unit

    @standard_settings()
    def of(self, user_ids: Ids) -> np.ndarray:
        """Return these users' scores [n, M, W], in reward units."""
        places = to_device(self._users.places(user_ids), self._matrices[0])
        return self._unit * np.stack([to_host(Rows(each, places).dense()) for each in self._matrices], axis=2)


@standard_settings()
def next_scores(provider: Provider, objective: str) -> Scores:
    """Return the scores of the next round, which then counts as played.

    Args:
        provider: has at least one user and one item.
        objective: for "welfare", a pair has one number, its optimistic worth. For "revenue" it also has the scale s
            in P(bought) = sigmoid((worth - price) / s).

    Example:
        >>> next_scores(Provider(["ann"], 3), "welfare").of(["ann"]).shape
        (1, 3, 1)
    """
    outlook = provider._look()
    belief = outlook.believe()
    model = outlook.policy.model
    if objective == "revenue":
        batches = RevenuePricing().demand(model, belief)
    else:
        batches = [Batch.of(outlook.policy.explorer.scores(belief))]
    tried = to_host(model.history.pairs.column_lengths()).ravel() > 0
    provider._end_round()
    return Scores(provider._users, [each[0] for each in batches], tried, provider.max_reward)


@standard_settings()
def redescribe(provider: Provider, user_features: Any, item_features: Any) -> None:
    """Replace all the features, and keep the feedback.

    Args:
        provider: whose next offer refits.
        user_features, item_features: as for `Provider`.

    Example:
        >>> redescribe(Provider(["ann", "bo"], 3), {"ann": {"age": 30}, "bo": {"age": 60}}, None)
    """
    users = provider._users
    items = provider._items
    features = Features.checked(provider._agent.policy.model, users, user_features, items, item_features)
    provider._grow(users, items, features)
