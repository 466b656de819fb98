"""An agent plays a round from end to end: history, belief, scores, clearing, pricing rule, offer."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import inf
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from ilap_torch.core.devices import all_to_host
from ilap_torch.core.errors import InputError
from ilap_torch.core.seeding import stream
from ilap_torch.core.users_code import running
from ilap_torch.learning import Belief
from ilap_torch.market import (
    Cleared,
    Market,
    Pace,
    PricedAllocation,
    Solver,
    Traffic,
    WarmStarts,
    Watch,
    require_solver,
    unwatched,
)
from ilap_torch.matrices import Batch, LazyMatrix, is_small, kernels
from ilap_torch.policies._algorithm import Algorithm
from ilap_torch.policies._feedback import allocated_pairs
from ilap_torch.policies._pricing import USUAL_RISK, Pricing, Quote
from ilap_torch.policies._resharding import joined_state
from ilap_torch.storage.parts import Piece

# A price that everybody pays teaches nothing, so many more offers may be refused where only purchases are seen.
_PURCHASE_RISK = 0.2


class Decision(NamedTuple):
    """This is what one round gives: each instance's offer and confidence width (w_t), and the belief behind them."""

    offers: list[PricedAllocation]
    widths: list[float]
    belief: Belief


class Pacing(NamedTuple):
    """This has the `scores` [N, M] above the `reserve`, and the `pace` that prices them.

    The price shown to a user is the pace's plus the reserve, minus the `discount`, and at least the `floor`.
    """

    scores: LazyMatrix
    pace: Pace
    reserve: float
    discount: float
    floor: float


class Agent(nn.Module):
    """An agent plays a policy's rounds, with the solver's warm starts. The simulator and `Provider` both drive one."""

    def __init__(self, policy: Algorithm) -> None:
        super().__init__()
        problem = policy.problem
        require_solver(problem.solver, problem.users, problem.items, problem.shards)
        # Loaded now, so that no round waits for them.
        if not is_small((problem.users, problem.items)):
            kernels()
        self.policy = policy
        self.warm_starts = WarmStarts(problem.seed, problem.instances, problem.solver, problem.map)

    def with_policy(self, policy: Algorithm) -> "Agent":
        """Return an agent for another state of the same policy, with a copy of the warm starts."""
        agent = Agent(policy)
        agent.warm_starts = replace(self.warm_starts)
        return agent

    def offer(
        self,
        markets: Sequence[Market],
        watch: Watch = unwatched,
        belief: Belief | None = None,
        pricing: Pricing | None = None,
    ) -> Decision:
        """Play one round in each instance's market.

        Args:
            markets: one for each instance.
            watch: is entered around each phase, to time it.
            belief: this round's, if the policy has learnt it already.
            pricing: a rule for this round, in place of the policy's own.
        """
        model = self.policy.model
        explorer = self.policy.explorer
        pricing = pricing or self.policy.pricing
        if not explorer.clears and any(market.has_lower_bounds or market.has_rules for market in markets):
            raise InputError("This algorithm goes by lot, so it has no minimums or fill, nor rules. Choose another.")
        belief = _suited(belief or self.policy.believe(), pricing)
        solver = Solver(self.warm_starts, markets, model.round, watch, model.reward_scales())
        with explorer.at_work("scores", model.round):
            outcomes = pricing.allocate(explorer, belief, solver)
        with watch("price"):
            quotes = self._quotes(belief, outcomes, pricing)
            offers = list(map(partial(self._priced, pricing), model.problem.instances, outcomes, quotes))
        model.end_round()
        return Decision(offers, [quote.width for quote in quotes], belief)

    def pacing(self, left: np.ndarray, traffic: Traffic, belief: Belief) -> Pacing:
        """Get ready to serve this traffic's requests singly with the seats `left` [M]. It is for one instance."""
        model = self.policy.model
        explorer = self.policy.explorer
        pricing = self.policy.pricing
        model.problem.shards.refuse("A pacer, which must know every seat at once,")
        if not explorer.clears:
            raise InputError("This algorithm goes by lot, so it has no prices to pace with. Choose another.")
        if type(pricing).offered is not Pricing.offered:
            raise InputError(f"A pacer moves its own prices, and takes only a discount. {pricing.name} sets them all.")
        with explorer.at_work("scores", model.round):
            values = Batch.of(explorer.scores(_suited(belief, pricing)))
        if pricing.reserve:
            values = values - pricing.reserve
        scores = values[0].kept()
        draws = stream(model.problem.seed, model.problem.instances[0], "pacing", model.round)
        pace = Pace(scores, left, traffic, draws)
        rehearsal = pace.first_rehearsal._replace(prices=pace.first_rehearsal.prices + pricing.reserve)
        with running(pricing, lambda: draws):
            discount = pricing.discount(self._quotes(belief, [rehearsal], pricing)[0])
        floor = -inf if pricing.floor is None else pricing.floor
        return Pacing(scores, pace, pricing.reserve, discount, floor)

    def stored(self) -> dict[str, Any]:
        """Return the policy's state, and the prices from which the next round's solve starts."""
        prices = self.warm_starts.prices
        stored_prices = None
        if prices is not None:
            stored_prices = torch.tensor(prices)
        return self.policy.stored() | {"prices": stored_prices}

    def restore(self, pieces: Sequence[Piece]) -> None:
        """Take the state of this process's users, from what the agents who had them have `stored`."""
        self.policy.restore(joined_state(self.policy, pieces))
        prices = pieces[0].state["prices"]
        self.warm_starts.prices = None if prices is None else prices.numpy()

    def _priced(self, pricing: Pricing, instance: int, outcome: Cleared, quote: Quote) -> PricedAllocation:
        model = self.policy.model
        # All processes must ask the same prices.
        source = partial(stream, model.problem.seed, instance, "pricing", model.round)
        with running(pricing, source):
            prices = np.asarray(pricing.offered(outcome.prices.copy(), quote))
        if prices.shape != outcome.prices.shape or not np.isfinite(prices).all():
            raise InputError(f"pricing={pricing.name} must give a finite price for each item, and gave {prices}.")
        return PricedAllocation(outcome.allocation, prices, outcome.prices, outcome.gap, outcome.supported)

    def _quotes(self, belief: Belief, outcomes: Sequence[Cleared], pricing: Pricing) -> list[Quote]:
        model = self.policy.model
        explorer = self.policy.explorer
        history = self.policy.history
        pairs = allocated_pairs([outcome.allocation for outcome in outcomes], history)

        columns = [history.pairs.find(pairs.keys).of(history.pair_counts, 0)]
        if pricing.uses_deviation and belief.has_deviation:
            columns += [Batch.of(belief.mean).at(pairs), belief.deviation_at(pairs)]
        noise, *seen = all_to_host(model.noise_variance(), *columns)
        noise_variances = noise.ravel().tolist()
        counts, *moments = (np.split(each, np.cumsum(pairs.sizes)[:-1]) for each in seen)
        means, deviations = moments or ([None] * len(outcomes),) * 2
        risk = _PURCHASE_RISK if model.takes_purchases else USUAL_RISK
        proven = explorer.regret_bound(1) is not None

        quotes = []
        for place, outcome in enumerate(outcomes):
            prices = outcome.prices[outcome.allocation.items]
            width = pairs.shards.sum(float((1 / (counts[place].astype(np.float64) + model.pair_prior())).sum()))
            nu = explorer.nu(noise_variances[place])
            quotes.append(Quote(prices, means[place], deviations[place], width, nu, risk, proven, pairs.shards))
        return quotes


def _suited(belief: Belief, pricing: Pricing) -> Belief:
    if pricing.needs_deviation and not belief.has_deviation:
        raise InputError(f"pricing={pricing.name} needs a policy whose belief has a deviation. Use pricing=paper.")
    return belief
