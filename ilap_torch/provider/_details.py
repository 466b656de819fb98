"""A round together with the belief behind it, for the command's details and its report."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ilap_torch.market import Market, Offer, choice_ranks
from ilap_torch.matrices import Batch, LazyMatrix
from ilap_torch.provider._provider import Provider
from ilap_torch.provider._types import Prediction


class Details(NamedTuple):
    """An offer in reward units. For its pairs [K]: what is expected, and their `ranks` among their users' choices.

    The choices go by the belief's `means`.
    """

    offer: Offer
    prediction: Prediction
    ranks: np.ndarray | None
    means: LazyMatrix


def detailed_offer(provider: Provider, market: Market, ranked: bool) -> Details:
    """One round in a market that is known to be feasible.

    Args:
        provider: plays the round, as in its `offer`.
        market: by the places of its users and items.
        ranked: whether to find the `ranks`, which takes another look at every pair.

    Example:
        >>> detailed_offer(Provider(1, 1), Market(np.array([1]), np.array([1])), ranked=True).ranks.tolist()
        [1]
    """
    [offer], _, belief = provider._decide(market)
    pairs, unit, means = offer.allocation, provider._unit, Batch.of(belief.mean)[0]
    return Details(
        replace(offer, prices=offer.prices * unit, equilibrium_prices=offer.equilibrium_prices * unit),
        provider._prediction(belief, pairs),
        choice_ranks(means, market, pairs) if ranked else None,
        means,
    )
