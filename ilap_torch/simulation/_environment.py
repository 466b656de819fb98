"""One simulated instance: its markets, its noisy rewards, and the scores of an offer."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ilap_torch.core.errors import check_choice, check_number, check_whole
from ilap_torch.core.seeding import stream
from ilap_torch.market import Allocation, Market, Offer, instability, rejected, solve, welfare, whole_numbers
from ilap_torch.policies import Feedback


@dataclass(frozen=True)
class MarketRule:
    """How capacities and demands are drawn, as in the paper's last appendix.

    Attributes:
        dynamic: draw anew each round, rather than once.
        activity: the chance that a user wants anything.
        demand: how many items an active user wants.
        capacities: a number or one for each item. None draws each from 1..ceil(total demand / items).
    """

    dynamic: bool = False
    activity: float = 1.0
    demand: int = 1
    capacities: Any = None

    def __post_init__(self) -> None:
        check_choice("market.dynamic", self.dynamic, (False, True))
        check_number("market.activity", self.activity, 0, 1)
        check_whole("market.demand", self.demand)

    def draw(self, users: int, items: int, generator: np.random.Generator) -> Market:
        demands = (generator.random(users) < self.activity) * min(int(self.demand), items)
        if self.capacities is not None:
            return Market(whole_numbers("market.capacities", self.capacities, items), demands)
        most = max(-(-demands.sum() // items), 1)
        return Market(generator.integers(1, most, items, endpoint=True), demands)


@dataclass
class Environment:
    """Everything about an instance depends on `seed`, `instance` and the round alone.

    `means` is Theta* [N, M]. `rewards` is "gaussian", with deviation `noise`, or "bernoulli".
    """

    means: np.ndarray
    rule: MarketRule
    noise: float
    rewards: str = "gaussian"
    seed: int = 0
    instance: int = 0

    def __post_init__(self) -> None:
        self._solved: tuple[float, np.ndarray] | None = None

    def market(self, round_number: int) -> Market:
        generator = stream(self.seed, self.instance, "market", round_number if self.rule.dynamic else 0)
        return self.rule.draw(len(self.means), self.means.shape[1], generator)

    def warm_start(self, share: float) -> Feedback:
        """One reward each for a random `share` of the pairs."""
        generator = stream(self.seed, self.instance, "warm start")
        pairs = np.sort(generator.choice(self.means.size, round(share * self.means.size), replace=False))
        return self.feedback(Allocation(*np.divmod(pairs, self.means.shape[1])), 0)

    def feedback(self, allocation: Allocation, round_number: int) -> Feedback:
        """Rewards for the allocated pairs, whether or not their users accept."""
        generator, means = stream(self.seed, self.instance, "rewards", round_number), self.means[allocation]
        if self.rewards == "bernoulli":
            return Feedback(*allocation, (generator.random(len(means)) < means).astype(np.float64))
        return Feedback(*allocation, means + self.noise * generator.standard_normal(len(means)))

    def score(self, market: Market, offer: Offer) -> dict[str, float]:
        """The round's row of metrics."""
        means, pairs = self.means, offer.allocation
        optimal_welfare, true_prices = self.optimum(market)
        gained = welfare(means, pairs)
        return {
            "optimal_welfare": optimal_welfare,
            "welfare": gained,
            "regret": max(optimal_welfare - gained, 0.0),
            "instability": instability(means, market, pairs, offer.equilibrium_prices),
            "regret_with_rejections": max(optimal_welfare - welfare(means, pairs, offer.prices), 0.0),
            "instability_with_rejections": instability(means, market, pairs, offer.prices, may_reject=True),
            "rejections": int(rejected(means, pairs, offer.prices).sum()),
            "offers": len(pairs.users),
            "offered_price": float(offer.prices.mean()),
            "equilibrium_price": float(offer.equilibrium_prices.mean()),
            "true_price": float(true_prices.mean()),
        }

    def optimum(self, market: Market) -> tuple[float, np.ndarray]:
        """The greatest welfare in one of this instance's markets, and the lowest prices [M] that support it."""
        if self.rule.dynamic or self._solved is None:
            solution = solve(self.means, market)
            self._solved = welfare(self.means, solution.allocation), solution.prices()
        return self._solved
