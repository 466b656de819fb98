"""A week of invented shoppers, who reach the service through HTTP alone. The tests use this too.

Twelve items are restocked each day. Shoppers differ in their tastes and in how keen they are, half of them come only
once, and some days are a third busier or quieter than was expected.
"""

import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

import httpx
import numpy as np

_ITEMS = 12
_REGULARS = 100
_SEATS = 15
_EXPECTED = 500
_BUSYNESS = 1.0, 0.7, 1.3, 1.0, 0.8, 1.3, 0.9
# Under welfare, this share of the offers is taken, whatever the price.
_TAKEN = 0.8
# Under revenue, a shopper would pay so much for a star, give or take the noise.
MONEY = 20
_MONEY_NOISE = 4


class Week:
    """`days` has each day's visits. A visit is a shopper's id and their mean reward for each item, in stars."""

    def __init__(self, seed: int) -> None:
        self._rng = rng = np.random.default_rng(seed)
        quality = 0.4 * rng.normal(size=_ITEMS)
        traits = rng.normal(size=(2, _ITEMS))

        def shopper() -> np.ndarray:
            return np.clip(3 + quality + 0.7 * rng.normal() + 0.4 * rng.normal(size=2) @ traits, 0, 5)

        regulars = [(f"regular {number}", shopper()) for number in range(_REGULARS)]
        self.days = [
            [
                regulars[rng.integers(_REGULARS)] if rng.random() < 0.5 else (f"visitor {day} {number}", shopper())
                for number in range(round(busyness * _EXPECTED))
            ]
            for day, busyness in enumerate(_BUSYNESS)
        ]

    def first_come(self) -> float:
        """Return the reward if each visit were offered any item that is left."""
        total = 0.0
        for visits in self.days:
            left = np.full(_ITEMS, _SEATS)
            for _, means in visits:
                if left.any() and self._rng.random() < _TAKEN:
                    item = self._rng.choice(np.flatnonzero(left))
                    left[item] -= 1
                    total += means[item]
        return total

    def best_single_price(self) -> float:
        """Return the takings if each visit were offered the item that it likes most, at the best price in hindsight."""
        takings = []
        for price in np.linspace(40, 100, 31):
            sales = 0
            for visits in self.days:
                left = np.full(_ITEMS, _SEATS)
                for _, means in visits:
                    item = np.where(left > 0, means, -np.inf).argmax()
                    left[item] -= left[item] and self._rng.normal(MONEY * means[item], _MONEY_NOISE) >= price
                sales += _ITEMS * _SEATS - left.sum()
            takings.append(price * sales)
        return max(takings)

    def shop(
        self,
        client: httpx.Client,
        seconds: float,
        pace: str | None,
        for_revenue: bool = False,
        after_each_day: Callable[[], None] = lambda: None,
    ) -> float:
        """Return the week's reward, or its takings.

        Args:
            client: calls a service that has no items yet.
            seconds: the least that a day takes.
            pace: "closes" gives the items a clock, "expected" only a number of requests, and None neither.
            for_revenue: whether shoppers go by the price, and give no ratings.
            after_each_day: stands for the night, on a machine that may be too busy to learn by day.
        """
        total = 0.0
        sold = dict.fromkeys(range(_ITEMS), 0)
        for visits in self.days:
            terms: dict[str, object] = {"expected": _EXPECTED} if pace else {}
            if pace == "closes":
                terms["closes"] = (datetime.now(UTC) + timedelta(seconds=seconds)).isoformat()
            start = time.monotonic()
            for item, count in sold.items():
                client.put(f"/items/{item}", json={"capacity": count + _SEATS} | terms).raise_for_status()
            for number, (user, means) in enumerate(visits):
                time.sleep(max(start + seconds * number / len(visits) - time.monotonic(), 0))
                for offer in client.post("/offers", json={"user": user}).raise_for_status().json()["offers"]:
                    item = int(offer["item"])
                    takes = self._answer(client, offer, means[item], for_revenue)
                    sold[item] += takes
                    total += takes * (offer["price"] if for_revenue else means[item])
            after_each_day()
        return total

    def _answer(self, client: httpx.Client, offer: dict, mean: float, for_revenue: bool) -> bool:
        if for_revenue:
            takes = self._rng.normal(MONEY * mean, _MONEY_NOISE) >= offer["price"]
        else:
            takes = self._rng.random() < _TAKEN
        client.post(f"/offers/{offer['id']}/{'accept' if takes else 'decline'}").raise_for_status()
        if takes and not for_revenue:
            event = {name: offer[name] for name in ("id", "user", "item")} | {"reward": self._rng.normal(mean, 0.5)}
            client.post("/events", json=[event]).raise_for_status()
        return bool(takes)
