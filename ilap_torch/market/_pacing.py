"""Online allocation takes its prices from a rehearsal of the rest of the day, and from dual descent in between.

A request gets the item of greatest value minus price, if that is positive. A rehearsal clears the seats that are left
against a sample of requests, which is the fluid LP. It is repeated whenever the forecast of the traffic has moved,
or the requests so far have doubled.
"""

from math import inf, log

import numpy as np

from ilap_torch.core.devices import standard_settings, to_device, to_host
from ilap_torch.market._allocation import Allocation
from ilap_torch.market._rounds import clear_jittered
from ilap_torch.market._traffic import Traffic
from ilap_torch.market.problem import Cleared, Market
from ilap_torch.matrices import LazyMatrix, SelectedRows

# A rehearsal has at least this many requests, and so many for each item.
_LEAST_REQUESTS = 2000
_REQUESTS_PER_ITEM = 20
# The made-up requests count as this share of so many real ones.
_MADE_UP_WEIGHT = 0.1
# The spread of the values, and what a seat is worth on average, are judged by so many of them.
_FEW_REQUESTS = 500
# The step for an item's last seat, in deviations of the values. With more seats left it falls by their root.
_STEP = 0.25
# The forecast is looked at again after this share of the requests so far, or of the requests or the time to come.
_REVIEW = 0.03
# A rehearsal is repeated if the forecast has moved by this share, but in no more than so many parts of a day.
_DRIFT = 0.1
_PARTS = 100
# Fewer requests than this say too little of who comes.
_TELLING = 30


class DualDescent:
    """This holds the `prices` [M] and the seats `left` [M], with `to_come` requests still to come.

    A sale raises its item's price by a step, and every request lowers each price by a step times the item's seats left
    for each request to come (Balseiro, Lu and Mirrokni, 2020). The steps go by the `spread` of the values.
    """

    def __init__(self, prices: np.ndarray, left: np.ndarray, to_come: float, spread: float) -> None:
        self.prices = prices.astype(np.float64)
        self.left = left.copy()
        self.to_come = to_come
        self._spread = spread
        self._steps, self._falls, self._closed = np.zeros((3, len(prices)))
        self._recount(slice(None))

    def serve(self, values: np.ndarray) -> tuple[int, float] | None:
        """Return the item and its price for a request with these values [M], of which -inf is not eligible."""
        surpluses = values - self.prices + self._closed
        item = int(surpluses.argmax())
        sale = None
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
        self._steps[items] = _STEP * self._spread / np.sqrt(np.maximum(left, 1))
        self._falls[items] = self._steps[items] * left
        self._closed[items] = np.where(left > 0, 0, -np.inf)


class Sample:
    """These are requests like those to come: the latest real ones, and ever fewer made-up ones from all users alike."""

    def __init__(self, values: LazyMatrix, generator: np.random.Generator) -> None:
        self._values = values
        self._generator = generator
        users, items = values.shape
        self._size = max(_LEAST_REQUESTS, _REQUESTS_PER_ITEM * items)
        self._made_up = np.resize(generator.permutation(users), self._size)
        self._real = np.zeros(self._size, np.int64)
        self._count = 0
        self._eligible: np.ndarray | None = None
        some = self._rows(self._made_up[:_FEW_REQUESTS])
        # This is above 0 even before anything is known.
        self.spread = max(float(some.std()), 0.01 * float(np.abs(some).mean()), 1e-9)

    def add(self, user: int, eligible: np.ndarray | None) -> None:
        place = self._count % self._size
        self._count += 1
        self._real[place] = user
        if eligible is not None and self._eligible is None:
            self._eligible = np.ones((self._size, len(eligible)), bool)
        if self._eligible is not None:
            self._eligible[place] = True if eligible is None else eligible

    def clear(self, left: np.ndarray, buyers: float, start: np.ndarray | None) -> Cleared:
        """Share the seats `left` [M] among so many buyers like these. The users in the result may repeat."""
        users, eligible = self._requests(self._size)
        scaled = np.minimum(left * (self._size / max(buyers, 1e-9)), self._size + 1)
        seats = np.maximum(scaled + self._generator.random(len(left)), left > 0).astype(np.int64)
        requests = SelectedRows(self._values, to_device(users, self._values)).kept()
        market = Market(seats, np.ones(self._size, np.int64), eligible)
        cleared = clear_jittered(requests, market, self._generator, start, 10 * self.spread, "auto", "lowest")
        users = users[cleared.allocation.users]
        order = users.argsort(stable=True)
        return Cleared(Allocation(users[order], cleared.allocation.items[order]), cleared.prices)

    def best_values(self, prices: np.ndarray, left: np.ndarray) -> np.ndarray:
        """Return what a seat is worth to some requests, in ascending order, if only the level of these prices moved."""
        users, eligible = self._requests(_FEW_REQUESTS)
        is_open = left > 0 if eligible is None else eligible & (left > 0)
        level = prices @ left / max(left.sum(dtype=float), 1)
        return np.sort(np.where(is_open, self._rows(users) - prices + level, 0).max(1, initial=0))

    def _requests(self, count: int) -> tuple[np.ndarray, np.ndarray | None]:
        """Return so many users, and which items each may have if any request has said."""
        real = round(count * self._count / (self._count + _MADE_UP_WEIGHT * self._size))
        places = np.linspace(0, min(self._count, self._size), real, endpoint=False).astype(np.int64)
        users = np.append(self._real[places], self._made_up[: count - real])
        if self._eligible is None:
            return users, None
        # The made-up requests may have what the real ones might.
        return users, self._eligible[np.append(places, np.arange(count - real) % min(self._count, self._size))]

    def _rows(self, users: np.ndarray) -> np.ndarray:
        return to_host(SelectedRows(self._values, to_device(users, self._values)).dense())


class Pace:
    """A pace serves requests in turn with the seats `left` [M], on these `values` [N, M] and this `traffic`."""

    def __init__(self, values: LazyMatrix, left: np.ndarray, traffic: Traffic, generator: np.random.Generator) -> None:
        self.traffic = traffic
        self._sample = Sample(values, generator)
        self._descent = DualDescent(np.zeros(len(left)), left, 0, self._sample.spread)
        self._best_values = self._sample.best_values(self._descent.prices, left)
        self._part = traffic.time_left / _PARTS
        self.first_rehearsal = self._rehearse(None)

    @property
    def left(self) -> np.ndarray:
        return self._descent.left

    def serve(
        self, user: int, values: np.ndarray, eligible: np.ndarray | None, time: float
    ) -> tuple[int, float] | None:
        """Return the item and its price for a request of this user, who has these values [M], or None."""
        traffic = self.traffic
        traffic.count(time)
        self._sample.add(user, eligible)
        if traffic.requests >= self._review_requests or traffic.now > self._review_time:
            self._review()
        if eligible is not None:
            values = np.where(eligible, values, -np.inf)
        sale = self._descent.serve(values)
        traffic.offers += sale is not None
        return sale

    def release(self, item: int) -> None:
        self._descent.release(item)
        self.traffic.declined += 1

    def expect(self, requests: float) -> None:
        self.traffic.expect(requests)
        self._rehearse(self._descent.prices)

    def _review(self) -> None:
        traffic = self.traffic
        to_come = self._planned_buyers() / traffic.acceptance
        has_moved = abs(log((to_come + 1) / (max(self._descent.to_come, 0) + 1))) > _DRIFT
        has_moved |= traffic.requests >= 2 * max(self._rehearsed_at, _TELLING)
        is_due = (
            traffic.requests >= self._rehearsed_at + traffic.expected / _PARTS or traffic.now > self._rehearsal_time
        )
        if has_moved and is_due and self.left.any():
            self._rehearse(self._descent.prices)
        else:
            self._plan_review(to_come)

    @standard_settings()
    def _rehearse(self, start: np.ndarray | None) -> Cleared:
        traffic = self.traffic
        buyers = self._planned_buyers()
        cleared = self._sample.clear(self.left, buyers, start)
        self._descent.prices[:] = cleared.prices
        self._descent.to_come = buyers / traffic.acceptance
        self._best_values = self._sample.best_values(cleared.prices, self.left)
        self._rehearsed_at = traffic.requests
        self._rehearsal_time = traffic.now + self._part
        self._plan_review(self._descent.to_come)
        return cleared

    def _plan_review(self, to_come: float) -> None:
        traffic = self.traffic
        self._review_requests = traffic.requests + _REVIEW * min(traffic.requests, to_come or inf)
        self._review_time = traffic.now + _REVIEW * traffic.time_left

    def _planned_buyers(self) -> float:
        """Return the number of buyers to plan for: that at which a seat is worth what it is on average.

        A seat is worth nothing on a day with too few buyers, and little more than usual on one with too many. So in
        doubt this is less than the forecast.
        """
        buyers = self.traffic.buyers()
        seats = self.left.sum(dtype=float)
        best = self._best_values
        shares = np.linspace(0, 1, len(best))
        worths = np.where(buyers > seats, np.interp(1 - seats / np.maximum(buyers, 1), shares, best), 0)
        served = (best >= worths.mean() * (1 - 1e-9)).mean()
        return float(min(np.median(buyers), seats / max(served, 1 / len(best))))
