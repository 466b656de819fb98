"""Candidate lists come from streaming blocks of users, and keeping each one's best few items at the present prices."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from math import inf
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ilap_torch.core.progress import progress
from ilap_torch.core.seeding import spread_sample
from ilap_torch.core.stopwatch import profiled
from ilap_torch.core.threads import in_parallel, shares, thread_count
from ilap_torch.market._allocation import Allocation, pairs_in_block, places_in
from ilap_torch.market._arrays import Array, all_to_host, beside, full, maxima, namespace, select, sums, to_host
from ilap_torch.market._numbers import require_sound
from ilap_torch.market.estimate._shortlist import kernels, shortlist, strike_out
from ilap_torch.market.problem import (
    AnyValues,
    Device,
    Market,
    eligible_pairs,
    eligible_rows,
    gains_are_values,
    gains_of_block,
    gains_of_pairs,
)

# From some users [n] and a block [n, M] of their gains, which it may overwrite, to the numbers to rank their pairs by.
View = Callable[[Array, Array], Array]

# Pairs in a market that is listed whole, and in one whose values are computed once and held on the host.
_TINY = 2**14
_SMALL = 2**19
# Sparse rows are scanned like dense ones if they are longer than this, and hold more than one item in so many.
_LONG = 64
# Items listed beyond a user's demand.
_SPARE = 10
# Each item is also listed by some users who nearly want it. Else one whose price is far out would be lost to view.
_LEAST_BIDDERS = 10
# An item has so many bidders at a crowd of this size, and more with the root of a larger one. With much fewer, some
# small item that a sample has overpriced is often left short of buyers, and all the users are scanned three more times.
_USUAL_BIDDERS = 32
_USUAL_CROWD = 150
# The size and the spread of the values need only be known roughly, from so many users, or pairs of complete lists.
_SOME_USERS = 16
_SOME_PAIRS = 2048


def load_kernels(pairs: int) -> None:
    """Compile or load what a market of so many pairs needs for its lists, so that no round waits for it."""
    if pairs > _TINY:
        kernels()


class Candidates:
    """These are the pairs that are listed: their `users`, `items` and `values` [K].

    A sparse or tiny market's are `complete`.

    A pair's value here is what it gains in the market's objective.

    Only the users with demand are here, numbered from 0; `rows` [n] has their numbers in the market. A user's cutoff
    [n] bounds the surplus of the items that are not listed, at the prices of that user's last listing. They are
    `size` of the `total` in all processes, and listing for them needs no other process. Prices are given on the host.
    """

    def __init__(self, values: AnyValues, market: Market, generator: np.random.Generator, device: Device) -> None:
        self.market = market
        self.generator = generator
        self.spare = _SPARE
        self.shards = market.shards
        self.rows = places = np.flatnonzero(market.demands)
        self.size = len(self.rows)
        self.width = len(market.capacities)
        self.total = self._active = market.active
        self._wanted = market.wanted
        self.complete = self._is_sparse(values) or self.total * self.width <= _TINY
        self.small = self.total * self.width <= _SMALL
        if self.complete:
            users, items, worths = eligible_pairs(values, market)
            if not gains_are_values(market):
                worths = gains_of_pairs(market, Allocation(self.rows[users], items), worths)
            self._eligible = users, items, worths
            self._like: Array = worths
        elif self.small:
            self._block = eligible_rows(values, market)
            places = np.arange(self.size)
            self._like = self._block.reshape(-1)
        else:
            # Imported late, since torch takes longer to load than most markets of stated values take to solve.
            from ilap_torch.market.problem._matrices import Streamed

            self._streamed = Streamed(values, market, device)
            self._like = self._streamed.like
        self.dtype = np.dtype(f"f{self._like.itemsize}")
        self.epsilon = float(np.finfo(self.dtype).eps)
        self._floors = self.rounded(market.floors)
        self._places = self.place(places)
        # These are the demands, on the host.
        self.wants = np.minimum(market.demands[self.rows], self.width)
        self.demands = self.place(self.wants)
        self.users = self.demands[:0]
        self.items = self.demands[:0]
        self.values = self._like[:0]
        self.cutoffs = full(self._like, self.size, inf)
        self._listings = full(self.demands, self.size, 0)
        self._listed_at = [self._floors]
        if self.complete:
            if market.previous is not None or any(rule.compels for rule in market.rules):
                # A rule may need any pair, and so may the message that says why it cannot hold.
                self._floors[:] = -inf
            self._list_eligible()

    def _is_sparse(self, values: AnyValues) -> bool:
        """Say whether all the processes together store so few pairs that listing them all beats scanning."""
        if isinstance(values, csr_array):
            stored = float(values.nnz)
        elif self.size:
            stored = inf
        else:
            stored = 0.0
        return self.shards.sum(stored) <= self.total * max(_LONG, self.width // _LONG)

    @property
    def closed(self) -> np.ndarray:
        """Say which items [M] have no seats, and are kept out of the lists for that."""
        return self._floors == inf

    @cached_property
    def has_several(self) -> bool:
        """Say whether some user wants more than one item."""
        return bool(self.wants.max(initial=0) > 1)

    @property
    def rows_at_once(self) -> int:
        """A pass over fewer users than this is no quicker. On a GPU, its launches then take the time."""
        if namespace(self._like) is np:
            return 1
        return self._streamed.block_rows

    def list_every_pair(self, most: int) -> bool:
        """Make the lists complete, on the host and with no floors, unless more than so many pairs are eligible."""
        if not self.complete:
            found = []
            edges, blocks = self._blocks(self.place(np.arange(self.size)))
            for first, block in zip(edges, map(to_host, blocks), strict=False):
                require_sound(block.max() < inf)
                users, items = np.nonzero(block > -inf)
                found.append((users + first, items, block[users, items]))
                if sum(len(each[0]) for each in found) > most:
                    return False
            users, items, worths = map(np.concatenate, zip(*found, strict=True))
            self._eligible = users, items, worths
            self._like = worths
            self.demands = self.wants
            self.complete = True
        self._floors = np.full(self.width, -inf)
        self._list_eligible()
        return len(self.users) <= most

    def _list_eligible(self) -> None:
        self.users, self.items, self.values = self._eligible
        if self.values.min(initial=inf) <= self._floors.max(initial=-inf):
            self.keep(self.values > self._floors[self.items])

    def listed_whole(self, users: np.ndarray) -> "Candidates":
        """Return a copy that lists every pair of those of the market's `users` who are here."""
        users = np.intersect1d(users, self.rows)
        some = copy(self)
        some.include(Allocation(users.repeat(self.width), np.tile(np.arange(self.width), len(users))))
        return some

    def include(self, pairs: Allocation) -> None:
        """List those of the market's sorted `pairs` that are eligible, whatever their floors."""
        owners = places_in(self.rows, pairs.users)
        pairs = Allocation(owners[owners >= 0], pairs.items[owners >= 0])
        if self.complete or not len(pairs.users):
            return
        users = np.unique(pairs.users)
        values = [self.values]
        for part, block in self._unlisted(self.place(users)):
            rows, places = pairs_in_block(pairs, users[part])
            values.append(block[self.place(rows), self.place(pairs.items[places])])
        xp = namespace(self.values)
        self.users = xp.concatenate([self.users, self.place(pairs.users)])
        self.items = xp.concatenate([self.items, self.place(pairs.items)])
        self.values = xp.concatenate(values)
        require_sound(to_host((self.values < inf).all()))
        self.keep(self.values > -inf)

    def above(self, bar: float) -> "Candidates":
        """Return a copy for the market in which only the pairs of a greater value are eligible."""
        bar = np.nextafter(self.rounded(np.array([bar])), inf).item()
        some = copy(self)
        some.market = replace(self.market, floor=bar)
        some.keep(self.values >= bar)
        return some

    def place(self, array: np.ndarray) -> Array:
        """Return these numbers on the candidates' device, and in their precision."""
        return beside(self._like, array)

    def rounded(self, array: np.ndarray) -> np.ndarray:
        """Give numbers on the host the candidates' precision."""
        return array.astype(self.dtype, copy=False)

    def sample(self, total: int) -> "Candidates":
        """Return so many of the users, by chance, before anything is listed."""
        first = self.shards.before(self.size)
        size = total * (first + self.size) // self.total - total * first // self.total
        some = copy(self)
        chosen = np.sort(self.generator.choice(self.size, size, replace=False, shuffle=False))
        some.size = size
        some.total = total
        some.rows = self.rows[chosen]
        some.wants = self.wants[chosen]
        chosen = self.place(chosen)
        for name in ("_places", "demands", "cutoffs", "_listings"):
            setattr(some, name, getattr(self, name)[chosen])
        return some

    @cached_property
    def _some_values(self) -> np.ndarray:
        """Return a few rows of values, on the host."""
        if self.complete:
            return self.values[None, spread_sample(len(self.values), _SOME_PAIRS)]
        few = self.place(spread_sample(self.size, _SOME_USERS))
        return to_host(next(self._blocks(few)[1]))

    @cached_property
    def resolution(self) -> float:
        """Return the least difference between a few users' values, or 0 if none differ.

        For ranks or stars it is large.
        """
        levels = np.unique(self._some_values[:, :: self.width // 64 + 1])
        steps = np.diff(levels[np.isfinite(levels)])
        return float(steps.min()) if len(steps) else 0.0

    @cached_property
    def scale(self) -> tuple[float, float]:
        """Return the largest size of a few users' best values, and how widely the values within that size spread."""
        values = self._some_values
        sizes = np.abs(values.max(1, initial=-inf))
        top = max(float(sizes[sizes < inf].max(initial=0)), float(np.finfo(values.dtype).tiny) ** 0.5)
        lowest = -top if self.market.has_lower_bounds else 0
        values = values[(values > lowest) & (values < inf)]
        if not values.size:
            return top, 0.0
        return top, top * float((values / top).std())

    @property
    def least_noise(self) -> float:
        """Return the least noise that is enough to part tied items."""
        return self.scale[0] * (1 + 2 * self.market.has_lower_bounds) * max(8 * self.epsilon, 2.0**-32)

    @cached_property
    def _noise(self) -> Array:
        """Return exponential noise. Row r's noise for item i is entry r + i, so a block of it is a view."""
        return self.place(self.generator.standard_exponential(self.size + self.width, dtype=np.float32))

    def _turned_noise(self) -> Array:
        """Return the noise from a place drawn by chance, so that no user's noise goes by the order of a file."""
        turn = int(self.generator.integers(len(self._noise)))
        return namespace(self._noise).concatenate([self._noise[turn:], self._noise[:turn]])

    def uniform(self, keys: Array) -> Array:
        """Return a new random number in 0..1 for each key below n + M."""
        return namespace(keys).exp(-self._turned_noise()[keys])

    def list_all(self, prices: np.ndarray, noise: float, outside: float = inf, depth: float = inf) -> None:
        """Call `extend` for every list."""
        if not self.complete:
            self.extend(
                namespace(self._like).arange(self.size, device=self._like.device), prices, noise, outside, depth
            )

    @profiled("candidates")
    def extend(
        self,
        users: Array,
        prices: np.ndarray,
        noise: Array = None,
        outside: float = inf,
        depth: float = inf,
        view: View | None = None,
    ) -> None:
        """List the best items that these users have not listed yet: their demand, and `spare` more.

        `noise` is a scale, or one for each user, that shuffles the items that nearly tie, so that like users list
        different ones. Without it, only the cutoffs are found. Given the surplus of the `outside` option, each item is
        also listed by its best bidders among the others, and no list goes more than `depth` below its user's choices.
        Otherwise the pairs may be ranked by a `view` of their values, which the cutoffs are then in too.
        """
        xp = namespace(users)
        prices = self.rounded(prices)
        terms = self.place(np.stack([self._floors, prices]))
        is_bidding = outside < inf
        found: list[Any] = [(self.users, self.items, self.values)]
        tables: list[tuple[Array, ...]] = []
        self._listings[users] = len(self._listed_at)
        for tier, scales, demand in self._tiers(users, noise):
            length = demand and min(demand + demand // 2 + self.spare, self.width)
            sizes = length, demand * is_bidding, float(outside), depth
            work = len(tier) * self.width * (xp is np)
            scan = partial(self._scan, tier, (*terms, self._turned_noise(), scales), sizes, view)
            for lists, bids in in_parallel(scan, shares(len(tier), min(thread_count(work), len(tier))), work):
                found += lists
                tables.append(bids)
        if noise is None or not tables:
            self._listed_at = [*self._listed_at, prices]
            return

        if is_bidding:
            bidders, weakest = _best_bids(tables)
        else:
            bidders = None
            weakest = self._like[:0]
        columns = zip(*found, *([bidders] if bidders else []), strict=True)
        self.users, self.items, self.values = (xp.concatenate([x.reshape(-1) for x in each]) for each in columns)
        is_real = self.values > -inf
        highest, weakest, count = all_to_host(self.cutoffs[users].max(), weakest, xp.count_nonzero(is_real))
        require_sound(highest < inf)
        self.keep(is_real, count)
        if is_bidding and depth < inf:
            # Where an item's bidders go deeper than the lists, the cutoffs hold at a lower price too.
            prices = prices + (weakest + depth + self.least_noise).clip(max=0)
        self._listed_at = [*self._listed_at, prices]

    def _tiers(self, users: Array, noise: Array) -> Iterator[tuple[Array, Array, int]]:
        """Yield users of like demand, their scales of noise and their greatest demand, or 0 if there is no noise.

        They are listed together, or one large demand would lengthen every list.
        """
        if noise is None or isinstance(noise, float | int | np.floating):
            scales = full(self._like, len(users), float(noise or 0))
        else:
            scales = noise
        if len(users) and (noise is None or not self.has_several):
            yield users, scales, int(noise is not None)
            return
        demands = self.demands[users]
        while len(users):
            demand = int(to_host(demands.max()))
            tier, its_scales = select(2 * demands >= demand, users, scales)
            yield tier, its_scales, demand
            users, scales, demands = select(2 * demands < demand, users, scales, demands)

    def _scan(
        self,
        users: Array,
        terms: tuple[Array, ...],
        sizes: tuple[int, int, float, float],
        view: View | None,
        share: tuple[int, int],
    ) -> tuple[list[Array], tuple[Array, ...]]:
        """Return the lists and the bids of a share of the users, whose cutoffs it sets. See `shortlist`."""
        floors, prices, noise, scales = terms
        start, end = share
        lists = []
        xp = namespace(prices)
        users = users[start:end]
        noise = noise[start:]
        scales = scales[start:end]
        crowd = 3 * self._wanted * self.size // (self._active * self.width)
        # Lists get shallower with the root of the crowd, so a small item needs so many more bidders.
        most = int(_USUAL_BIDDERS * max(crowd / _USUAL_CROWD, 1) ** 0.5)
        if sizes[1]:
            bidder_slots = min(max(crowd, _LEAST_BIDDERS), most)
        else:
            bidder_slots = 1
        shape = self.width, bidder_slots
        bids = full(prices, shape, -inf), full(users, shape, 0), full(prices, shape, -inf)
        for part, block in self._unlisted(users):
            terms = prices, noise[part.start :], scales[part]
            if view is None:
                lists.append(shortlist(block, users[part], (floors, *terms), sizes, bids))
                continue
            no_floors = full(prices, self.width, -inf)
            viewed = view(users[part], xp.where(block > floors, block, -inf))
            owners, items, seen, cutoffs = shortlist(viewed, users[part], (no_floors, *terms), sizes, bids)
            values = block[xp.searchsorted(users[part], owners), items]
            lists.append([owners, items, xp.where(seen > -inf, values, -inf), cutoffs])
        self.cutoffs[users] = xp.concatenate([each.pop() for each in lists])
        return lists, bids

    def keep(self, chosen: Array, count: int | None = None) -> None:
        """Keep only the `chosen` pairs [K]. A device is not waited for if their `count` is given."""
        if count != len(chosen):
            self.users, self.items, self.values = select(chosen, self.users, self.items, self.values, count=count)

    def cutoffs_at(self, prices: np.ndarray) -> Array:
        """Return cutoffs [n] that hold at these prices [M], even after rounding."""
        falls = np.where(self._floors < inf, np.stack(self._listed_at) - self.rounded(prices), -inf).max(1)
        cutoffs = self.cutoffs + self.place(falls + self.epsilon * abs(falls))[self._listings]
        return cutoffs * (1 + self.epsilon * namespace(cutoffs).sign(cutoffs))

    @profiled("candidates")
    def bids(self, user_duals: Array, view: View | None, charged: Callable[[Array, Array], Array]) -> np.ndarray:
        """Return the most [M] that anybody would pay for each item, given what each user [n] must give up for it.

        What rules charge is taken off a block by the `view`, and is `charged` for lists of users and items.
        """
        if self.complete:
            users, items, values = self._eligible
            return self.shards.max(maxima(items, self.width, values - charged(users, items) - user_duals[users], 0))
        xp = namespace(user_duals)
        bids = full(user_duals, self.width, 0)
        everybody = xp.arange(self.size, device=bids.device)
        edges, blocks = self._blocks(everybody)
        for (start, end), block in zip(pairwise(edges), blocks, strict=True):
            if view is not None:
                block = view(everybody[start:end], block)
            block -= user_duals[start:end, None]
            if end:
                bids = xp.maximum(bids, xp.amax(block, 0))
        return self.shards.max(to_host(bids))

    def _blocks(self, users: Array) -> tuple[list[int], Iterator[Array]]:
        """Return where each block starts and ends among the users, and blocks [b, M], which may be overwritten."""
        rows = self._places[users]
        if self.small:
            edges = [0, len(users)]
            blocks = iter([self._block.take(rows, 0)])
        else:
            edges, blocks = self._streamed.blocks(rows)
        if gains_are_values(self.market):
            return edges, blocks
        owners = np.split(self.rows[to_host(users)], edges[1:-1])
        return edges, map(partial(gains_of_block, self.market), owners, blocks)

    def _unlisted(self, users: Array) -> Iterator[tuple[slice, Array]]:
        """Return each block's place among these users, and its values with minus infinity for the pairs that are
        listed.
        """
        edges, blocks = self._blocks(users)
        steps = zip(pairwise(edges), self._listed_in(users, edges), blocks, strict=True)
        for (start, end), (rows, items), block in progress(steps, "Clearing", len(edges) - 1):
            if len(rows):
                strike_out(block, rows, items, start)
            yield slice(start, end), block

    def _listed_in(self, users: Array, edges: list[int]) -> list[tuple[Array, Array]]:
        """Return listed pairs for each block of these users, with their users' places among them, or else -1."""
        xp = namespace(users)
        count = len(edges) - 1
        if not len(self.users):
            return [(self.users, self.items)] * count
        places = full(users, self.size, -1)
        places[users] = xp.arange(len(users), device=users.device)
        rows = places[self.users]
        items = self.items
        if strike_out.is_taken_for(self._like):
            # The kernel passes over the other blocks' pairs more quickly than they could be sorted out.
            return [(rows, items)] * count
        rows, items = select(rows >= 0, rows, items)
        numbers = rows // edges[1]
        order = xp.argsort(numbers, stable=True)
        rows = rows[order]
        items = items[order]
        ends = to_host(sums(numbers, count).cumsum(0)).tolist()
        return [(rows[first:last], items[first:last]) for first, last in pairwise([0, *ends])]


def _best_bids(tables: list[tuple[Array, ...]]) -> tuple[tuple[Array, ...], Array]:
    """Return the users, items and values of each item's highest bids in all tables, and the weakest [M]."""
    xp = namespace(tables[0][0])
    width, count = tables[0][0].shape
    items = xp.arange(width, device=tables[0][0].device)[:, None]
    bids, bidders, offered = tables[0]
    # A GPU has one table, and needs no order in it.
    if xp is np or len(tables) > 1:
        bids, bidders, offered = (xp.concatenate(each, 1) for each in zip(*tables, strict=True))
        best = xp.argsort(-bids)[:, :count]
        bids = bids[items, best]
        bidders = bidders[items, best]
        offered = offered[items, best]
    return (bidders, xp.broadcast_to(items, bidders.shape), offered), xp.amin(bids, 1)
