"""Online allocation by dual descent (Balseiro, Lu and Mirrokni, 2020), from the equilibrium prices of a rehearsal.

A request gets the item of greatest value less price, if that is positive. The sale raises that item's price by a step,
and every request lowers each price by a step times the item's seats left for each request to come.
"""

import numpy as np

from ilap_torch.core.devices import to_device, to_host
from ilap_torch.market._allocation import Allocation
from ilap_torch.market._rounds import clear_jittered
from ilap_torch.market.problem import Cleared, Market
from ilap_torch.matrices import LazyMatrix, Rows

# A rehearsal has no more requests than this, or than so many for each item.
_MOST_REQUESTS, _REQUESTS_PER_ITEM = 20_000, 30
# The step for an item's last seat, in deviations of the values. With more seats left it falls by their root.
_STEP = 0.25
# An empty seat costs far more than a poor match, and fewer may come than were expected. So the seats that are left are
# offered at this times their even rate.
_HASTE = 1.08


class DualDescent:
    """The `prices` [M] and the seats `left` [M], with about `to_come` requests still to come.

    `sample` [n, M] has the values of some requests.
    """

    def __init__(self, prices: np.ndarray, capacities: np.ndarray, expected: float, sample: np.ndarray) -> None:
        self.prices, self.left, self.to_come = prices.astype(np.float64), capacities.copy(), expected
        self._sample, self._spread = sample, _spread(sample)
        self._steps, self._falls, self._closed = np.zeros((3, len(prices)))
        self._recount(slice(None))

    def expect(self, requests: float) -> None:
        """So many more. All prices move at once, by as much as turns the old share of sales into the new one."""
        before, self.to_come = self.to_come, requests
        if self.left.any():
            shares = _HASTE * self.left.sum(dtype=float) / np.maximum([before, self.to_come], 1)
            old, new = np.quantile((self._sample - self.prices + self._closed).max(1), 1 - shares.clip(max=1))
            self.prices = np.maximum(self.prices + new - old, 0)

    def serve(self, values: np.ndarray) -> tuple[int, float] | None:
        """The item and its price for a request with these values [M], of which -inf is not eligible."""
        surpluses = values - self.prices + self._closed
        item, sale = int(surpluses.argmax()), None
        if surpluses[item] > 0:
            sale = item, float(self.prices[item])
            self.prices[item] += self._steps[item]
            self.left[item] -= 1
            self._recount(item)
        self.to_come -= 1
        self.prices -= np.minimum(self._falls / max(self.to_come, 1), self._steps)
        np.maximum(self.prices, 0, out=self.prices)
        return sale

    def release(self, item: int) -> None:
        """Take back a seat, and the step that its sale made."""
        self.left[item] += 1
        self._recount(item)
        self.prices[item] = max(self.prices[item] - self._steps[item], 0)

    def _recount(self, items: int | slice) -> None:
        left = self.left[items]
        self._steps[items] = step = _STEP * self._spread / np.sqrt(np.maximum(left, 1))
        self._falls[items], self._closed[items] = _HASTE * step * left, np.where(left > 0, 0, -np.inf)


def rehearse(
    values: LazyMatrix, capacities: np.ndarray, expected: float, generator: np.random.Generator
) -> tuple[Cleared, DualDescent]:
    """Clear a market of requests from all users alike, and start from its prices. Its pairs may repeat."""
    users, items = values.shape
    count = int(np.clip(round(expected), 1, max(_MOST_REQUESTS, _REQUESTS_PER_ITEM * items)))
    rows = np.sort(np.resize(generator.permutation(users), count))
    seats = (np.minimum(capacities * (_HASTE * count / expected), count + 1) + generator.random(items)).astype(np.int64)
    requests = Rows(values, to_device(rows, values)).kept()
    sample = to_host(next(values.blocks(values.chunks(to_device(generator.permutation(users)[:1000], values))[:1])))
    market = Market(seats, np.ones(count, dtype=np.int64))
    pairs, prices, *_ = clear_jittered(requests, market, generator, None, 10 * _spread(sample), "auto", "lowest")
    descent = DualDescent(prices, capacities, expected, sample)
    return Cleared(Allocation(rows[pairs.users], pairs.items), prices), descent


def _spread(values: np.ndarray) -> float:
    """Their deviation, but above 0 even before anything is known."""
    return max(float(values.std()), 0.01 * float(np.abs(values).mean()), 1e-9)
