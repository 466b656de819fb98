"""This module holds a round together with the belief behind it, for the command's details and its report."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ilap_torch.market import Market, PricedAllocation, choice_ranks, require_feasible
from ilap_torch.matrices import Batch, LazyMatrix
from ilap_torch.provider._provider import Provider
from ilap_torch.provider._types import Offers, Prediction


class Details(NamedTuple):
    """This is an offer in reward units.

    For its pairs [K]: what is expected, and their `ranks` among their users' choices.

    The choices go by the belief's `means`.
    """

    offer: PricedAllocation
    prediction: Prediction
    ranks: np.ndarray | None
    means: LazyMatrix


def detailed_offer(
    provider: Provider, market: Market, ranked: bool, objective: str = "welfare", randomise: float = 0.0
) -> Details:
    """Play one round in a market that is known to be feasible.

    Args:
        provider: plays the round, as in its `offer`.
        market: by the places of its users and items.
        ranked: whether to find the `ranks`, which takes another look at every pair.
        objective, randomise: as for `offer`.
    """
    bandit = provider._bandit
    with bandit.working("offer"):
        offer, belief = bandit.decide(market, objective, randomise)
        prediction = bandit.prediction(belief, offer.allocation, bandit.policy.model.reward_range())
    means = Batch.of(belief.mean)[0]
    ranks = None
    if ranked:
        ranks = choice_ranks(means, market, offer.allocation)
    unit = provider.max_reward
    offer = replace(offer, prices=offer.prices * unit, equilibrium_prices=offer.equilibrium_prices * unit)
    return Details(offer, prediction, ranks, means)


def offers_in(provider: Provider, market: Market) -> Offers:
    """Play one round as `Provider.offer` does, in a market that is built already.

    Args:
        provider: plays it.
        market: by the places of its users and items.
    """
    bandit = provider._bandit
    require_feasible(market, bandit.blueprint.device)
    with bandit.working("offer"):
        offer, _ = bandit.decide(market)
    return bandit.blueprint.named(offer)
