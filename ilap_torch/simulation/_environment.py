"""This module holds one simulated instance: its markets, its noisy rewards, and the scores of an offer."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch

from ilap_torch.core.errors import InputError, check_choice, check_number, check_whole
from ilap_torch.core.low_rank import LowRank
from ilap_torch.core.options import Options
from ilap_torch.core.seeding import stream
from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.core.users_code import running
from ilap_torch.market import Allocation, Market, Metrics, PricedAllocation, as_matrix, clear, whole_numbers, worth
from ilap_torch.policies import Events, Feedback, Purchases
from ilap_torch.simulation._drift import Drift

REWARDS = ("gaussian", "bernoulli", "long_tailed", "purchases")
# The share of long-tailed rewards that are not zero.
_SPENDING = 0.7
# The warm start is drawn from this many pairs at a time, since NumPy may list all that it draws from.
_WARM_BLOCK = 2**20


class MarketRule(Options):
    """A market rule draws the capacities and the demands. This one does so as in the paper's last appendix.

    A subclass declares any further options as annotated class attributes, and writes `draw`.

    Args:
        dynamic: draw anew each round, rather than once.
        activity: the chance that a user wants anything.
        demand: how many items an active user wants.
        capacities: a number or one for each item. None draws each from 1..ceil(total demand / items).

    Example:
        >>> class Scarce(MarketRule):
        ...     seats: int = 1
        ...
        ...     def draw(self, users, items, generator):
        ...         return Market(capacities=np.full(items, self.seats), demands=np.ones(users, int))
        >>> Scarce(seats=2).draw(3, 2, np.random.default_rng(0)).capacities
        array([2, 2])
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
        """Return a round's `capacities` [M] and `demands` [N], drawn from the round's own `generator`."""
        demands = (generator.random(users) < self.activity) * min(int(self.demand), items)
        if self.capacities is not None:
            return Market(whole_numbers("market.capacities", self.capacities, items), demands)
        most = max(-(-demands.sum() // items), 1)
        return Market(generator.integers(1, most, items, endpoint=True), demands)


@dataclass
class Environment:
    """Everything about an instance depends on `seed`, `instance` and the round alone.

    `means` is Theta* [N, M] in the first round, and `present` in the latest. `noise` is the deviation of a
    "gaussian" reward, or of the logarithm of a "long_tailed" one. Under "purchases" a user buys if a Gaussian reward
    reaches the price, and only that is seen. The share `typos` of the rewards, or of those prices, is typed twice.
    Factors are scored on `device`, if it has float64. An array stays on the host, where it already is.

    Every process has the same means and draws the same markets. Its `truth` and its feedback are of its own `users`.
    """

    means: np.ndarray | LowRank
    rule: MarketRule
    noise: float
    rewards: str = "gaussian"
    seed: int = 0
    instance: int = 0
    device: torch.device | str = "cpu"
    drift: Drift = field(default_factory=Drift)
    typos: float = 0.0
    shards: Shards = ALONE

    def __post_init__(self) -> None:
        self._season = 0
        self.users = self.shards.share(self.means.shape[0])
        self._become(self.means)

    def advance(self, round_number: int) -> bool:
        """Make the changes that have come by this round. Returns whether there were any."""
        seasons = range(self._season + 1, self.drift.season(round_number) + 1)
        for season in seasons:
            self._become(self.drift.changed(self.present, stream(self.seed, self.instance, "drift", season)))
            self._season = season
        return bool(seasons)

    def _become(self, means: np.ndarray | LowRank) -> None:
        self.present = means
        factored = isinstance(means, LowRank)
        rows = slice(self.users.start, self.users.stop)
        self.own: np.ndarray | LowRank
        if isinstance(means, LowRank):
            self.own = LowRank(means.user_factors[rows], means.item_factors)
        else:
            self.own = means[rows]
        device: torch.device | str = "cpu"
        if factored:
            device = torch.device(self.device)
        self.truth = as_matrix(self.own, device).kept()
        self._solved: tuple[float, np.ndarray] | None = None

    def market(self, round_number: int) -> Market:
        drawn_in = round_number if self.rule.dynamic else 0
        generator = stream(self.seed, self.instance, "market", drawn_in)
        with running(self.rule, partial(stream, self.seed, self.instance, "market rule", drawn_in)):
            market = self.rule.draw(self.means.shape[0], self.means.shape[1], generator)
        if not isinstance(market, Market) or (len(market.demands), len(market.capacities)) != self.means.shape:
            name = type(self.rule).__name__
            raise InputError(
                f"{name}.draw must return a Market with a capacity for each item and a demand for each user."
            )
        return market.only(self.users, self.shards)

    def warm_start(self, share: float) -> Events:
        """Return one reward each for a random `share` of the pairs, or an offer at a random price."""
        generator = self.shards.stream(self.seed, self.instance, "warm start")
        users, items = self.truth.shape
        parts = []
        for first in range(0, users * items, _WARM_BLOCK):
            end = min(first + _WARM_BLOCK, users * items)
            count = round(share * end) - round(share * first)
            parts.append(first + np.sort(generator.choice(end - first, count, replace=False)))
        pairs = Allocation(*np.divmod(np.concatenate(parts), items))
        return self.feedback(pairs, 0, generator.random(len(pairs.users)))

    def feedback(self, allocation: Allocation, round_number: int, prices: np.ndarray | float = 0.0) -> Events:
        """Return rewards for the allocated pairs, whether or not their users accept; or their purchases at these
        `prices`.
        """
        generator = self.shards.stream(self.seed, self.instance, "rewards", round_number)
        means = worth(self.truth, allocation)
        rewards = self._draw(means, generator)
        if self.typos:
            typed = np.where(generator.random(len(means)) < self.typos, 11, 1)
        else:
            typed = np.ones(len(means))
        if self.rewards == "purchases":
            return Purchases(*allocation, 1.0 * (rewards >= prices), prices * typed)
        return Feedback(*allocation, rewards * typed)

    def _draw(self, means: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        if self.rewards == "bernoulli":
            return (generator.random(len(means)) < means).astype(np.float64)
        if self.rewards == "long_tailed":
            luck = generator.lognormal(-(self.noise**2) / 2, self.noise, len(means))
            return means * luck * (generator.random(len(means)) < _SPENDING) / _SPENDING
        return means + self.noise * generator.standard_normal(len(means))

    def score(self, market: Market, offer: PricedAllocation) -> dict[str, float]:
        """Return the round's row of metrics."""
        metrics = Metrics(self.truth, market, offer.allocation)
        optimal_welfare, true_prices = self.optimum(market)
        gained = metrics.welfare()
        instability, with_rejections = metrics.instabilities(offer.equilibrium_prices, offer.prices)
        return {
            "optimal_welfare": optimal_welfare,
            "welfare": gained,
            "regret": max(optimal_welfare - gained, 0.0),
            "instability": instability,
            "regret_with_rejections": max(optimal_welfare - metrics.welfare(offer.prices), 0.0),
            "instability_with_rejections": with_rejections,
            "rejections": self.shards.sum(int(metrics.rejected(offer.prices).sum())),
            "offers": self.shards.sum(len(offer.allocation.users)),
            "offered_price": float(offer.prices.mean()),
            "equilibrium_price": float(offer.equilibrium_prices.mean()),
            "true_price": float(true_prices.mean()),
        }

    def optimum(self, market: Market) -> tuple[float, np.ndarray]:
        """Return the greatest welfare in one of this instance's markets, and the lowest prices [M] that support it."""
        if self.rule.dynamic or self._solved is None:
            ties = self.shards.stream(self.seed, self.instance, "optimum")
            quickest = "scipy" if market.is_small_assignment else "flow"
            cleared = clear(self.truth, market, ties, solver=quickest)
            self._solved = self.shards.sum(float(worth(self.truth, cleared.allocation).sum())), cleared.prices
        return self._solved
