"""One simulated instance: its markets, its noisy rewards, and the scores of an offer."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ilap_torch.core.devices import with_float64
from ilap_torch.core.errors import check_choice, check_number, check_whole
from ilap_torch.core.low_rank import LowRank
from ilap_torch.core.seeding import stream
from ilap_torch.market import Allocation, Appraisal, Market, Offer, as_matrix, clear, whole_numbers, worth
from ilap_torch.policies import Feedback

# The warm start is drawn from this many pairs at a time, since NumPy may list all that it draws from.
_WARM_BLOCK = 2**20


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
    Factors are scored on `device`, if it has float64. An array stays on the host, where it already is.
    """

    means: np.ndarray | LowRank
    rule: MarketRule
    noise: float
    rewards: str = "gaussian"
    seed: int = 0
    instance: int = 0
    device: torch.device | str = "cpu"

    def __post_init__(self) -> None:
        factored = isinstance(self.means, LowRank)
        self.truth = as_matrix(self.means, with_float64(torch.device(self.device)) if factored else "cpu").kept()
        self._solved: tuple[float, np.ndarray] | None = None

    def market(self, round_number: int) -> Market:
        generator = stream(self.seed, self.instance, "market", round_number if self.rule.dynamic else 0)
        return self.rule.draw(*self.truth.shape, generator)

    def warm_start(self, share: float) -> Feedback:
        """One reward each for a random `share` of the pairs."""
        generator, (users, items), parts = stream(self.seed, self.instance, "warm start"), self.truth.shape, []
        for first in range(0, users * items, _WARM_BLOCK):
            end = min(first + _WARM_BLOCK, users * items)
            count = round(share * end) - round(share * first)
            parts.append(first + np.sort(generator.choice(end - first, count, replace=False)))
        return self.feedback(Allocation(*np.divmod(np.concatenate(parts), items)), 0)

    def feedback(self, allocation: Allocation, round_number: int) -> Feedback:
        """Rewards for the allocated pairs, whether or not their users accept."""
        generator, means = stream(self.seed, self.instance, "rewards", round_number), worth(self.truth, allocation)
        if self.rewards == "bernoulli":
            return Feedback(*allocation, (generator.random(len(means)) < means).astype(np.float64))
        return Feedback(*allocation, means + self.noise * generator.standard_normal(len(means)))

    def score(self, market: Market, offer: Offer) -> dict[str, float]:
        """The round's row of metrics."""
        appraisal = Appraisal(self.truth, market, offer.allocation)
        optimal_welfare, true_prices = self.optimum(market)
        gained = appraisal.welfare()
        instability, with_rejections = appraisal.instabilities(offer.equilibrium_prices, offer.prices)
        return {
            "optimal_welfare": optimal_welfare,
            "welfare": gained,
            "regret": max(optimal_welfare - gained, 0.0),
            "instability": instability,
            "regret_with_rejections": max(optimal_welfare - appraisal.welfare(offer.prices), 0.0),
            "instability_with_rejections": with_rejections,
            "rejections": int(appraisal.rejected(offer.prices).sum()),
            "offers": len(offer.allocation.users),
            "offered_price": float(offer.prices.mean()),
            "equilibrium_price": float(offer.equilibrium_prices.mean()),
            "true_price": float(true_prices.mean()),
        }

    def optimum(self, market: Market) -> tuple[float, np.ndarray]:
        """The greatest welfare in one of this instance's markets, and the lowest prices [M] that support it."""
        if self.rule.dynamic or self._solved is None:
            cleared = clear(self.truth, market, stream(self.seed, self.instance, "optimum"))
            self._solved = float(worth(self.truth, cleared.allocation).sum()), cleared.prices
        return self._solved
