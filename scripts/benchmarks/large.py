"""Live rounds of a `Provider` in large markets, and one large `solve_market` beside POT.

The unit is a pass: one blockwise product of the true factors with each row's maximum, which is the least that
looking at every pair can cost.
"""

from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks.harness import Bench, isolated
from ilap_torch import Limit, LowRank, Provider, solve_market
from ilap_torch.core.memory import peak_host_memory
from ilap_torch.core.seeding import stream
from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.data import Synthetic
from ilap_torch.market import Allocation, Market, worth

_RANK = 10
LATER_ROUNDS = 3
# The most passes in a first and a later round of 20,000 users: after their ratings, and from no feedback.
_TARGETS = {
    "bayes": ((200, 50), (200, 120)),
    "lr_bayes": ((600, 100), (600, 600)),
    "cx_bayes": ((600, 100), (600, 600)),
    "cx_ilap": ((59, 30), (600, 600)),
    "lr_ilap": ((150, 50), (600, 600)),
}


class Rounds(NamedTuple):
    """Seconds of a pass, of the first round and of a later one; peak memory; and the last offers' true mean."""

    unit: float
    first: float
    later: float
    gigabytes: float
    reward: float


class World:
    """It has this process's share of the users."""

    def __init__(
        self, users: int, items: int, algorithm: str, ratings: int, demand: int, shards: Shards = ALONE
    ) -> None:
        self.rng, self.demand, self.own = stream(1, 0, "large"), demand, shards.share(users)
        whole, features = Synthetic(users, items, _RANK).truth(_RANK, self.rng)
        self.truth = LowRank(whole.user_factors[self.own.start : self.own.stop].copy(), whole.item_factors)
        del whole
        self.capacities = self.rng.integers(1, 2 * demand * users // items, items)
        self.rng = shards.stream(1, 0, "large") if shards.rank else self.rng
        self.terms: dict[str, Any] = {}
        features = features if algorithm.startswith("cx") else None
        self.provider = Provider(self.own, items, algorithm, _RANK, features, group=shards)
        for _ in range(ratings):
            self.rate(np.arange(self.own.start, self.own.stop), self.rng.integers(items, size=len(self.own)))

    def constrain(self, kind: str) -> None:
        """With seats to spare, so that minimums bind. They are half the capacity of every other item.

        A group of five items may give out 70% of its seats.
        """
        self.capacities = self.capacities * 3 // 2
        minimums = self.capacities // 2 * (np.arange(len(self.capacities)) % 2)
        groups = np.arange(len(self.capacities)) // 5
        caps = dict(enumerate((np.bincount(groups, self.capacities) * 0.7).astype(int).tolist()))
        self.terms = {
            "plain": {},
            "minimums": {"minimums": minimums},
            "no repeats": {"repeats": False},
            "caps on groups": {"limits": [Limit(items=groups, at_most=caps)]},
            "weights": {"weights": 1 + np.arange(len(self.own)) % 3},
        }[kind]

    def rate(self, users: np.ndarray, items: np.ndarray) -> None:
        self.means = worth(self.truth, Allocation(users - self.own.start, items))
        self.provider.observe(users, items, self.means + 0.2 * self.rng.standard_normal(len(users)))

    def round_seconds(self) -> float:
        started = perf_counter()
        offer = self.provider.offer(self.capacities, self.demand, **self.terms)
        self.subsidised = int((offer.prices < 0).sum())
        self.rate(np.array(offer.users), np.array(offer.items))
        return perf_counter() - started

    def pass_seconds(self) -> float:
        users, items = (torch.tensor(side).float() for side in (self.truth.user_factors, self.truth.item_factors))
        started = perf_counter()
        for block in users.split(2**19 // len(items)):
            (block @ items.T).amax(1)
        return perf_counter() - started


def _play(users: int, items: int, algorithm: str, ratings: int, demand: int) -> Rounds:
    """The unit is timed between the rounds, so that a busy machine slows both alike."""
    world, units, seconds = World(users, items, algorithm, ratings, demand), [], []
    for _ in range(1 + LATER_ROUNDS):
        seconds.append(world.round_seconds())
        units += [world.pass_seconds() for _ in range(3)]
    return Rounds(np.median(units), seconds[0], np.mean(seconds[1:]), peak_host_memory() / 2**30, world.means.mean())


def _rounds(users: int, items: int, algorithm: str, ratings: int = 20, demand: int = 1) -> tuple[str, Rounds]:
    label = f"{users:,} x {items:,} {algorithm}{', no feedback' * (not ratings)}{f', demand {demand}' * (demand > 1)}"
    timed = isolated(_play, users, items, algorithm, ratings, demand)
    print(
        f"{label:<40} pass {timed.unit:.3f} s, first round {timed.first:.1f} s, later {timed.later:.2f} s, "
        f"{timed.gigabytes:.2f} GiB, mean reward {timed.reward:.3f}",
        flush=True,
    )
    return label, timed


def _record(bench: Bench, label: str, timed: Rounds, first: int, later: int, gigabytes: float) -> None:
    bench.record(f"{label}: first round, passes", timed.first / timed.unit, at_most=first)
    bench.record(f"{label}: later round, passes", timed.later / timed.unit, at_most=later)
    bench.record(f"{label}: GiB", timed.gigabytes, at_most=gigabytes)


def _constrained(algorithm: str, kind: str) -> tuple[float, float, float, int]:
    """Seconds of the first round and of a later one, peak gigabytes, and the items with a negative price."""
    world = World(200_000, 1000, algorithm, 20, 1)
    world.constrain(kind)
    first, *later = (world.round_seconds() for _ in range(1 + LATER_ROUNDS))
    return first, np.mean(later), peak_host_memory() / 2**30, world.subsidised


def _against_pot() -> float:
    # Imported here, so that the peers' libraries count toward no round's memory.
    from benchmarks.peers import pot

    users, items, rng = 50_000, 1000, stream(1, 0, "large")
    truth = Synthetic(users, items, _RANK).truth(_RANK, rng).means
    market, values = Market(rng.integers(1, 2 * users // items, items), np.ones(users, dtype=int)), np.asarray(truth)
    assert isinstance(truth, LowRank)
    started = perf_counter()
    ours = solve_market(truth, market.capacities, device="cpu").welfare
    our_seconds = perf_counter() - started
    solve = pot(values, market)
    assert solve is not None
    started = perf_counter()
    theirs = solve()
    seconds = our_seconds, perf_counter() - started
    if abs(ours - theirs) > 1e-9 * ours:
        raise RuntimeError(f"POT finds {theirs} and we find {ours}.")
    print("50,000 x 1,000 from cold: solve_market {:.2f} s, POT {:.1f} s".format(*seconds), flush=True)
    return seconds[1] / seconds[0]


def markets(bench: Bench) -> None:
    for algorithm, (passes, from_nothing) in _TARGETS.items():
        label, single = _rounds(20_000, 1000, algorithm)
        _record(bench, label, single, *passes, 1)
        _record(bench, *_rounds(20_000, 1000, algorithm, ratings=0), *from_nothing, 1)
        label, triple = _rounds(20_000, 1000, algorithm, demand=3)
        bench.record(f"{label}: a later round against demand 1", triple.later / single.later, at_most=3)
    bench.record("50,000 x 1,000: solve_market's speed against POT", isolated(_against_pot), 10)


def constraints(bench: Bench) -> None:
    for algorithm in ("bayes", "cx_ilap"):
        kinds = "plain", "minimums", "no repeats", "caps on groups", "weights"
        figures = {kind: isolated(_constrained, algorithm, kind) for kind in kinds}
        for kind, each in figures.items():
            label = f"200,000 x 1,000 {algorithm}, {kind}"
            print("{:<40} first {:.1f} s, later {:.1f} s, {:.2f} GiB, {} subsidised".format(label, *each), flush=True)
            for place, measure in enumerate(("first round", "later round", "memory") * (kind != "plain")):
                bench.record(f"{label}: {measure} against plain", each[place] / figures["plain"][place], at_most=2)


def largest_markets(bench: Bench) -> None:
    _record(bench, *_rounds(200_000, 1000, "cx_ilap"), 47, 25, 0.9)
    _record(bench, *_rounds(200_000, 1000, "lr_ilap"), 100, 35, 0.9)
    _record(bench, *_rounds(200_000, 5000, "lr_bayes"), 600, 150, 3)
    _record(bench, *_rounds(1_000_000, 1000, "bayes"), 150, 30, 2.5)
