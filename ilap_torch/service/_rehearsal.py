"""This module finds prices that make each item's seats last until its own closing time.

This is the fluid LP of a pacer, with a period between each closing and the next. A sample of requests stands for those
of every period, and each chooses by logit among the items that are still open, or takes none. The dual is smooth and
convex in the items' costs, and sums over the items in order of closing give all the periods at once.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ilap_torch.service._gains import chances_of, gains_of

# The search stops when no item is expected to miss its seats by this share of their root, which chance alone exceeds.
_TOLERANCE = 0.1
# The next rehearsal goes on from where this one stopped.
_MOST_STEPS = 100
# An item's posted price is the best of so many, and then of as many around that one.
_PRICES = 16
# No price is tried that is more than so many of the sigmoid's scales above the greatest worth.
_MOST_SCALES = 4


class Rehearsal(NamedTuple):
    """This is the rest of the sales. Its items are in order of closing, from the last to the first.

    Attributes:
        scores: those of a sample of requests [S, M, W].
        eligible: which items each may have [S, M].
        buyers: how many such requests [M] are to come before each item closes. All are above 0.
        left: the seats [M] to be sold. All are above 0.
        is_paced: which items [M] are to last. The others cost nothing.
        floors, reserves: as for `gains_of`.
        temperature: that of the requests' choices.
    """

    scores: np.ndarray
    eligible: np.ndarray
    buyers: np.ndarray
    left: np.ndarray
    is_paced: np.ndarray
    floors: np.ndarray
    reserves: np.ndarray
    temperature: float

    def costs(self, start: np.ndarray) -> np.ndarray:
        """Return the least costs [M] at which no item that is paced is expected to run out."""
        # In these units the dual curves about equally along each item.
        units = self.temperature / np.sqrt(self.left)

        def dual(steps: np.ndarray) -> tuple[float, np.ndarray]:
            costs = steps * units
            surplus, _, sales = self._play(costs)
            return (surplus + costs @ self.left) / self.temperature, (self.left - sales) / np.sqrt(self.left)

        bounds = [(0, None if is_paced else 0) for is_paced in self.is_paced]
        options = {"gtol": _TOLERANCE, "ftol": 0, "maxfun": _MOST_STEPS}
        return units * minimize(dual, start / units, method="L-BFGS-B", jac=True, bounds=bounds, options=options).x

    def posted_prices(self, costs: np.ndarray) -> np.ndarray:
        """Return the one price for each item [M] that takes the most from those who are offered it at these costs."""
        _, offers, _ = self._play(costs)
        seats = np.where(self.is_paced, self.left, np.inf)
        low = self.floors
        high = np.maximum((self.scores @ np.array([1, _MOST_SCALES])).max(0), low)
        for _ in range(2):
            grid = np.linspace(low, high, _PRICES)
            sales = np.stack([(offers * chances_of(self.scores, prices)).sum(0) for prices in grid])
            best = grid[(grid * np.minimum(sales, seats)).argmax(0), np.arange(len(costs))]
            gap = grid[1] - grid[0]
            low = np.maximum(best - gap, self.floors)
            high = best + gap
        return best

    def _play(self, costs: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the requests' total gain, the offers [S, M] to those like each one, and the items' sales [M]."""
        gains, seats = gains_of(self.scores, costs, self.floors, self.reserves)
        logits = np.where(self.eligible, gains / self.temperature, -np.inf)
        # In period k, the items up to k are open. Each request of the sample stands for so many of its requests.
        counts = -np.diff(self.buyers, append=0) / len(logits)
        [periods] = np.nonzero(counts)
        firsts = np.append(0, periods[:-1] + 1)
        of_items = np.searchsorted(periods, np.arange(len(costs)))

        # The items that close together are summed first, which spares most of the logarithms.
        tops = np.maximum(np.maximum.reduceat(logits, firsts, axis=1), 0)
        shares = np.exp(logits - tops[:, of_items])
        sums = np.maximum(np.add.reduceat(shares, firsts, axis=1), np.finfo(float).tiny)
        totals = np.logaddexp(np.logaddexp.accumulate(tops + np.log(sums), axis=1), 0)
        reach = np.logaddexp.accumulate((np.log(counts[periods]) - totals)[:, ::-1], axis=1)[:, ::-1]
        offers = shares * np.exp(tops + reach)[:, of_items]
        return self.temperature * float(totals.sum(0) @ counts[periods]), offers, (offers * seats).sum(0)
