"""Short lists: stream blocks of users, and keep each one's best few items at the present prices."""

from collections.abc import Iterator
from math import inf
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ilap_torch.core.devices import to_device, to_host
from ilap_torch.core.progress import progress
from ilap_torch.core.stopwatch import profiled
from ilap_torch.market._groups import select
from ilap_torch.market._market import Market, require_sound
from ilap_torch.market._shortlist import shortlist
from ilap_torch.matrices import ByItem, Dense, Matrix, block_rows, is_one_block


class Lists(NamedTuple):
    """Listed pairs [K] with their values, a user's side by side, and a `cutoff` [n] on each user's other surpluses."""

    users: Tensor
    items: Tensor
    values: Tensor
    cutoffs: Tensor


class Lister:
    """A market on its device. Only users with demand are in it, and they are numbered in a random order.

    So the first few are a fair sample, and no tie goes by the order of a file. Its values and prices include
    any `premium` for the market's duties: the `bonus` for filling, and the items' `reserves` [M].
    """

    def __init__(self, values: Matrix, market: Market, generator: np.random.Generator, premium: float = 0.0) -> None:
        self.values, self.generator, self.premium = market.masked(values), generator, premium
        order, self.market = market.shuffled(generator)
        self.minimums = np.zeros_like(market.capacities) if market.minimums is None else market.minimums
        self.bonus, self.reserves = premium * market.fill, premium * (self.minimums > 0)
        if premium:
            self.values = ByItem(Tensor.add_, self.values, to_device(self.bonus + self.reserves, values))
        capacities, demands, items = self.market.capacities, self.market.demands, values.shape[1]
        self.size, self.items, self.most_wanted = len(order), items, int(demands.max(initial=0))
        self.order, self.demands, self.capacities = (to_device(each, values) for each in (order, demands, capacities))
        self.everybody = torch.arange(self.size, device=values.device)
        # A market that makes one block is computed once.
        self.block, self._rows = None, self.order
        if self.size and is_one_block((self.size, items), values.device):
            self.block = next(self.values.blocks([self.order]))
            self.values, self._rows = Dense(self.block), self.everybody
        self._numbers = self.order.new_empty(self.values.shape[0]).scatter_(0, self._rows, self.everybody)
        self._closed = to_device(np.where(capacities, 0, inf), values)
        # User u's noise for item i is entry u + i, so a block of it is a view.
        self.noise = to_device(generator.standard_exponential(self.size + items, dtype=np.float32), values)
        # Users of like demand are listed together, or one large demand would lengthen every list.
        self._tiers = [self.most_wanted]
        while (lower := demands[2 * demands < self._tiers[-1]]).size:
            self._tiers.append(int(lower.max()))

    def scale(self) -> tuple[float, float]:
        """The greatest of a few users' values, and how widely the positive ones spread."""
        _, items, values = next(self.values.candidates(self._rows[:16]))
        positive = to_host(values) - self.reserves[slice(None) if items is None else to_host(items)]
        positive = positive[(positive > 0) & (positive < inf)]
        top = max(float(positive.max(initial=0)), torch.finfo(values.dtype).tiny ** 0.5) + self.reserves.max()
        return top, top * float((positive / top).std()) if positive.size else 0.0

    @profiled("short lists")
    def best(
        self,
        users: Tensor,
        prices: Tensor,
        spare: int,
        heat: Tensor | float = 0.0,
        quick: bool = True,
        bidders: int = 0,
    ) -> Lists:
        """Each of these users' best items of positive value: their demand, and about `spare` more.

        Noise of scale `heat`, one number or one for each user [n], shuffles the items that nearly tie, so that
        like users list different ones. A `quick` list leaves out the items that tie with its cutoff. Each item is
        also listed by about so many `bidders` for it: those of a block who come closest to wanting it.
        """
        parts, cutoffs, waiting = [], prices.new_full((self.size,), inf), len(users)
        quick = quick and prices.device.type == "cpu"
        for demand, numbers, items, values, surplus in self._blocks(users, prices, heat):
            length = demand + demand // 2 + spare
            # Each block in turn brings its share, and one at least.
            share = -(-bidders * len(numbers) // waiting)
            bidders, waiting = bidders - share, waiting - len(numbers)
            rows, columns, cutoff = shortlist(surplus, length, quick, share)
            places = rows * values.shape[1] + columns
            columns = columns if items is None else items.view(-1).index_select(0, places)
            parts.append((numbers.index_select(0, rows), columns, values.view(-1).index_select(0, places)))
            cutoffs.scatter_(0, numbers, cutoff)
        users, items, values = (torch.cat(column) for column in zip(*parts, strict=True))
        del parts
        useful = (values > 0) & (self._closed.index_select(0, items) == 0)
        sound, whole = to_host(torch.stack([(values < inf).all() & ~cutoffs.isnan().any(), useful.all()]))
        require_sound(sound)
        users, items, values = (users, items, values) if whole else select(useful, users, items, values)
        return Lists(users, items, values, cutoffs)

    @profiled("short lists")
    def count_above(self, users: Tensor, prices: Tensor, limits: Tensor) -> Tensor:
        """For each of these users, how many items offer more surplus than that user's limit. Both are [n].

        Where nobody wants two items, the count stops at one.
        """
        counts = torch.zeros_like(self.everybody)
        for _, numbers, _, _, surplus in self._blocks(users, prices):
            surplus = surplus.amax(1, keepdim=True) if self.most_wanted == 1 else surplus
            above = surplus > limits.index_select(0, numbers)[:, None]
            counts.scatter_(0, numbers, above.sum(1, dtype=torch.int32).long())
        return counts

    @profiled("short lists")
    def favourites(self) -> tuple[Tensor, Tensor]:
        """As many of each user's best eligible items as the user demands, whatever they are worth."""
        parts = []
        for demand, numbers, items, values, _ in self._blocks(self.everybody):
            # Measured from the best, ties are zeros, which the least noise can part.
            behind = values - values.amax(1, keepdim=True).nan_to_num_(neginf=0)
            best, columns = self._shaken(behind, numbers, 1e-30).topk(min(demand, values.shape[1]))
            wanted = torch.arange(best.shape[1], device=best.device) < self.demands.index_select(0, numbers)[:, None]
            columns = columns if items is None else items.gather(1, columns)
            parts.append((numbers[:, None].expand_as(columns), columns, best.masked_fill_(~wanted, -inf)))
        users, items, behind = (torch.cat([each.flatten() for each in column]) for column in zip(*parts, strict=True))
        require_sound(not to_host(behind.isnan().any()))
        users, items = select(behind > -inf, users, items)
        return users, items

    @profiled("short lists")
    def bidders(self, items: Tensor, stakes: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """The users, items and values of the `count` highest bids for each of these items, and perhaps more.

        `stakes` [n] is what each user must give up for another item.
        """
        wanted, parts = torch.zeros_like(self.capacities, dtype=torch.bool).index_fill_(0, items, True), []
        for _, users, stored, block, _ in self._blocks(self.everybody):
            if stored is not None:
                pairs = users.repeat_interleave(block.shape[1]), stored.flatten(), block.flatten()
                parts.append(select(wanted[stored].flatten(), *pairs))
                continue
            values, each = block.index_select(1, items), min(2 * count * len(users) // self.size + 2, len(users))
            rows = (values - stakes.index_select(0, users)[:, None]).topk(each, dim=0).indices
            parts.append([users[rows].flatten(), items.repeat(each), values.gather(0, rows).flatten()])
        users, items, values = (torch.cat(column) for column in zip(*parts, strict=True))
        users, items, values = select(values > 0, users, items, values)
        return users, items, values

    @profiled("short lists")
    def bids(self, stakes: Tensor) -> Tensor:
        """The most [M] that anybody would pay for each item, given what each user [n] must give up for it."""
        bids = stakes.new_zeros(self.items)
        for _, numbers, items, values, _ in self._blocks(self.everybody):
            values -= stakes.index_select(0, numbers)[:, None]
            if items is None:
                bids = torch.maximum(bids, values.amax(0))
            else:
                bids.scatter_reduce_(0, items.flatten(), values.flatten(), "amax")
        return bids

    def _blocks(
        self, users: Tensor, prices: Tensor | None = None, heat: Tensor | float = 0.0
    ) -> Iterator[tuple[int, Tensor, Tensor | None, Tensor, Tensor]]:
        """Each block's greatest demand, users [b], items as `Matrix.candidates` has them, values and surpluses."""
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
                    surplus = self._shaken(values - (asking if items is None else asking[items]), numbers, heat)
                yield most, numbers, items, values, surplus

    def _shaken(self, block: Tensor, users: Tensor, heat: Tensor | float) -> Tensor:
        if not isinstance(heat, Tensor) and not heat:
            return block
        # A stretch drawn by chance, so that no user's noise goes by the order of a file.
        first = int(self.generator.integers(self.size - len(users) + 1))
        noise = self.noise[first : first + len(users) + block.shape[1] - 1].unfold(0, block.shape[1], 1)
        if isinstance(heat, Tensor):
            return block.addcmul_(noise, heat.index_select(0, users)[:, None])
        return block.add_(noise, alpha=heat)
