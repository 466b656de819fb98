"""Whole rounds of `ilap run`: learning, every LP, pricing, metrics and logging."""

import contextlib
import io
import json
import tempfile
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from benchmarks.harness import Bench, isolated, measured
from benchmarks.solvers import dense_seconds
from ilap_torch.cli import main
from ilap_torch.core.seeding import stream
from ilap_torch.data import Synthetic

# The bounds on ILAP's speed are for its shortcuts, on SciPy. `presets` holds the default to those.
_SHORTCUTS = "preset=fast", "solver=scipy"


class Timing(NamedTuple):
    seconds: float
    megabytes: float
    by_round: np.ndarray


def run(bench: Bench, label: str, *overrides: str) -> Timing:
    folder = Path(tempfile.mkdtemp(dir=bench.scratch))
    megabytes = isolated(_run, [*overrides, f"out={folder}", "trainer.enable_progress_bar=false"])
    summary = json.loads((folder / "summary.json").read_text())
    phases = " ".join(f"{name} {1000 * spent:.1f}" for name, spent in summary["thread_seconds_per_round"].items())
    seconds = summary["seconds_per_round"]
    print(f"{label:<38}{1000 * seconds:>7.1f} ms a round {megabytes:>6.0f} MB   thread ms: {phases}", flush=True)
    events = EventAccumulator(str(folder), {"scalars": 0}).Reload().Scalars("time/total")
    return Timing(seconds, megabytes, np.array([event.value for event in events]))


def _run(overrides: list[str]) -> float:
    import ilap_torch.simulation  # noqa: F401  (start-up, so loaded before the measurement)

    def work() -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            if main(["run", *overrides]):
                raise RuntimeError(f"ilap run {' '.join(overrides)} failed")

    return measured(work)[1]


def on_matrix(path: Path) -> list[str]:
    return ["experiment=movielens", "dataset=matrix", f"dataset.path={path}", "instances=1"]


def against_the_dense_lp(bench: Bench) -> None:
    synthetic = Synthetic(250, 200, 20).truth(20, stream(0, 0, "truth")).means
    _setting(
        bench,
        "synthetic_static",
        np.asarray(synthetic),
        ["experiment=synthetic_static", "instances=20", "rounds=100"],
        20,
        (40, 15),
    )
    _setting(bench, "movielens", np.load(bench.movielens()), on_matrix(bench.movielens()), 1, (130, 60))


def _setting(
    bench: Bench, name: str, means: np.ndarray, overrides: list[str], instances: int, targets: tuple[int, int]
) -> None:
    unit = dense_seconds(means)
    print(f"{name}: one dense LP takes {1000 * unit:.0f} ms")
    for structure, target in zip(("cx", "lr"), targets, strict=True):
        ilap, bayes = (
            run(bench, f"{name} {algorithm}", *overrides, *_SHORTCUTS, f"algorithm={algorithm}").seconds
            for algorithm in (f"{structure}_ilap", f"{structure}_bayes")
        )
        bench.record(f"{name}: {structure}_ilap rounds of an instance in a dense LP", unit * instances / ilap, target)
        bench.record(f"{name}: a round of {structure}_bayes against {structure}_ilap", bayes / ilap, at_most=2)
    general = run(bench, f"{name} bayes", *overrides, "algorithm=bayes").seconds
    bench.record(f"{name}: a round of bayes against lr_bayes", general / bayes, at_most=1.5)


def scaling(bench: Bench) -> None:
    for algorithm in ("cx_ilap", "lr_ilap"):
        chosen = [f"algorithm={algorithm}", "instances=1", *_SHORTCUTS]
        small, large = (
            run(
                bench, f"{users} x 450 {algorithm}", *chosen, f"dataset.users={users}", "dataset.items=450", "rounds=50"
            )
            for users in (650, 6500)
        )
        bench.record(f"{algorithm}: ten times the users, time", large.seconds / small.seconds, at_most=15)
        bench.record(f"{algorithm}: ten times the users, memory", large.megabytes / small.megabytes, at_most=12)

        short, long = (
            run(bench, f"{count} rounds {algorithm}", *chosen, "experiment=synthetic_static", f"rounds={count}")
            for count in (200, 4100)
        )
        early, late = (np.median(long.by_round[middle - 50 : middle + 50]) for middle in (100, 4000))
        bench.record(f"{algorithm}: round 4,000 against round 100, time", late / early, at_most=1.2)
        # The allocator's own variation between two equal runs is a few megabytes.
        bench.record(f"{algorithm}: 4,100 rounds against 200, more MB", long.megabytes - short.megabytes, at_most=5)


def presets(bench: Bench) -> None:
    """Time the default round beside that of `preset=fast`."""
    for demand, algorithm in product((1, 3), ("cx_ilap", "lr_ilap")):
        chosen = [*on_matrix(bench.movielens()), f"algorithm={algorithm}", f"market.demand={demand}", "rounds=100"]
        label = f"movielens demand {demand} {algorithm}"
        default, fast = (run(bench, f"{label} {name}", *chosen, f"preset={name}") for name in ("none", "fast"))
        if demand == 1:
            bench.record(f"{label}: the default against preset=fast", default.seconds / fast.seconds, at_most=2)


def scipy_in_a_large_market(bench: Bench) -> None:
    market = "dataset.users=2000000", "dataset.items=1000", "instances=1", "rounds=2", "warm_start=0.01", "preset=fast"
    flow, scipy = (run(bench, f"2,000,000 x 1,000 {name}", *market, f"solver={name}") for name in ("flow", "scipy"))
    bench.record("2,000,000 x 1,000: a round under scipy against flow", scipy.seconds / flow.seconds, at_most=2)
    # One float32 for each pair would take 8,000.
    bench.record("2,000,000 x 1,000: MB", max(flow.megabytes, scipy.megabytes), at_most=4000)


def demands(bench: Bench) -> None:
    for algorithm in ("cx_ilap", "lr_ilap"):
        chosen = [*on_matrix(bench.movielens()), f"algorithm={algorithm}", "rounds=100", *_SHORTCUTS]
        one, three = (run(bench, f"movielens demand {d} {algorithm}", *chosen, f"market.demand={d}") for d in (1, 3))
        bench.record(f"{algorithm}: movielens with demands of 3 against 1", three.seconds / one.seconds, at_most=3)
