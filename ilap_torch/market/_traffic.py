"""This module forecasts how many more requests will take a seat today, and learns that as the day goes on."""

from dataclasses import dataclass, replace
from math import ceil, floor, inf, log2, sqrt

import numpy as np
from scipy.special import ndtri

# A forecast is this many outcomes that are equally likely.
_OUTCOMES = 200
_NORMALS = ndtri((np.arange(_OUTCOMES) + 0.5) / _OUTCOMES)
# With no clock, this share of days is taken to be anywhere from empty to twice as busy as expected.
_ODD_DAYS = 0.22
# The other days are within about this share of what was expected. So is the rest of a day of a clock's forecast.
_USUAL_ERROR = 0.05
# With a clock, the number that was expected counts as so many requests, and so is soon outweighed.
_EXPECTED_WEIGHT = 8
# At first every offer is expected to be taken, with the weight of so many offers.
_TAKEN_WEIGHT = 2
# A saved clock is behind by up to this share of the time that is left.
_BLUR = 0.02


def _days() -> np.ndarray:
    """Return the outcomes of a day with no clock, as multiples of what was expected, in no order."""
    odd = round(_ODD_DAYS * _OUTCOMES)
    usual = _OUTCOMES - odd
    days = np.append((2 * np.arange(odd) + 1) / odd, np.exp(_USUAL_ERROR * ndtri((np.arange(usual) + 0.5) / usual)))
    return np.random.default_rng(0).permutation(days)


_DAYS = _days()


@dataclass
class Traffic:
    """This counts the requests and offers of a day, for which so many requests were `expected`.

    A clock runs from `now` until it `closes`. With none, it closes at infinity.

    Attributes:
        requests: those since that number was expected.
        recent, exposure: with a clock, the requests of late and the time that they took, both with the prior's.
        offers, declined: how many seats have been served, and how many of those came back.
    """

    expected: float
    now: float = 0.0
    closes: float = inf
    requests: int = 0
    recent: float = 0.0
    exposure: float = 0.0
    offers: int = 0
    declined: int = 0

    def __post_init__(self) -> None:
        if not self.recent:
            self.expect(self.expected)

    @property
    def has_clock(self) -> bool:
        return self.closes < inf

    @property
    def time_left(self) -> float:
        return self.closes - self.now

    @property
    def acceptance(self) -> float:
        """Return the chance that an offer is taken."""
        return (self.offers - self.declined + _TAKEN_WEIGHT) / (self.offers + _TAKEN_WEIGHT)

    def expect(self, requests: float) -> None:
        """Start again from the belief that so many requests are still to come."""
        self.expected = requests
        self.requests = 0
        self.recent = _EXPECTED_WEIGHT
        if requests:
            self.exposure = _EXPECTED_WEIGHT * self.time_left / requests
        else:
            self.exposure = inf

    def blurred(self) -> "Traffic":
        """Return a copy whose clock is a little behind, since `now` is when somebody last came."""
        if not 0 < self.time_left < inf:
            return replace(self)
        step = 2.0 ** floor(log2(_BLUR * self.time_left))
        return replace(self, now=self.closes - step * ceil(self.time_left / step))

    def count(self, time: float) -> None:
        """Count a request that comes at this time."""
        self.count_since(time, 0)
        self.requests += 1
        self.recent += self.has_clock

    def count_since(self, time: float, requests: int) -> None:
        """Go on to this time, during which so many requests came.

        The past fades as the day runs out, since the next hour is most like the last.
        """
        self.requests += requests
        if not self.has_clock or not self.time_left:
            return
        time = min(max(time, self.now), self.closes)
        kept = (self.closes - time) / self.time_left
        self.recent = kept * (self.recent + requests)
        self.exposure = kept * (self.exposure + time - self.now) if kept else inf
        self.now = time

    def buyers(self) -> np.ndarray:
        """Return equally likely numbers of the requests to come that would take an offer."""
        acceptance = self.acceptance
        variance = (1 - acceptance) / (acceptance * (self.offers + _TAKEN_WEIGHT))
        if self.has_clock:
            rate = self.recent / self.exposure if self.time_left else 0
            buyers = np.full(_OUTCOMES, acceptance * rate * self.time_left)
            variance += 1 / self.recent + _USUAL_ERROR**2
        else:
            buyers = acceptance * (self.expected * _DAYS - self.requests)
        is_possible = buyers > 0
        if not is_possible.any():
            return np.zeros(1)
        # Even at a known rate, their number is a matter of chance.
        variance += 1 / (1 + buyers[is_possible].mean())
        return (buyers * np.exp(sqrt(variance) * _NORMALS))[is_possible]
