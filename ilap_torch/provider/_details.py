"""A round together with the belief behind it, for the command's details and its report."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ilap_torch.market import Market, Offer, choice_ranks, require_feasible
from ilap_torch.matrices import Batch, LazyMatrix
from ilap_torch.provider._provider import Provider
from ilap_torch.provider._types import Offers, Prediction


class Details(NamedTuple):
    """An offer in reward units. For its pairs [K]: what is expected, and their `ranks` among their users' choices.

    The choices go by the belief's `means`.
    """

    offer: Offer
    prediction: Prediction
    ranks: np.ndarray | None
    means: LazyMatrix


def detailed_offer(
    provider: Provider, market: Market, ranked: bool, objective: str = "welfare", randomise: float = 0.0
) -> Details:
    """One round in a market that is known to be feasible.

    Args:
        provider: plays the round, as in its `offer`.
        market: by the places of its users and items.
        ranked: whether to find the `ranks`, which takes another look at every pair.
        objective, randomise: as for `offer`.

    Example:
        >>> detailed_offer(Provider(1, 1), Market(np.array([1]), np.array([1])), ranked=True).ranks.tolist()
        [1]
    """
    offer, belief = provider._decide(market, objective, randomise)
    pairs, unit, means = offer.allocation, provider._unit, Batch.of(belief.mean)[0]
    return Details(
        replace(offer, prices=offer.prices * unit, equilibrium_prices=offer.equilibrium_prices * unit),
        provider._prediction(belief, pairs, provider._policy.model.reward_range()),
        choice_ranks(means, market, pairs) if ranked else None,
        means,
    )


def offers_in(provider: Provider, market: Market) -> Offers:
    """Play one round as `Provider.offer` does, in a market that is built already.

    Args:
        provider: plays it.
        market: by the places of its users and items.

    Example:
        >>> offers_in(Provider(["ann"], ["bar"]), Market(np.array([1]), np.array([1]))).items
        ['bar']
    """
    require_feasible(market, provider._device)
    return provider._named(provider._decide(market, "welfare", 0.0)[0])
