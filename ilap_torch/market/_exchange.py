"""Clear the markets of a batch of instances, round after round."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from ilap_torch.core.devices import to_device
from ilap_torch.core.seeding import stream
from ilap_torch.market._clearing import Cleared, allocated, clear
from ilap_torch.market._expected import expected_prices
from ilap_torch.market._groups import ranks, select
from ilap_torch.market._lists import Lister
from ilap_torch.market._market import Allocation, Market
from ilap_torch.matrices import Batch, Jittered, Matrix, Values

# A market of more pairs gets noise of this scale on its scores, whose own scale is 0..1.
_LARGE = 2**19
_JITTER = 1e-4

# Is entered, with the name of a phase, around the work of that phase.
Watch = Callable[[str], AbstractContextManager[Any]]
unwatched: Watch = nullcontext


class Outcome(NamedTuple):
    """One instance's allocation, and its prices [M] before any discount."""

    allocation: Allocation
    prices: np.ndarray


class Exchange(nn.Module):
    """Keeps the `hints` [B, M] with which each LP of a round starts where the same LP of the last round ended.

    `seed` and the `instances`' numbers name the random streams that break ties. `map` applies a function to each
    instance; a pool's `map` clears them side by side.
    """

    def __init__(
        self, seed: int, instances: Sequence[int], solver: str = "auto", map: Callable[..., Iterable[Any]] = map
    ) -> None:
        super().__init__()
        self.seed, self.instances, self.solver, self.map = seed, instances, solver, map
        self.hints: dict[int, np.ndarray] = {}

    def get_extra_state(self) -> dict[int, torch.Tensor]:
        return {step: torch.tensor(hint) for step, hint in self.hints.items()}

    def set_extra_state(self, state: dict[int, torch.Tensor]) -> None:
        self.hints = {step: hint.numpy() for step, hint in state.items()}


@dataclass
class Auction:
    """One round at an exchange: each instance's market, and the ways to allocate in it.

    `scales` are those of the instances' scores, if not 1.
    """

    exchange: Exchange
    markets: Sequence[Market]
    round: int
    watch: Watch = unwatched
    scales: Sequence[float] = ()
    _step: int = 0

    def clear(self, values: Values, which: str = "lowest") -> list[Outcome]:
        """The allocations of greatest value, with their lowest equilibrium prices, or more quickly "any"."""
        exchange, step = self.exchange, self._step
        hints = exchange.hints.get(step, [None] * len(self.markets))
        with self.watch("solve"):
            cleared = self._each(
                partial(_clear_jittered, solver=exchange.solver, which=which),
                values,
                f"ties {step}",
                hints,
                self.scales or [1] * len(self.markets),
            )
        exchange.hints[step], self._step = np.stack([each.hint for each in cleared]), step + 1
        return [Outcome(each.allocation, each.prices) for each in cleared]

    def blurred(self, values: Values, outcomes: Sequence[Outcome], blurs: Sequence[float]) -> list[Outcome]:
        """The same allocations, with `expected_prices` on these values."""
        allocations, starts = zip(*outcomes, strict=True)
        with self.watch("price"):
            return list(
                map(Outcome, allocations, self._each(expected_prices, values, "blur", allocations, starts, blurs))
            )

    def ration(self, values: Values) -> list[tuple[Allocation, Allocation]]:
        """Users ask for their best items, and a lottery shares out the seats. Returns who is served, and who not."""
        with self.watch("solve"):
            return self._each(_ration, values, "lottery")

    def _each(self, function: Callable[..., Any], values: Values, purpose: str, *more: Iterable[Any]) -> list[Any]:
        exchange = self.exchange
        generators = [stream(exchange.seed, instance, purpose, self.round) for instance in exchange.instances]
        return list(exchange.map(function, Batch.of(values), self.markets, generators, *more))


def _clear_jittered(
    values: Matrix,
    market: Market,
    generator: np.random.Generator,
    hint: np.ndarray | None,
    scale: float,
    solver: str,
    which: str,
) -> Cleared:
    """Before users are known, their scores tie or nearly do, which in a large market takes long to settle exactly."""
    users, items = values.shape
    if market.active * items > _LARGE:
        noise = _JITTER * scale * generator.standard_exponential(users + items, dtype=np.float32)
        values = Jittered(values, to_device(noise, values), to_device(generator.permutation(users), values))
    return clear(values, market, generator, hint, solver, which)


def _ration(values: Matrix, market: Market, generator: np.random.Generator) -> tuple[Allocation, Allocation]:
    lister = Lister(values, market, generator)
    users, items = lister.favourites() if lister.size else (lister.everybody, lister.everybody)
    tickets = to_device(generator.random(len(users)), values)
    served = ranks(items, tickets, lister.items) < lister.capacities.index_select(0, items)
    return allocated(lister, *select(served, users, items)), allocated(lister, *select(~served, users, items))
