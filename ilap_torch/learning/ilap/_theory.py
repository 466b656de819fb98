"""This module holds the radii, discounts and regret bounds of the paper's two theorems."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import log, sqrt


@dataclass(frozen=True)
class Theory(ABC):
    """These are the constants of a theorem: N, M, R, eta, gamma, G, delta, alpha and n, in that order.

    Example:
        The bound grows more slowly than the rounds.

        >>> theory = LowRankTheory(100, 50, 5, 0.2, 1, 1, 0.05, 1e-6, 100)
        >>> theory.bound(4000) < 3 * theory.bound(1000)
        True
    """

    users: int
    items: int
    rank: int
    noise: float
    gamma: float
    initial_error: float
    delta: float
    alpha: float
    max_active: int

    @abstractmethod
    def radius(self, t: int) -> float:
        """Return the squared radius at which the set holds the truth in all rounds with probability 1 - 2 delta."""

    @abstractmethod
    def nu(self, horizon: int) -> float:
        """Return the factor of sqrt(w) in the discount."""

    @abstractmethod
    def _total_radius(self, t: int) -> float:
        """Return the squared radius summed over the users."""

    @abstractmethod
    def _pairs(self) -> int:
        """Return the theorem's limit on the pairs allocated in a round."""

    def bound(self, horizon: int, rejections: bool = False) -> float:
        """Return the bound on both regret and instability after `horizon` rounds."""
        information = 8 * self._total_radius(horizon) * log(1 + horizon / self.gamma)  # kappa or lambda
        volume = self._pairs() * horizon
        bound = sqrt(information * volume)
        if rejections:
            bound += information**0.25 * volume**0.75
        return bound

    def _radius(self, t: int, log_covering: float, entries: int) -> float:
        variance = self.noise**2
        tail = sqrt(8 * variance * log(4 * self.users * self.items * t**2 / self.delta))
        rounding = 2 * self.alpha * t * sqrt(entries) * (8 + tail)
        return 8 * variance * log_covering + 4 * self.gamma * self.initial_error**2 + rounding


class ContextualTheory(Theory):
    """This is lemma 1 and theorem 1, for CX-ILAP.

    Example:
        >>> round(ContextualTheory(100, 50, 5, 0.2, 1, 1, 0.05, 1e-6, 100).radius(1))
        40
    """

    def radius(self, t: int) -> float:
        """Return rho*_t."""
        return self._radius(t, self.rank * log(3 * self.users / (self.alpha * self.delta)), self.items)

    def nu(self, horizon: int) -> float:
        return (4 * self.radius(horizon) / (self.max_active * self.items**2)) ** 0.25

    def _total_radius(self, t: int) -> float:
        return self.users * self.radius(t)

    def _pairs(self) -> int:
        return self.max_active * self.items


class LowRankTheory(Theory):
    """This is theorem 2, for LR-ILAP.

    Example:
        >>> round(LowRankTheory(100, 50, 5, 0.2, 1, 1, 0.05, 1e-6, 100).radius(1))
        4903
    """

    def log_covering_number(self) -> float:
        """Return the paper's bound on the log of the alpha-covering number of the bounded rank-R matrices."""
        return (self.users + self.items + 1) * self.rank * log(9 * sqrt(self._pairs()) / self.alpha)

    def radius(self, t: int) -> float:
        """Return beta*_t."""
        return self._radius(t, self.log_covering_number() - log(self.delta), self._pairs())

    def nu(self, horizon: int) -> float:
        return (4 * self.radius(horizon) / self._pairs() ** 2) ** 0.25

    def _total_radius(self, t: int) -> float:
        return self.radius(t)

    def _pairs(self) -> int:
        return self.users * self.items
