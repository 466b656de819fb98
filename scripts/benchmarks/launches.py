"""The operations, waits and bytes of a round on the stand-in for a GPU. None of them depends on the machine.

The kernels run in Triton's interpreter, which takes some twenty minutes.
"""

import os
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import numpy as np
import torch

from benchmarks.harness import Bench, isolated
from benchmarks.large import LATER_ROUNDS, World
from benchmarks.stand_in import DeviceSpy, as_cuda
from ilap_torch.core.seeding import stream
from ilap_torch.core.stopwatch import Stopwatch
from ilap_torch.data import Matrix
from ilap_torch.policies import ALGORITHMS, Problem
from ilap_torch.simulation import Environment, Group, MarketRule, fused_functions

# The interpreter is quickest with the largest tiles that it takes. Their size changes no count.
_TILE = 2**20
_USERS = 50_000
_ITEMS = 1000
# The most operations and waits in a large round.
_LARGE = {"cx_ilap": (600, 25), "bayes": (1000, 35)}
# The most operations in a round on MovieLens with the fast settings.
_SMALL = {"cx_ilap": 136, "lr_ilap": 489}
_MOVIELENS_RANK = 20
_NOISE = 0.2

Counts = dict[str, np.ndarray]


@mock.patch.dict(os.environ, TRITON_INTERPRET="1")
def counts(bench: Bench) -> None:
    for algorithm, (operations, waits) in _LARGE.items():
        label = f"{_USERS:,} x {_ITEMS:,} {algorithm}"
        total = _show(label, isolated(_large, algorithm))
        bench.record(f"{label}: operations", total[0], at_most=operations)
        bench.record(f"{label}: waits", total[1], at_most=waits)
    for algorithm, operations in _SMALL.items():
        label = f"movielens {algorithm}"
        fast = _show(f"{label}, fast", isolated(_small, bench.movielens(), algorithm, {}))
        bench.record(f"{label}: operations under the fast settings", fast[0], at_most=operations)
        short, long = (
            _show(f"{label}, {steps} steps", isolated(_small, bench.movielens(), algorithm, _gradient(steps)))
            for steps in (6, 12)
        )
        bench.record(f"{label}: more waits for twice the gradient steps", long[1] - short[1], at_most=0)


def _gradient(steps: int) -> dict[str, object]:
    """The count of LPs is fixed, so that only the steps differ."""
    return {"optimizer": "gradient", "steps": steps, "search": "alternate", "alternations": 2}


def _show(label: str, phases: Counts) -> np.ndarray:
    total = sum(phases.values())
    print(f"{label:<36}{'operations':>12}{'waits':>8}{'kB crossed':>12}")
    for phase, (operations, waits, crossed) in (phases | {"all": total}).items():
        if operations:
            print(f"  {phase:<34}{operations:>12.0f}{waits:>8.1f}{crossed / 1000:>12,.0f}", flush=True)
    return total


def _large(algorithm: str) -> Counts:
    def start() -> Callable[[int], object]:
        with mock.patch("ilap_torch.provider._provider.resolve_device", return_value=torch.device("meta")):
            world = World(_USERS, _ITEMS, algorithm, ratings=20, demand=1)
        return lambda _: world.round_seconds()

    return _later_rounds(start)


def _small(path: Path, algorithm: str, options: dict[str, object]) -> Counts:
    def start() -> Callable[[int], object]:
        truth = Matrix(str(path)).truth(_MOVIELENS_RANK, stream(0, 0, "truth"))
        problem = Problem(*truth.means.shape, _MOVIELENS_RANK, _NOISE, truth.features[None])
        group = Group(ALGORITHMS[algorithm](problem, **options), [Environment(truth.means, MarketRule(), _NOISE)])
        group.to("meta").warm_start(0.1)
        return group.play

    return _later_rounds(start)


def _later_rounds(start: Callable[[], Callable[[int], object]]) -> Counts:
    """Return each phase's mean over some later rounds, without the kernels' first checks."""
    with as_cuda(_TILE), DeviceSpy() as spy:
        for function in fused_functions():
            if fault := function.fault_on(torch.device("meta")):
                raise RuntimeError(f"The kernel {function.name} stands aside: {fault}")
        play = start()
        play(1)
        watch = Stopwatch(spy.totals)
        with watch.profiling(), watch("the rest"):
            for later in range(LATER_ROUNDS):
                play(2 + later)
    return {phase: each / LATER_ROUNDS for phase, each in watch.seconds.items()}
