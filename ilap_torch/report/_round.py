"""This module holds one real round, and the page that shows it to its organiser."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ilap_torch.data.tables import Ratings
from ilap_torch.market import MOST_SEATS, AnyValues, Market, PricedAllocation, first_choice_obstacles, limit_counts
from ilap_torch.report._html import rendered

# A list that is too long to show whole is cut to a sample, so that the page stays small. Totals count everybody.
_MOST_ROWS = 2000
_SAMPLE_ROWS = 200
_UNLISTED = 4
_CHOICES = (
    "First choice",
    "Second choice",
    "Third choice",
    "A later choice",
    "An item that they did not list",
    "Nothing",
)


@dataclass(frozen=True)
class Round:
    """This is one real round, whose `ratings` have the ids.

    The offer's pairs [K] have their `expected` values, `deviations` and `ranks` from 1.

    The values were `stated` by the users, or else estimated. Only the page needs the ranks, of which 0 is for an
    unlisted pair, the `values` of all eligible pairs, and the `previous` allocation's users and items.
    The `method` is "total", "revenue", "turns" or the items' "ranks". The users may have `turns` [N].
    """

    ratings: Ratings
    market: Market
    offer: PricedAllocation
    expected: np.ndarray
    deviations: np.ndarray
    ranks: np.ndarray | None
    stated: bool
    values: AnyValues
    previous: tuple[np.ndarray, np.ndarray] | None
    method: str = "total"
    turns: np.ndarray | None = None

    @property
    def users(self) -> Sequence[str]:
        return self.ratings.user_ids

    @property
    def items(self) -> Sequence[str]:
        return self.ratings.item_ids

    @property
    def has_prices(self) -> bool:
        return self.method in ("total", "revenue")

    def page(self, notes: Sequence[str]) -> bytes:
        assert self.ranks is not None
        account = self.ratings.account
        market = self.market
        users, items = self.offer.allocation
        seats = None if market.sizes is None else market.sizes[users]
        got = np.bincount(users, minlength=len(self.users))
        loads = np.bincount(items, seats, len(self.items))
        unserved = np.flatnonzero((got == 0) & (market.demands > 0))
        best = np.full(len(self.users), len(_CHOICES) - 1)
        np.minimum.at(best, users, np.where(self.ranks > 0, np.minimum(self.ranks, _UNLISTED) - 1, _UNLISTED))
        counts = np.bincount(best[market.demands > 0], minlength=len(_CHOICES)).tolist()
        missed = np.flatnonzero((best > 0) & (market.demands > 0))
        moved = self.previous and self._changes()
        turns = None
        if self.turns is not None:
            turns = dict(zip(self.users, self.turns.tolist(), strict=True))
        mean_value = self.expected.mean() if len(users) else None
        return rendered(
            "round.html",
            stated=self.stated,
            for_revenue=self.method == "revenue",
            method=self.method,
            has_prices=self.has_prices,
            turns=turns,
            market=market,
            placed=len(users),
            taken=int(loads.sum()),
            offer=self.offer,
            limits=list(limit_counts(market, self.offer.allocation)),
            moved=moved and _cut(moved),
            moved_count=len(moved or ()),
            obstacles=self._obstacles(_cut(missed)),
            missed_count=len(missed),
            seats=sum(market.capacities.tolist()),
            full=int(((loads == market.capacities) & (loads > 0)).sum()),
            open_items=int(np.count_nonzero(market.capacities)),
            short=int(((got > 0) & (got < market.demands)).sum()),
            mean_value=mean_value,
            choices=[
                each for place, each in enumerate(zip(_CHOICES, counts, strict=True)) if each[1] or place != _UNLISTED
            ],
            items=self._item_rows(loads),
            item_count=len(self.items),
            bound=market.fill or (market.minimums is not None and ((loads == market.minimums) & (loads > 0)).any()),
            subsidised=bool((self.offer.prices < 0).any()),
            pairs=self._pair_rows(self.ranks),
            unserved=[self.users[user] for user in _cut(unserved)],
            unserved_count=len(unserved),
            notes=notes,
            account=account,
            columns=_cut(list(account.roles.items())),
            number=_number,
            out_of=_out_of,
        )

    def _item_rows(self, loads: np.ndarray) -> list[dict[str, Any]]:
        """Return the items' rows by price, and then by how full they are.

        If there are too many, those whose prices are furthest from zero.
        """
        market = self.market
        offer = self.offer
        prices = offer.equilibrium_prices
        full = loads / np.maximum(market.capacities, 1)
        shown = _cut(np.argsort(-np.abs(prices), kind="stable"))
        return [
            {
                "name": self.items[item],
                "load": int(loads[item]),
                "capacity": int(market.capacities[item]),
                "minimum": 0 if market.minimums is None else int(market.minimums[item]),
                "price": offer.prices[item],
                "gain": max(prices[item], 0),
            }
            for item in shown[np.lexsort((-full[shown], -prices[shown]))]
        ]

    def _pair_rows(self, ranks: np.ndarray) -> list[tuple[str, str, int, float]]:
        columns = (_cut(each).tolist() for each in (*self.offer.allocation, ranks, self.expected))
        return [
            (self.users[user], self.items[item], rank, value) for user, item, rank, value in zip(*columns, strict=True)
        ]

    def _changes(self) -> list[tuple[str, list[str], list[str]]]:
        """Return each user whose items differ from the previous ones, with what was lost and what was gained."""
        assert self.previous is not None
        before = _as_set(*self.previous)
        after = _as_set(*self.offer.allocation)
        lost = defaultdict(list)
        gained = defaultdict(list)
        for user, item in sorted(before - after):
            lost[user].append(self.items[item])
        for user, item in sorted(after - before):
            gained[user].append(self.items[item])
        return [(self.users[user], lost[user], gained[user]) for user in sorted(lost.keys() | gained.keys())]

    def _obstacles(self, users: np.ndarray) -> list[tuple[str, str, list[str]]]:
        """Return these users' first choices, and the bounds that stood in the way."""
        found = first_choice_obstacles(self.values, self.market, self.offer.allocation, users)
        return [(self.users[user], self.items[item], bounds) for user, item, bounds in found]


def _as_set(users: np.ndarray, items: np.ndarray) -> set[tuple[int, int]]:
    return set(zip(users.tolist(), items.tolist(), strict=True))


def _cut(rows: Any) -> Any:
    return rows if len(rows) <= _MOST_ROWS else rows[:_SAMPLE_ROWS]


def _out_of(seats: int) -> str:
    if seats < MOST_SEATS:
        return f" of {_number(seats)}"
    return " (no limit)"


def _number(value: float) -> str:
    """Format a number with about three digits, but never fewer than the cents."""
    if abs(value) >= 10:
        return f"{value:,.2f}".removesuffix(".00").replace("-", "\u2212")
    return np.format_float_positional(value + 0.0, 3, fractional=False, trim="-").replace("-", "\u2212")
