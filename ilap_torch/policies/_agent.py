"""A round from end to end: history, belief, scores, clearing, pricing rule, offer."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ilap_torch.core.devices import to_host
from ilap_torch.core.errors import InputError
from ilap_torch.core.seeding import stream
from ilap_torch.core.shards import shards
from ilap_torch.learning import Belief
from ilap_torch.market import (
    DualDescent,
    Market,
    Offer,
    Outcome,
    Solver,
    WarmStarts,
    Watch,
    rehearse,
    require_solver,
    unwatched,
)
from ilap_torch.matrices import Batch, LazyMatrix, is_one_block, kernels
from ilap_torch.policies._feedback import allocated_pairs
from ilap_torch.policies._policy import Policy
from ilap_torch.policies._pricing import Quote, build_pricing
from ilap_torch.policies._resharding import joined_state
from ilap_torch.storage.parts import Piece


class Decision(NamedTuple):
    """One round: each instance's offer and confidence width (w_t), and the belief behind them."""

    offers: list[Offer]
    widths: list[float]
    belief: Belief


class Pacing(NamedTuple):
    """The `scores` [N, M], and the `descent` that prices them. What is asked is a `discount` less, down to a `floor`.

    Example:
        >>> Agent(Cucb(problem=Problem(users=2, items=1, rank=1))).pace(np.array([3]), expected=10).descent.left
        array([3])
    """

    scores: LazyMatrix
    descent: DualDescent
    discount: float
    floor: float


class Agent(nn.Module):
    """Joins a policy to the solver's warm starts and a pricing rule. The simulator and `Provider` both drive one.

    Example:
        >>> agent = Agent(Cucb(problem=Problem(users=2, items=1, rank=1)))
        >>> [offer] = agent.offer([Market(capacities=np.array([2]), demands=np.array([1, 1]))]).offers
        >>> offer.allocation.users.tolist()
        [0, 1]
    """

    def __init__(self, policy: Policy) -> None:
        super().__init__()
        problem = policy.problem
        require_solver(problem.solver, problem.users, problem.items)
        # Loaded now, so that no round waits for them.
        if not is_one_block((problem.users, problem.items), torch.device("cpu")):
            kernels()
        self.policy = policy
        self.warm_starts = WarmStarts(problem.seed, problem.instances, problem.solver, problem.map)
        self.pricing = problem.pricing or build_pricing(policy.default_pricing)

    def offer(self, markets: Sequence[Market], watch: Watch = unwatched) -> Decision:
        """Play one round in each instance's market. `watch` is entered around each phase, to time it."""
        policy = self.policy
        if not policy.clears and any(market.has_lower_bounds or market.rules for market in markets):
            raise InputError("This algorithm goes by lot, so it has no minimums or fill, nor rules. Choose another.")
        belief = self._believe()
        outcomes = policy.allocate(belief, Solver(self.warm_starts, markets, policy.round, watch))
        with watch("price"):
            quotes = self._quotes(belief, outcomes)
            offers = [
                Offer(pairs, self.pricing.offered(prices, quote), prices, gap, supported)
                for (pairs, prices, gap, supported), quote in zip(outcomes, quotes, strict=True)
            ]
        policy.end_round()
        return Decision(offers, [quote.width for quote in quotes], belief)

    def pace(self, capacities: np.ndarray, expected: float) -> Pacing:
        """Play a round in which about `expected` requests for these seats [M] come singly. It is for one instance."""
        policy, problem = self.policy, self.policy.problem
        shards().refuse("A pacer, which must know every seat at once,")
        if not policy.clears:
            raise InputError("This algorithm goes by lot, so it has no prices to pace with. Choose another.")
        belief = self._believe()
        scores = Batch.of(policy.scores(belief))[0].kept()
        draws = stream(problem.seed, problem.instances[0], "pacing", policy.round)
        rehearsal, descent = rehearse(scores, capacities, expected, draws)
        discount = self.pricing.discount(self._quotes(belief, [rehearsal])[0])
        policy.end_round()
        return Pacing(scores, descent, discount, -inf if self.pricing.floor is None else self.pricing.floor)

    def load_pieces(self, pieces: Sequence[Piece]) -> None:
        """Take the state of this process's users, from that of the agents who had them."""
        self.load_state_dict(joined_state(self.policy, pieces, "policy."))

    def _believe(self) -> Belief:
        belief = self.policy.believe()
        if self.pricing.needs_deviation and not belief.has_deviation:
            raise InputError("pricing=risk needs a policy whose belief has a deviation. Use pricing=paper.")
        return belief

    def _quotes(self, belief: Belief, outcomes: Sequence[Outcome]) -> list[Quote]:
        policy, history = self.policy, self.policy.history
        pairs = allocated_pairs([outcome.allocation for outcome in outcomes], history)

        def by_instance(numbers: Tensor) -> list[np.ndarray]:
            return np.split(to_host(numbers), np.cumsum(pairs.sizes)[:-1])

        counts = by_instance(history.pairs.find(pairs.keys).of(history.pair_counts, 0))
        means: Sequence[np.ndarray | None] = [None] * len(outcomes)
        deviations = means
        if self.pricing.uses_deviation and belief.has_deviation:
            means = by_instance(Batch.of(belief.mean).at(pairs))
            deviations = by_instance(belief.deviation_at(pairs))
        noise_variances = to_host(policy.noise_variance()).ravel().tolist()
        risk = policy.rejection_risk()
        proven = policy.regret_bound(1) is not None

        quotes = []
        for place, outcome in enumerate(outcomes):
            prices = outcome.prices[outcome.allocation.items]
            width = shards().sum(float((1 / (counts[place].astype(np.float64) + policy.pair_prior())).sum()))
            nu = policy.nu(noise_variances[place])
            quotes.append(Quote(prices, means[place], deviations[place], width, nu, risk, proven))
        return quotes
