"""This module holds what a service needs of a provider: scores that it can publish, and features that may change."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ilap_torch.core.devices import standard_settings, to_device, to_host
from ilap_torch.learning.bayes import sigmoid_scale
from ilap_torch.matrices import Batch, LazyMatrix, OnPairs, SelectedRows
from ilap_torch.provider._features import Features
from ilap_torch.provider._provider import Provider
from ilap_torch.provider._types import Ids
from ilap_torch.provider._vocabulary import Vocabulary

# Under revenue, an item's worths start one deviation above their means. Half of that is gone after so many offers.
_PATIENCE = 30


class Scores(NamedTuple):
    """These are a `formula` of the rows of some `matrices`. `tried` says whether each item [M] has any feedback."""

    users: Vocabulary
    formula: Callable[..., list[np.ndarray]]
    matrices: list[LazyMatrix]
    unit: float
    tried: np.ndarray

    @standard_settings()
    def of(self, user_ids: Ids) -> np.ndarray:
        """Return these users' scores [n, M, W], in reward units."""
        places = to_device(self.users.places(user_ids), self.matrices[0])
        rows = [to_host(SelectedRows(matrix, places).dense()) for matrix in self.matrices]
        return self.unit * np.stack(self.formula(*rows), axis=2)


@standard_settings()
def next_scores(provider: Provider, objective: str) -> Scores:
    """Return scores for requests that come one at a time. It counts as a round.

    They explore the items, but favour no user for being unknown. Many of a service's users come only once, so that
    would give the seats to strangers, at prices that they refuse.

    Args:
        provider: has at least one user and one item.
        objective: for "welfare", a pair has one number, its optimistic worth. For "revenue" it also has the scale s
            in P(bought) = sigmoid((worth - price) / s).
    """
    outlook = provider._bandit.look()
    belief = outlook.believe()
    model = outlook.policy.model
    counts = to_host(OnPairs(model.history.pairs, model.history.pair_counts).mT.sums()).ravel()
    formula: Callable[..., list[np.ndarray]]
    if objective == "revenue":
        formula = partial(_for_revenue, _PATIENCE / (_PATIENCE + counts), float(model.noise_variance()))
        values = belief.mean, belief.deviation
    else:
        formula = _for_welfare
        values = belief.mean, outlook.policy.explorer.scores(belief)
    provider._bandit.end_round()
    return Scores(provider._users, formula, [Batch.of(each)[0] for each in values], provider.max_reward, counts > 0)


def _for_welfare(means: np.ndarray, bounds: np.ndarray) -> list[np.ndarray]:
    """Take off the part of the bonus that all of a user's items share."""
    return [bounds - (bounds - means).min(1, keepdims=True)]


def _for_revenue(optimism: np.ndarray, noise: float, means: np.ndarray, deviations: np.ndarray) -> list[np.ndarray]:
    return [means + optimism * deviations, sigmoid_scale(noise, deviations**2)]


@standard_settings()
def redescribe(provider: Provider, user_features: Any, item_features: Any) -> None:
    """Replace all the features, and keep the feedback.

    Args:
        provider: whose next offer refits.
        user_features, item_features: as for `Provider`.
    """
    users = provider._users
    items = provider._items
    features = Features.checked(provider._bandit.model, users, user_features, items, item_features)
    provider._bandit.grow(features=features)
