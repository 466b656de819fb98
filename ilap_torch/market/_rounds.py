"""Clear the markets of a batch of instances, round after round."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from ilap_torch.core.devices import to_device
from ilap_torch.core.shards import shards
from ilap_torch.market._arrays import ranks, select, to_host
from ilap_torch.market._clearing import clear
from ilap_torch.market.problem import Allocation, Cleared, Market
from ilap_torch.matrices import Batch, Jittered, LazyMatrix, Values

# A market of more pairs gets noise of this scale on its scores, whose own scale is 0..1.
_LARGE = 2**19
_JITTER = 1e-4

# Is entered, with the name of a phase, around the work of that phase.
Watch = Callable[[str], AbstractContextManager[Any]]
unwatched: Watch = nullcontext


class Outcome(NamedTuple):
    """One instance's allocation, and its prices [M] before any discount. See `Cleared` for the others."""

    allocation: Allocation
    prices: np.ndarray
    gap: float = 0.0
    supported: bool = True


class WarmStarts(nn.Module):
    """Keeps the `prices` [B, M] with which each LP of a round starts where the same LP of the last round ended.

    `seed` and the `instances`' numbers name the random streams that break ties. `map` applies a function to each
    instance; a pool's `map` clears them side by side.
    """

    def __init__(
        self, seed: int, instances: Sequence[int], solver: str = "auto", map: Callable[..., Iterable[Any]] = map
    ) -> None:
        super().__init__()
        self.seed, self.instances, self.solver, self.map = seed, instances, solver, map
        self.prices: dict[int, np.ndarray] = {}

    def get_extra_state(self) -> dict[int, torch.Tensor]:
        return {step: torch.tensor(prices) for step, prices in self.prices.items()}

    def set_extra_state(self, state: dict[int, torch.Tensor]) -> None:
        self.prices = {step: prices.numpy() for step, prices in state.items()}


@dataclass
class Solver:
    """One round: each instance's market, and the ways to allocate in it.

    `scales` are those of the instances' scores, if not 1.
    """

    starts: WarmStarts
    markets: Sequence[Market]
    round: int
    watch: Watch = unwatched
    scales: Sequence[float] = ()
    _step: int = 0

    def clear(self, values: Values, which: str = "lowest") -> list[Outcome]:
        """The allocations of greatest value, with their lowest equilibrium prices, or more quickly "any"."""
        starts, step = self.starts, self._step
        warm_start = starts.prices.get(step, [None] * len(self.markets))
        with self.watch("solve"):
            cleared = self._each(
                partial(clear_jittered, solver=starts.solver, which=which),
                values,
                f"ties {step}",
                warm_start,
                self.scales or [1] * len(self.markets),
            )
        starts.prices[step], self._step = np.stack([each.warm_start for each in cleared]), step + 1
        return [Outcome(each.allocation, each.prices, each.gap, each.supported) for each in cleared]

    def smoothed(self, values: Values, outcomes: Sequence[Outcome], temperatures: Sequence[float]) -> list[Outcome]:
        """The same allocations, with `expected_prices` on these values."""
        from ilap_torch.market._expected import expected_prices

        allocations, prices, *_ = zip(*outcomes, strict=True)
        with self.watch("price"):
            return list(
                map(
                    Outcome,
                    allocations,
                    self._each(expected_prices, values, "expected prices", allocations, prices, temperatures),
                )
            )

    def ration(self, values: Values) -> list[tuple[Allocation, Allocation]]:
        """Users ask for their best items, and a lottery shares out the seats. Returns who is served, and who not."""
        with self.watch("solve"):
            return self._each(_ration, values, "lottery")

    def _each(self, function: Callable[..., Any], values: Values, purpose: str, *more: Iterable[Any]) -> list[Any]:
        starts = self.starts
        generators = [shards().stream(starts.seed, instance, purpose, self.round) for instance in starts.instances]
        return list(starts.map(function, Batch.of(values), self.markets, generators, *more))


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
    # Under rules, ties may have to go to the previous pairs.
    if market.active * items > _LARGE and not market.rules:
        noise = _JITTER * scale * generator.standard_exponential(users + items, dtype=np.float32)
        values = Jittered(values, to_device(noise, values), to_device(generator.permutation(users), values))
    return clear(values, market, generator, warm_start, solver, which)


def _ration(values: LazyMatrix, market: Market, generator: np.random.Generator) -> tuple[Allocation, Allocation]:
    from ilap_torch.market.estimate import Candidates

    # Users ask for an item even if it has no seat, or is worth nothing.
    asked = Candidates(values, replace(market, capacities=market.capacities + 1, fill=True), generator, values.device)
    asked.spare = 3
    asked.list_all(asked.place(np.zeros(asked.width)), 2 * asked.least_noise)
    order = generator.permutation(len(asked.users))
    users, items, worths = (to_host(each)[order] for each in (asked.users, asked.items, asked.values))
    [keys] = select(ranks(users, asked.size, worths) < to_host(asked.demands)[users], users * asked.width + items)
    users, items = np.divmod(np.sort(keys), asked.width)
    served = ranks(items, asked.width, generator.random(len(items))) < market.capacities[items]
    return Allocation(*select(served, asked.rows[users], items)), Allocation(*select(~served, asked.rows[users], items))
