"""Minimums and `fill`, as a premium that makes a plain market meet them.

Under `fill` every pair is worth the premium more. An item with a minimum is too, but sells the seats beyond it only
at a reserve price of the same size. An optimum that meets the duties is then the best allocation that does.
"""

from collections.abc import Iterator
from functools import cached_property
from math import frexp, inf, ldexp

import numpy as np
import torch

from ilap_torch.core.devices import to_device, to_host
from ilap_torch.market._market import Market, require_sound
from ilap_torch.market._placing import most_placed
from ilap_torch.matrices import Matrix

_SAMPLE = 64
_GROWTH = 4


class Duties:
    def __init__(self, values: Matrix, market: Market) -> None:
        self._values, self._market = values, market

    def premiums(self) -> Iterator[float]:
        """Those to try in turn. A small one costs less precision, and powers of two keep the reserve prices exact."""
        market, active = self._market, np.flatnonzero(self._market.demands)
        if not market.has_duties:
            yield 0.0
            return
        if not market.fill and (guess := self._beyond(active[:: -(-len(active) // _SAMPLE)])):
            yield guess
        premium = least = self._beyond(active) or 1.0
        # Serving one more seat moves at most one user for each item.
        while premium <= 4 * _GROWTH * least * (len(market.capacities) + 1):
            yield premium if market.fill else _GROWTH * premium
            premium *= _GROWTH
        raise RuntimeError("The allocation failed its certificate: no premium made it meet the minimums or fill.")

    def are_met(self, loads: np.ndarray) -> bool:
        """By an allocation that gives out so many [M] of each item."""
        market, count = self._market, loads.sum()
        if market.minimums is not None and (loads < market.minimums).any():
            return False
        return not market.fill or count == min(market.wanted, market.capacities.sum()) or count == self._most

    @cached_property
    def _most(self) -> int:
        return most_placed(self._values, self._market, self._market.capacities)[0]

    def _beyond(self, users: np.ndarray) -> float:
        """A power of two above the size of any of these users' values, or 0 if they are all 0."""
        blocks = self._market.masked(self._values).candidates(to_device(users, self._values))
        sizes = [values.nan_to_num_(inf, inf, 0).abs_().amax() for _, _, values in blocks]
        size = float(to_host(torch.stack(sizes).amax()))
        require_sound(size < torch.finfo(self._values.dtype).max * 2.0**-40)
        return ldexp(1, frexp(size)[1]) if size else 0.0
