import os
import random
import resource
import shutil
import signal
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from filelock import FileLock
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from ilap_torch.cli import main
from ilap_torch.policies import ALGORITHMS
from tests.processes.launch import forked
from tests.support import TINY

LONG = [*TINY, "algorithm=lr_ilap", "market=dynamic", "market.activity=0.7", "rounds=200", "checkpoint_every=7"]


def rows(folder):
    path = Path(folder, "metrics.csv")
    return path.read_bytes() if path.exists() else b""


def logged_rounds(folder):
    events = EventAccumulator(folder, purge_orphaned_data=False).Reload()
    return [event.step for event in events.Scalars("regret/cumulative")]


def run_command(arguments, folder, largest_file):
    os.chdir(folder)
    os.dup2(os.open("errors", os.O_WRONLY | os.O_CREAT | os.O_TRUNC), 2)
    resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))
    sys.exit(main(["run", *arguments]))


def started(arguments, largest_file=resource.RLIM_INFINITY):
    """`ilap run` in a process of its own, forked from one that has the libraries loaded. Its notes go to `errors`."""
    return forked(run_command, arguments, Path.cwd(), largest_file)


def signalled(arguments, number, lines):
    """Start a run, and signal it once run/metrics.csv has this many lines."""
    process = started(arguments)
    while rows("run").count(b"\n") < lines and process.is_alive():
        time.sleep(0.005)
    os.kill(process.pid, number)
    process.join()
    return process.exitcode, Path("errors").read_text()


@pytest.mark.slow
def test_killed_and_interrupted_at_random_moments(ilap):
    ilap("run", *LONG, "out=whole")
    rng, arguments = random.Random(0), [*LONG, "out=run"]
    for number, status in [(signal.SIGKILL, -9), (signal.SIGTERM, 143), (signal.SIGKILL, -9), (signal.SIGINT, 130)]:
        returned, error = signalled(arguments, number, rows("run").count(b"\n") + rng.randint(3, 40))
        assert (returned, "Traceback" in error, "resume=" in error) == (status, False, status > 0)
        arguments = ["resume=run"]
    ilap("run", "resume=run")
    assert rows("run") == rows("whole")
    assert logged_rounds("run") == list(range(1, 201))


def test_a_full_disk_gets_a_message_and_spoils_nothing(ilap):
    ilap("run", *LONG, "rounds=60", "out=whole")
    (process := started([*LONG, "rounds=60", "out=run"], largest_file=20_000)).join()
    errors = Path("errors").read_text()
    assert (process.exitcode, "Could not write" in errors, "Traceback" in errors) == (1, True, False)
    assert Path("run/checkpoint.ckpt").exists()
    ilap("run", "resume=run")
    assert (rows("run"), logged_rounds("run")) == (rows("whole"), list(range(1, 61)))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.usefixtures("few_sweeps")
@pytest.mark.slow
def test_more_rounds_extend_a_finished_run_wherever_it_was_moved(ilap, algorithm):
    ilap("run", *TINY, f"algorithm={algorithm}", "rounds=10", "out=whole")
    ilap("run", *TINY, f"algorithm={algorithm}", "out=first")
    shutil.move("first", "run")
    ilap("run", "resume=run", "rounds=10")
    assert rows("run") == rows("whole")


@pytest.mark.parametrize("name", ["checkpoint.ckpt", "metrics.csv", "config.yaml"])
def test_a_damaged_file_is_named_and_nothing_is_touched(ilap, name):
    ilap("run", *TINY, "out=run")
    whole = rows("run")
    Path("run", name).write_bytes(Path("run", name).read_bytes()[:200])
    before = {file: file.read_bytes() for file in Path("run").iterdir()}
    assert f"{name} is damaged" in ilap("run", "resume=run", "rounds=8", fails=True).err
    assert {file: file.read_bytes() for file in Path("run").iterdir()} == before
    if name != "config.yaml":
        Path("run/checkpoint.ckpt").unlink()
        ilap("run", "resume=run", "rounds=8")
        assert rows("run").startswith(whole)


def test_what_a_resumed_run_refuses(ilap):
    np.save("means.npy", np.full((12, 8), 0.5))
    ilap("run", *TINY, "dataset=matrix", "dataset.path=means.npy", "out=run")
    assert "not a run's folder" in ilap("run", "resume=absent", fails=True).err
    assert "has played 6 rounds" in ilap("run", "resume=run", "rounds=3", fails=True).err
    assert "cx_ilap, not cucb" in ilap("run", "resume=run", "algorithm=cucb", fails=True).err
    with FileLock("run/.lock"):
        assert "Another process" in ilap("run", "resume=run", "rounds=8", fails=True).err
    shutil.move("means.npy", "moved.npy")
    np.save("means.npy", np.full((12, 8), 0.6))
    assert "data set has changed" in ilap("run", "resume=run", "rounds=8", fails=True).err
    ilap("run", "resume=run", "rounds=8", "dataset.path=moved.npy")


def test_a_locked_price_list_costs_neither_the_checkpoint_nor_the_prices(ilap, monkeypatch):
    ilap("run", *TINY, "out=whole")
    replace = Path.replace

    def unless_locked(source, target):
        if target.name == "prices.csv":
            raise PermissionError(13, "Permission denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", unless_locked)
    assert "prices-6.csv" in ilap("run", *TINY, "out=run").err
    assert Path("run/prices-6.csv").read_bytes() == Path("whole/prices.csv").read_bytes()
    assert Path("run/checkpoint.ckpt").exists()


@pytest.mark.parametrize("seconds", [2, 1000])
def test_a_run_waits_a_while_for_locked_metrics(ilap, monkeypatch, seconds):
    ilap("run", *TINY, "out=whole")
    ilap("run", *TINY, "rounds=3", "out=run")
    waits, opened = [], Path.open

    def unless_locked(path, mode="r", *arguments, **options):
        if (path.name, mode) == ("metrics.csv", "ab") and len(waits) < seconds:
            raise PermissionError(13, "Permission denied")
        return opened(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", unless_locked)
    monkeypatch.setattr("ilap_torch.simulation._journal.sleep", waits.append)
    assert ilap("run", "resume=run", "rounds=6", fails=seconds > 600).err.count("open in another program") == 1
    assert (sum(waits), rows("run") == rows("whole")) == (min(seconds, 600), seconds < 600)
