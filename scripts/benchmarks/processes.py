"""The live rounds of `large`, with the users shared among processes of one thread each, on loopback."""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from tempfile import mkdtemp
from typing import NamedTuple

import numpy as np
import torch
import torch.distributed as dist

from benchmarks.harness import Bench
from benchmarks.large import LATER_ROUNDS, World
from ilap_torch.core.memory import peak_host_memory
from ilap_torch.core.processes import shards_of


class Shared(NamedTuple):
    """Seconds of the first round and of a later one, and the last offers' true mean.

    Then the most of any process: its peak memory, and its collective calls and the bytes it sends in a later round.
    """

    first: float
    later: float
    reward: float
    gigabytes: float
    calls: float
    megabytes: float


def _play(users: int, ratings: int, store: Path, size: int, rank: int) -> Shared:
    torch.set_num_threads(1)
    if size > 1:
        os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
        dist.init_process_group("gloo", store.as_uri(), world_size=size, rank=rank)

    def traffic() -> np.ndarray:
        return np.array([getattr(group, name, 0) for name in ("calls", "sent")]) / [LATER_ROUNDS, 1e6 * LATER_ROUNDS]

    group = shards_of(dist.group.WORLD if size > 1 else None)
    with group.entered():
        world = World(users, 1000, "bayes", ratings, 1, group)
        first, before = world.round_seconds(), traffic()
        later = np.mean([world.round_seconds() for _ in range(LATER_ROUNDS)])
        most = group.max(np.array([peak_host_memory() / 2**30, *traffic() - before]))
        return Shared(first, later, group.mean(world.means.mean(), len(world.means)), *most)


def _rounds(bench: Bench, users: int, size: int, ratings: int = 20) -> Shared:
    play = partial(_play, users, ratings, Path(mkdtemp(dir=bench.scratch), "store"), size)
    with ProcessPoolExecutor(size, mp_context=get_context("spawn")) as pool:
        timed, *_ = pool.map(play, range(size))
    figures = "first round {:.1f} s, later {:.2f} s, mean reward {:.3f}, {:.2f} GiB, {:.0f} calls, {:.2f} MB"
    print(f"{users:,} x 1,000 on {size}: {figures.format(*timed)}", flush=True)
    return timed


def two_against_one(bench: Bench) -> None:
    one, two, few = (_rounds(bench, *each) for each in ((400_000, 1), (400_000, 2), (40_000, 2)))
    bench.record("400,000 x 1,000: two processes' speed against one's", one.later / two.later, at_least=1.6)
    bench.record(
        "400,000 x 1,000: the gap in mean reward, in thousandths", 1000 * abs(one.reward - two.reward), at_most=5
    )
    bench.record("Bytes that cross, with ten times the users", two.megabytes / few.megabytes, at_most=2)


def ten_million(bench: Bench) -> None:
    bench.record("10,000,000 x 1,000 on two processes: GiB", _rounds(bench, 10_000_000, 2, 10).gigabytes, at_most=10)
