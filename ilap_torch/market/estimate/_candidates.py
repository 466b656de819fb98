"""Candidate lists: stream blocks of users, and keep each one's best few items at the present prices."""

from collections.abc import Iterator
from math import inf
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ilap_torch.core.devices import to_device, to_host
from ilap_torch.core.progress import progress
from ilap_torch.core.stopwatch import profiled
from ilap_torch.market.estimate._segments import select, sums
from ilap_torch.market.estimate._top import shortlist
from ilap_torch.market.problem import Allocation, Market, require_sound
from ilap_torch.matrices import Dense, LazyMatrix, block_rows, is_one_block


class Candidates(NamedTuple):
    """Listed pairs [K] with their values, a user's side by side, and a `cutoff` [n] on each user's other surpluses."""

    users: Tensor
    items: Tensor
    values: Tensor
    cutoffs: Tensor


class Retriever:
    """Retrieves candidates from a market's `values`, which are minus infinity where a pair is not eligible.

    Only users with demand are in it, numbered in a random order. So the first few are a fair sample, and no tie goes
    by the order of a file.
    """

    def __init__(self, values: LazyMatrix, market: Market, generator: np.random.Generator) -> None:
        self.values, self.generator, items = values, generator, values.shape[1]
        order = generator.permutation(np.flatnonzero(market.demands))
        # One spare seat keeps an item that can never sell out from looking sold out.
        capacities, demands = np.minimum(market.capacities, len(order) + 1), np.minimum(market.demands[order], items)
        self.market = Market(capacities, demands, minimums=market.minimums, fill=market.fill)
        self.size, self.items, self.most_wanted = len(order), items, int(demands.max(initial=0))
        self.order, self.demands, self.capacities = (to_device(each, values) for each in (order, demands, capacities))
        self.everybody = torch.arange(self.size, device=values.device)
        # A market that makes one block is computed once.
        self.block, self._rows = None, self.order
        if self.size and is_one_block((self.size, items), values.device):
            self.block = next(self.values.blocks([self.order]))
            self.values, self._rows = Dense(self.block), self.everybody
        self._numbers = self.order.new_empty(self.values.shape[0]).scatter_(0, self._rows, self.everybody)
        self._closed, self._floors = to_device(np.stack([np.where(capacities, 0, inf), market.floors]), values)
        # User u's noise for item i is entry u + i, so a block of it is a view.
        self.noise = to_device(generator.standard_exponential(self.size + items, dtype=np.float32), values)
        # Users of like demand are listed together, or one large demand would lengthen every list.
        self._tiers = [self.most_wanted]
        while (lower := demands[2 * demands < self._tiers[-1]]).size:
            self._tiers.append(int(lower.max()))

    def scale(self) -> tuple[float, float]:
        """The largest size of a few users' best values, and how widely the values within that size spread."""
        values = to_host(next(self.values.candidates(self._rows[:16]))[2])
        sizes = np.abs(values.max(1))
        top = max(float(sizes[sizes < inf].max(initial=0)), torch.finfo(self.values.dtype).tiny ** 0.5)
        values = values[(values > (-top if self.market.has_lower_bounds else 0)) & (values < inf)]
        return top, top * float((values / top).std()) if values.size else 0.0

    @profiled("candidates")
    def best(
        self,
        users: Tensor,
        prices: Tensor,
        spare: int,
        perturbation: Tensor | float = 0.0,
        quick: bool = True,
        bidders: int = 0,
    ) -> Candidates:
        """Each of these users' best items that are of use: their demand, and about `spare` more.

        Noise of scale `perturbation`, one number or one for each user [n], shuffles the items that nearly tie, so that
        like users list different ones. A `quick` list leaves out the items that tie with its cutoff. Each item is
        also listed by about so many `bidders` for it: those of a block who come closest to wanting it.
        """
        cutoffs, waiting, end = prices.new_full((self.size,), inf), len(users), 0
        # Made beforehand, since small results that outlive each block would fragment the heap.
        room = len(users) * min(2 * (spare + self.market.wanted // self.size), self.items) + bidders * self.items
        found = [like.new_empty(room) for like in (users, users, prices)]
        quick = quick and prices.device.type == "cpu"
        for demand, numbers, items, values, surplus in self._blocks(users, prices, perturbation):
            length = demand + demand // 2 + spare
            # Each block in turn brings its share, and one at least.
            share = -(-bidders * len(numbers) // waiting)
            bidders, waiting = bidders - share, waiting - len(numbers)
            rows, columns, cutoff = shortlist(surplus, length, quick, share)
            places = rows * values.shape[1] + columns
            columns = columns if items is None else items.view(-1).index_select(0, places)
            start, end = end, end + len(rows)
            if end > len(found[0]):
                found = [pad(each[:start], (0, 2 * end - start)) for each in found]
            parts = numbers.index_select(0, rows), columns, values.view(-1).index_select(0, places)
            for each, part in zip(found, parts, strict=True):
                each[start:end] = part
            cutoffs.scatter_(0, numbers, cutoff)
        users, items, values = (each[:end] for each in found)
        useful = values > self._floors.index_select(0, items)
        sound, whole = to_host(torch.stack([(values < inf).all() & ~cutoffs.isnan().any(), useful.all()]))
        require_sound(sound)
        users, items, values = (users, items, values) if whole else select(useful, users, items, values)
        return Candidates(users, items, values, cutoffs)

    @profiled("candidates")
    def best_rivals(self, users: Tensor, prices: Tensor, holders: Tensor, held: Tensor) -> Tensor:
        """For each of these users, a bound [n] on the surplus of the items that they do not hold. It takes one maximum.

        `holders` and `held` [K] are the users and items of the pairs that are held.
        """
        rivals, counts = prices.new_full((self.size,), inf), sums(holders, torch.ones_like(holders), self.size)
        firsts, held = counts.cumsum(0) - counts, pad(held.index_select(0, holders.argsort()), (0, self.most_wanted))
        for demand, numbers, items, _, surplus in self._blocks(users, prices):
            if items is None:
                steps = torch.arange(demand, device=users.device)
                penalties = surplus.new_zeros(len(numbers), demand).masked_fill_(steps < counts[numbers, None], -inf)
                surplus.scatter_add_(1, held[firsts[numbers, None] + steps], penalties)
            rivals.scatter_(0, numbers, surplus.amax(1))
        return rivals

    @profiled("candidates")
    def favourites(self) -> tuple[Tensor, Tensor]:
        """As many of each user's best eligible items as the user demands, whatever they are worth."""
        parts = []
        for demand, numbers, items, values, _ in self._blocks(self.everybody):
            # Measured from the best, ties are zeros, which the least noise can part.
            behind = values - values.amax(1, keepdim=True).nan_to_num_(neginf=0)
            best, columns = self._perturbed(behind, numbers, 1e-30).topk(min(demand, values.shape[1]))
            wanted = torch.arange(best.shape[1], device=best.device) < self.demands.index_select(0, numbers)[:, None]
            columns = columns if items is None else items.gather(1, columns)
            parts.append((numbers[:, None].expand_as(columns), columns, best.masked_fill_(~wanted, -inf)))
        users, items, behind = (torch.cat([each.flatten() for each in column]) for column in zip(*parts, strict=True))
        require_sound(not to_host(behind.isnan().any()))
        users, items = select(behind > -inf, users, items)
        return users, items

    @profiled("candidates")
    def bids(self, user_duals: Tensor) -> Tensor:
        """The most [M] that anybody would pay for each item, given what each user [n] must give up for it."""
        bids = user_duals.new_zeros(self.items)
        for _, numbers, items, values, _ in self._blocks(self.everybody):
            values -= user_duals.index_select(0, numbers)[:, None]
            if items is None:
                bids = torch.maximum(bids, values.amax(0))
            else:
                bids.scatter_reduce_(0, items.flatten(), values.flatten(), "amax")
        return bids

    def allocation(self, users: Tensor, items: Tensor) -> Allocation:
        """These pairs, on the host and under the market's own numbers."""
        keys = (self.order.index_select(0, users) * self.items + items).sort().values
        return Allocation(*np.divmod(to_host(keys), self.items))

    def look_up(self, pairs: Allocation) -> tuple[Tensor, Tensor, Tensor]:
        """The other way: the users, items and values of the market's pairs, on the device."""
        users, items = (to_device(each, self.values) for each in pairs)
        ascending, numbers = self.order.sort()
        users = numbers.index_select(0, torch.searchsorted(ascending, users))
        return users, items, self.values.at(self._rows.index_select(0, users), items)

    def _blocks(
        self, users: Tensor, prices: Tensor | None = None, perturbation: Tensor | float = 0.0
    ) -> Iterator[tuple[int, Tensor, Tensor | None, Tensor, Tensor]]:
        """Each block's greatest demand, users [b], items as `LazyMatrix.candidates` has them, values and surpluses."""
        asking = None if prices is None else prices + self._closed
        for most, fewer in zip(self._tiers, [*self._tiers[1:], 0], strict=True):
            tier = users
            if len(self._tiers) > 1:
                demands = self.demands.index_select(0, users)
                [tier] = select((demands > fewer) & (demands <= most), users)
            if not len(tier):
                continue
            # In the matrix's own order, whatever belongs to the users of a block lies together.
            blocks = self.values.candidates(self._rows.index_select(0, tier).sort().values)
            count = -(-len(tier) // block_rows(self.items, users.device))
            for chunk, items, values in progress(blocks, "Clearing", count):
                numbers, surplus = self._numbers.index_select(0, chunk), values
                if asking is not None:
                    surplus = values - (asking if items is None else asking[items])
                    surplus = self._perturbed(surplus, numbers, perturbation)
                yield most, numbers, items, values, surplus

    def _perturbed(self, block: Tensor, users: Tensor, perturbation: Tensor | float) -> Tensor:
        if not isinstance(perturbation, Tensor) and not perturbation:
            return block
        # A stretch drawn by chance, so that no user's noise goes by the order of a file.
        first = int(self.generator.integers(self.size - len(users) + 1))
        noise = self.noise[first : first + len(users) + block.shape[1] - 1].unfold(0, block.shape[1], 1)
        if isinstance(perturbation, Tensor):
            return block.addcmul_(noise, perturbation.index_select(0, users)[:, None])
        return block.add_(noise, alpha=perturbation)
