"""Clear the markets of a batch of instances, round after round."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ilap_torch.core.devices import to_device
from ilap_torch.market._allocation import Allocation
from ilap_torch.market._arrays import all_to_host, ranks, select
from ilap_torch.market._clearing import clear
from ilap_torch.market.problem import Cleared, Market
from ilap_torch.matrices import Batch, Jittered, LazyMatrix, Values

# A market of more pairs gets noise of this scale on its scores, whose own scale is 0..1.
_LARGE = 2**19
_JITTER = 1e-4

# Is entered, with the name of a phase, around the work of that phase.
Watch = Callable[[str], AbstractContextManager[Any]]
unwatched: Watch = nullcontext


@dataclass
class WarmStarts:
    """This keeps the `prices` [B, M] at which the first LP of the last round ended, for the next to start from.

    `seed` and the `instances`' numbers name the random streams that break ties. `map` applies a function to each
    instance; a pool's `map` clears them side by side.
    """

    seed: int
    instances: Sequence[int]
    solver: str = "auto"
    map: Callable[..., Iterable[Any]] = map
    prices: np.ndarray | None = None


@dataclass
class Solver:
    """A solver has each instance's market in one round, and the ways to allocate in it.

    `scales` are those of the instances' scores, if not 1. No seat goes for less than the `reserve`.
    """

    starts: WarmStarts
    markets: Sequence[Market]
    round: int
    watch: Watch = unwatched
    scales: Sequence[float] = ()
    reserve: float = 0.0

    def __post_init__(self) -> None:
        self._step = 0
        prices = self.starts.prices
        self._hints: list[Any] = [None] * len(self.markets) if prices is None else list(prices)

    def clear(self, values: Values, which: str = "lowest", instances: Sequence[int] | None = None) -> list[Cleared]:
        """Find the allocations of greatest value, with their lowest equilibrium prices, or more quickly "any".

        A later LP of the round starts from the prices of the one before it. It may be limited to some `instances`,
        which are given by their places in the batch.
        """
        matrices = self._above_reserve(values)
        scales = self.scales or [1] * len(self.markets)
        generators = self._generators(f"ties {self._step}")

        def clear_one(place: int) -> Cleared:
            market = self.markets[place]
            hint = self._hints[place]
            cleared = clear_jittered(
                matrices[place], market, generators[place], hint, scales[place], self.starts.solver, which
            )
            self._hints[place] = cleared.warm_start
            return cleared._replace(prices=cleared.prices + self.reserve)

        with self.watch("solve"):
            if instances is None:
                instances = range(len(self.markets))
            outcomes = list(self.starts.map(clear_one, instances))
        if self._step == 0:
            self.starts.prices = np.stack(self._hints)
        self._step += 1
        return outcomes

    def smoothed(self, values: Values, outcomes: Sequence[Cleared], temperatures: Sequence[float]) -> list[Cleared]:
        """Return the same allocations, with `expected_prices` on these values."""
        from ilap_torch.market._expected import expected_prices

        allocations = [each.allocation for each in outcomes]
        starts = [each.prices - self.reserve for each in outcomes]
        with self.watch("price"):
            prices = self._each(expected_prices, values, "expected prices", allocations, starts, temperatures)
        return [Cleared(pairs, own + self.reserve) for pairs, own in zip(allocations, prices, strict=True)]

    def ration(self, values: Values) -> list[tuple[Allocation, Allocation]]:
        """Users ask for their best items, and a lottery shares out the seats. Returns who is served, and who not."""
        with self.watch("solve"):
            return self._each(_ration, values, "lottery")

    def _each(self, function: Callable[..., Any], values: Values, purpose: str, *more: Iterable[Any]) -> list[Any]:
        matrices = self._above_reserve(values)
        return list(self.starts.map(function, matrices, self.markets, self._generators(purpose), *more))

    def _above_reserve(self, values: Values) -> Batch:
        """Take off each value the reserve for its seats."""
        matrices = Batch.of(values)
        if not self.reserve:
            return matrices
        seats = [np.ones(len(each.demands)) if each.sizes is None else each.sizes for each in self.markets]
        return matrices - to_device(self.reserve * np.stack(seats)[..., None], matrices[0])

    def _generators(self, purpose: str) -> list[np.random.Generator]:
        starts = self.starts
        shards = self.markets[0].shards
        return [shards.stream(starts.seed, instance, purpose, self.round) for instance in starts.instances]


def clear_jittered(
    values: LazyMatrix,
    market: Market,
    generator: np.random.Generator,
    warm_start: np.ndarray | None,
    scale: float,
    solver: str,
    which: str,
) -> Cleared:
    """Before users are known, their scores tie or nearly do, which in a large market takes long to settle exactly."""
    users, items = values.shape
    # Noise would take the ties from the previous pairs.
    if market.active * items > _LARGE and market.previous is None:
        noise = _JITTER * scale * generator.standard_exponential(users + items, dtype=np.float32)
        values = Jittered(values, to_device(noise, values), to_device(generator.permutation(users), values))
    return clear(values, market, generator, warm_start, solver, which)


def _ration(values: LazyMatrix, market: Market, generator: np.random.Generator) -> tuple[Allocation, Allocation]:
    from ilap_torch.market.estimate import Candidates

    # Users ask for an item even if it has no seat, or is worth nothing.
    asked = Candidates(values, replace(market, capacities=market.seats + 1, fill=True), generator, values.device)
    asked.spare = 3
    asked.list_all(np.zeros(asked.width), 2 * asked.least_noise)
    order = generator.permutation(len(asked.users))
    users, items, worths = (each[order] for each in all_to_host(asked.users, asked.items, asked.values))
    [keys] = select(ranks(users, asked.size, worths) < asked.wants[users], users * asked.width + items)
    users, items = np.divmod(np.sort(keys), asked.width)
    served = ranks(items, asked.width, generator.random(len(items))) < market.capacities[items]
    return Allocation(*select(served, asked.rows[users], items)), Allocation(*select(~served, asked.rows[users], items))
