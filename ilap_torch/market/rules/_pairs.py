"""The pairs that a back end is given, and the search of all the others for any that the duals undervalue.

Users are numbered through all processes. Each searches its own users' pairs, and all of them hold the listed ones.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from math import inf

import numpy as np
from scipy.sparse import csr_array

from ilap_torch.core.low_rank import LowRank
from ilap_torch.core.progress import progress
from ilap_torch.core.shards import shards
from ilap_torch.market._arrays import to_host
from ilap_torch.market.problem import (
    Allocation,
    Allowed,
    AnyValues,
    Device,
    Market,
    eligible_pairs,
    require_sound,
    with_eligibility,
)
from ilap_torch.market.rules._rule import NO_PAIRS, places_among, spans

_BLOCK = 2**16
# A search adds so many items for a user beyond the demand, and in all this share of the pairs that are listed.
_SPARE, _GROWTH = 2, 0.25


class ValueRows:
    """Any values as blocks of float64 on the host, with minus infinity for the pairs that are not eligible."""

    def __init__(self, values: AnyValues, market: Market, unlisted: float | None = None) -> None:
        self._values, self._market, self._unlisted, self.width = values, market, unlisted, values.shape[1]
        self.first = shards().before(len(market.demands))

    def blocks(self, users: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """This process's of these ascending users a few at a time, and their rows [n, M], which may be overwritten."""
        size, users = max(_BLOCK // self.width, 1), users - self.first
        users = users[slice(*np.searchsorted(users, [0, len(self._market.demands)]))]
        chunks = [users[first : first + size] for first in range(0, len(users), size)]
        if isinstance(self._values, np.ndarray | csr_array):
            blocks: Iterator[np.ndarray] = map(self._stated, chunks)
        else:
            from ilap_torch.core.devices import to_device
            from ilap_torch.market._matrices import as_matrix, masked

            matrix = masked(as_matrix(self._values), self._market)
            on_device = matrix.blocks(to_device(users, matrix).split(size)) if chunks else iter(())
            blocks = (to_host(block).astype(np.float64, order="C") for block in on_device)
        for chunk, block in zip(chunks, blocks, strict=True):
            require_sound(block.max() < inf)
            yield chunk + self.first, block

    def _stated(self, users: np.ndarray) -> np.ndarray:
        values, eligible = self._values, self._market.eligible
        if isinstance(values, csr_array):
            block = np.full((len(users), self.width), -inf if self._unlisted is None else self._unlisted)
            stored = values[users].tocoo()
            block[stored.coords] = stored.data
        else:
            assert isinstance(values, np.ndarray)
            block = values[users]
        if isinstance(eligible, Allowed):
            limited = np.repeat(np.isin(users, eligible.limited)[:, None], self.width, 1)
            limited[places_in_block(users, eligible.keys, self.width)[:2]] = False
            block[limited] = -inf
        elif eligible is not None:
            block[~eligible[users]] = -inf
        for keys in self._market.excluded:
            assert isinstance(keys, np.ndarray)
            block[places_in_block(users, keys, self.width)[:2]] = -inf
        return block


def places_in_block(users: np.ndarray, keys: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and columns of those of the ascending flat `keys` that are in these users' block, and their places."""
    rows, places = spans(*np.searchsorted(keys, [users * width, (users + 1) * width]))
    return rows, keys[places] % width, places


class Listed:
    """Some of a market's eligible `pairs`, sorted, and their `values` [K]. They may be `complete`.

    At first they are those that sparse values store.
    """

    def __init__(self, values: AnyValues, market: Market, unlisted: float | None) -> None:
        self._rows, self._market, self._given = ValueRows(values, market, unlisted), market, values
        self._demands, self.width, group = shards().gather(market.demands), values.shape[1], shards()
        self.active, self._is_sparse = np.flatnonzero(self._demands), group.any(isinstance(values, csr_array))
        users, items, stored = *NO_PAIRS, np.zeros(0)
        if isinstance(values, csr_array):
            users, items, stored = eligible_pairs(with_eligibility(values, market, None)[0], market)
            users = users if len(self.active) == len(market.demands) else self._own_active()[users]
        self.pairs, self.values = Allocation(group.gather(users), group.gather(items)), group.gather(stored)
        self.complete = not group.any(not isinstance(values, csr_array) or unlisted is not None)

    def _own_active(self) -> np.ndarray:
        return np.flatnonzero(self._market.demands) + self._rows.first

    def add(self, wanted: Allocation) -> None:
        """List those of these pairs that are eligible."""
        keys = np.unique(wanted.users * self.width + wanted.items)
        keys = keys[places_among(self.pairs, Allocation(*np.divmod(keys, self.width))) < 0] if len(keys) else keys
        values = np.full(len(keys), -inf)
        for users, block in self._rows.blocks(np.unique(keys // self.width)):
            rows, columns, places = places_in_block(users, keys, self.width)
            values[places] = block[rows, columns]
        self._insert(*map(shards().gather, (keys[values > -inf], values[values > -inf])))

    def add_likely(self, generator: np.random.Generator, device: Device) -> np.ndarray | None:
        """List the pairs that are near the optimum of the market without its rules. Returns its prices [M]."""
        from ilap_torch.market.estimate import Candidates, estimate

        if self._is_sparse or not (self._market.wanted and self._market.capacities.any()):
            return None
        candidates = Candidates(self._given, replace(self._market, rules=None), generator, device)
        prices = estimate(candidates, None).prices
        users, items, values = map(to_host, (candidates.users, candidates.items, candidates.values))
        keys, first = np.unique(self._own_active()[users] * self.width + items, return_index=True)
        self._insert(*map(shards().gather, (keys, values[first].astype(np.float64))))
        return shards().first(to_host(prices).astype(np.float64))

    def add_all(self, most: int) -> bool:
        """List every eligible pair, unless there are more than so many."""
        found, count = [(NO_PAIRS.users, np.zeros(0))], 0
        for users, block in self._rows.blocks(self.active) if not self.complete else ():
            rows, items = np.nonzero(block > -inf)
            if (count := count + len(rows)) > most:
                break
            found.append((users[rows] * self.width + items, block[rows, items]))
        if shards().sum(count) > most:
            return False
        self._insert(*_gathered(found))
        self.complete = True
        return len(self.values) <= most

    def add_gainful(
        self, surplus: Callable[[np.ndarray, np.ndarray], np.ndarray], floor: float, generator: np.random.Generator
    ) -> bool:
        """List some of the other pairs of at least this value whose surplus is positive. False if there are none.

        `surplus` takes some users [n] and their values [n, M].
        """
        if self.complete or not len(self.active):
            return False
        from ilap_torch.market.estimate import shortlist

        keys, width = self.pairs.users * self.width + self.pairs.items, self.width
        found = [(NO_PAIRS.users, np.zeros(0), np.zeros(0))]
        free, noise = np.zeros(width), generator.standard_exponential(2 * _BLOCK + width)
        bids = np.zeros((width, 1)), np.zeros((width, 1), np.int64), np.zeros((width, 1))
        blocks = self._rows.blocks(self.active)
        for users, values in progress(blocks, "Clearing", -(-len(self.active) // max(_BLOCK // width, 1))):
            gains = surplus(users, values)
            gains[values == -inf if floor == -inf else values < floor] = -inf
            gains[places_in_block(users, keys, width)[:2]] = -inf
            if len(rows := np.flatnonzero((best := gains.max(1)) > 0)):
                # Without noise, like users would all list the few items that are too cheap.
                terms = free, free, noise[generator.integers(_BLOCK) :], best[rows] / 4
                sizes = int(min(self._demands[users[rows]].max() + _SPARE, width)), 0, 0.0, inf
                rows, items = shortlist(gains[rows], rows, terms, sizes, bids)[:2]
                found.append((users[rows] * width + items, values[rows, items], gains[rows, items]))
        new, values, gains = _gathered(found)
        if not len(new):
            return False
        most = int(_GROWTH * len(keys)) + 2 * len(self.active) + width
        chosen = np.argsort(-gains * shards().common(generator).standard_exponential(len(new)))[:most]
        chosen = chosen[np.argsort(new[chosen])]
        self._insert(new[chosen], values[chosen])
        return True

    def _insert(self, keys: np.ndarray, values: np.ndarray) -> None:
        """These ascending keys, but for those that are listed already."""
        if not len(keys):
            return
        listed = self.pairs.users * self.width + self.pairs.items
        new = np.append(listed, -1)[places := np.searchsorted(listed, keys)] != keys
        self.pairs = Allocation(*np.divmod(np.insert(listed, places[new], keys[new]), self.width))
        self.values = np.insert(self.values, places[new], values[new])


def _gathered(parts: Sequence[tuple[np.ndarray, ...]]) -> list[np.ndarray]:
    """Each column of all processes' parts."""
    return [shards().gather(np.concatenate(column)) for column in zip(*parts, strict=True)]


def all_ones(market: Market) -> LowRank:
    """Values under which every pair is as good as any other."""
    return LowRank(np.ones((len(market.demands), 1)), np.ones((len(market.capacities), 1)))
