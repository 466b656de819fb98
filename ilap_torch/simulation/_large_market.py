"""This module checks that a device clears a large market in float32 as the CPU does in float64, and times it."""

from functools import cached_property
from time import perf_counter
from typing import NamedTuple

import numpy as np
import torch

from ilap_torch.core.devices import standard_settings
from ilap_torch.core.low_rank import LowRank
from ilap_torch.core.seeding import stream
from ilap_torch.core.stopwatch import Stopwatch
from ilap_torch.data import Synthetic
from ilap_torch.market import Cleared, clear, worth
from ilap_torch.matrices import Product
from ilap_torch.simulation._environment import MarketRule

# The rank is low, so that the time goes to the clearing and not to the product.
_RANK = 10
# Far above float32's rounding, on the reward scale 0..1.
_LARGEST_WELFARE_GAP = 1e-6
_LARGEST_PRICE_GAP = 1e-4


class Clearing(NamedTuple):
    """This has the relative gap in welfare, the largest gap in a price, and the seconds in each phase."""

    welfare_gap: float
    price_gap: float
    seconds: dict[str, float]

    @property
    def agrees(self) -> bool:
        return self.welfare_gap <= _LARGEST_WELFARE_GAP and self.price_gap <= _LARGEST_PRICE_GAP


class LargeMarket:
    PHASES = ("candidates", "estimate", "exact LP", "check", "other")

    def __init__(self, users: int, items: int) -> None:
        rng = stream(0, 0, "truth")
        means = Synthetic(users, items, _RANK).truth(_RANK, rng).means
        assert isinstance(means, LowRank)
        self._factors = [torch.tensor(side).float() for side in (means.user_factors, means.item_factors)]
        self._exact = Product(*(side.double() for side in self._factors))
        self._market = MarketRule().draw(users, items, rng)

    @cached_property
    def _reference(self) -> Cleared:
        return clear(self._exact, self._market, stream(0, 0, "ties"))

    def clear_on(self, device: torch.device) -> Clearing:
        def clock() -> float:
            # Reading a number waits for the work that is queued on the device.
            torch.zeros(1, device=device).cpu()
            return perf_counter()

        values = Product(*(side.to(device) for side in self._factors))
        watch = Stopwatch(clock)
        with standard_settings(), watch.profiling(), watch("other"):
            cleared = clear(values, self._market, stream(0, 0, "ties"))
        ours = worth(self._exact, cleared.allocation).sum()
        best = worth(self._exact, self._reference.allocation).sum()
        price_gap = np.abs(cleared.prices - self._reference.prices).max()
        return Clearing(abs(ours / best - 1), price_gap, {phase: watch.seconds[phase] for phase in self.PHASES})
