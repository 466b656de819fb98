"""`ilap offer` and `ilap run`, as torchrun or Slurm starts them."""

import gzip
import io
import json
import os
import signal
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from ilap_torch.data.tables import File, read_ratings
from ilap_torch.simulation import Group
from ilap_torch.storage import archive
from tests.processes.launch import command

SLURM = "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"
SMALL = "dataset.users=30", "dataset.items=8", "rank=3", "instances=2", "trainer.accelerator=cpu", "solver=flow"
CHUNK = 50


def short_chunks(rank):
    pytest.MonkeyPatch().setattr("ilap_torch.data.tables._parts._CHUNK", CHUNK)


def log(count=600):
    rng = np.random.default_rng(0)
    users, items = rng.integers(40, size=count), rng.integers(6, size=count)
    rewards = (rng.random((40, 2)) @ rng.random((2, 6)))[users, items] + 0.05 * rng.normal(size=count)
    names = {"user": [f"zoë {user}" for user in users], "item": [f"seat {item}" for item in items]}
    return pd.DataFrame(names | {"rating": rewards.round(4)})


def packed(table):
    table.to_parquet(content := io.BytesIO(), row_group_size=170)
    return content.getvalue()


SAVED_AS = {
    "csv": lambda table: table.to_csv(index=False).encode(),
    "European, under a title": lambda t: ("Ratings\n\n" + t.to_csv(index=False, sep=";", decimal=",")).encode("cp1252"),
    "UTF-16": lambda table: table.to_csv(index=False, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "remarks of several lines": lambda table: table.assign(remark='a\n"b"\nc').to_csv(index=False).encode(),
    "gzipped JSON Lines": lambda table: gzip.compress(table.to_json(orient="records", lines=True).encode()),
    "Parquet": packed,
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_the_parts_of_a_log_hold_each_row_once_but_for_the_head(saved, monkeypatch, form):
    monkeypatch.setattr("ilap_torch.data.tables._parts._CHUNK", CHUNK)
    path, rows = saved(SAVED_AS[form](log())), {}
    for number in range(3):
        part = read_ratings(file := File(path, (number, 3)))
        assert len(part.rewards) < 300
        for line, user, item, reward in zip(part.lines, *part[2:5], strict=True):
            assert line not in rows or line <= file.held.head
            rows[line] = part.user_ids[user], part.item_ids[item], reward
    assert [rows[line] for line in sorted(rows)] == list(log().itertuples(index=False))
    assert sorted(rows) == read_ratings(path).lines.tolist()


@pytest.mark.parametrize(
    ("size", "form", "flags"),
    [
        (2, "Parquet", "--capacities 5 --details"),
        (3, "csv", "--capacities 9 --demands demands.csv --at-most team,item=3 --minimums 2 --no-repeats --fill"),
    ],
)
def test_offer_writes_once_what_one_process_would(ilap, size, form, flags):
    Path("log").write_bytes(SAVED_AS[form](log(300)))
    users = pd.DataFrame(
        {"user": [f"zoë {k}" for k in range(42)], "demand": np.arange(42) % 3, "team": ["a", "b"] * 21}
    )
    users[:40].to_csv("demands.csv", index=False)
    arguments = "offer", "log", "--algorithm", "lr_ilap", "--rank", 2, "--device", "cpu", *flags.split()
    first, *others = command(size, *arguments, before=short_chunks)
    assert first.status == 0 and others == [(0, "", "")] * (size - 1), first.err
    ours, alone = (pd.read_csv(io.StringIO(each.out)) for each in (first, ilap(*arguments)))
    assert len(alone) > 15
    pd.testing.assert_frame_equal(ours, alone, atol=1e-3)


def test_bayes_offers_from_a_timed_log_under_slurm(ilap):
    log().assign(time=np.arange(600) // 200).to_csv("log.csv", index=False)
    arguments = "offer", "log.csv", "--rank", 2, "--capacities", 4, "--output", "offers.csv", "--details"
    assert [each.status for each in command(2, *arguments, launcher=SLURM, before=short_chunks)] == [0, 0]
    ours = pd.read_csv("offers.csv")
    ilap(*arguments)
    assert ours.item.value_counts().tolist() == [4] * 6 and ours.user.is_unique
    assert ours.expected.sum() == pytest.approx(pd.read_csv("offers.csv").expected.sum(), rel=0.03)


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        (lambda lines: [*lines[:170], "ann,bar,many", *lines[170:]], "", "Process 1: log.csv, line 171"),
        (lambda lines: [*lines[:599], 'ann,"bar,1', *lines[599:]], "", "Process 1: log.csv, line 600: a quote"),
        (
            lambda lines: ["user,item,rank", *(f"u{k},a,{1 + 2 * (k == 60)}" for k in range(200))],
            "",
            "read differently",
        ),
        (
            lambda lines: ["user,a,b,c", *(f"u{k},0.5,2.5,3" for k in range(200))],
            "",
            "has no row for each rating, cannot",
        ),
        (list, "--report page.html", "--report cannot be shared"),
        (list, "--algorithm lr_ir", "LrIr cannot be shared"),
        (list, "--seed {rank}", "Processes 0 and 1 differ in their command lines"),
    ],
)
def test_a_mistake_ends_every_process_with_the_same_message(ilap, change, flags, message):
    Path("log.csv").write_text("\n".join(change(log().to_csv(index=False).splitlines())))
    ended = command(2, "offer", "log.csv", "--capacities", 1, *flags.split(), before=short_chunks)
    assert [each.status for each in ended] == [1, 1]
    first, second = (each.err.partition("ilap: error: ")[2] for each in ended)
    assert message in first and first == second


def in_own_folder(rank):
    os.chdir(str(rank))


def test_machines_with_different_tables_are_refused(ilap):
    for rank in range(2):
        Path(str(rank)).mkdir()
        Path(f"{rank}/log.csv").write_text("user,item,rating\nann,bar,4\nbo,bar,2\n")
        Path(f"{rank}/demands.csv").write_text(f"user,demand,weight\nann,1,1\nbo,1,{1 + rank}\n")
    flags = "--capacities", 1, "--demands", "demands.csv", "--weights", "weight"
    assert all(
        "differ in their tables" in each.err for each in command(2, "offer", "log.csv", *flags, before=in_own_folder)
    )


def metrics(folder):
    return pd.read_csv(f"{folder}/metrics.csv")


@pytest.mark.parametrize("algorithm", ["cx_ilap", "lr_ilap"])
@pytest.mark.slow
def test_with_no_noise_a_run_has_the_same_metrics_on_any_number_of_processes(ilap, algorithm):
    """Each process draws its own rewards, so only those without noise can be the same."""
    arguments = "run", *SMALL, f"algorithm={algorithm}", "rounds=4", "noise=0", "algorithm.noise=0.2", "warm_start=1"
    arguments += "market=dynamic", "market.activity=0.7", "drift.every=2", "drift.users=0.5", "diagnostics_every=2"
    ilap(*arguments, "out=1")
    for size in (2, 3):
        assert [each.status for each in command(size, *arguments, f"out={size}")] == [0] * size
        pd.testing.assert_frame_equal(metrics(size), metrics(1), atol=2e-3)
        pd.testing.assert_frame_equal(*(pd.read_csv(f"{each}/prices.csv") for each in (size, 1)), atol=2e-3)
        shared, alone = (pd.read_csv(f"{each}/diagnostics.csv").drop(columns="device/memory") for each in (size, 1))
        pd.testing.assert_frame_equal(shared, alone, atol=2e-3)


def few_sweeps(rank):
    pytest.MonkeyPatch().setattr("ilap_torch.policies.models._gibbs._COLD_SWEEPS", 10)


@pytest.mark.slow
def test_the_regret_of_bayes_agrees_within_its_noise_and_there_is_one_folder_and_one_log(ilap):
    arguments = "run", *SMALL, "algorithm=bayes", "instances=6", "group_size=6", "rounds=10", "warm_start=0.3"
    totals = {}
    for size in (1, 2, 3):
        first, *others = command(size, *arguments, before=few_sweeps)
        assert first.status == 0 and others == [(0, "", "")] * (size - 1), first.err
        [folder] = Path("runs").iterdir()
        totals[size] = metrics(folder).groupby("instance").sum()
        [events] = folder.glob("events.*.ilap")
        assert [each.step for each in EventAccumulator(str(events)).Reload().Scalars("regret/round")] == [*range(1, 11)]
        Path("runs").rename(str(size))
    for size in (2, 3):
        assert totals[size].optimal_welfare.tolist() == pytest.approx(totals[1].optimal_welfare.tolist())
        gaps = totals[size].regret - totals[1].regret
        assert abs(gaps.mean()) < min(3 * gaps.sem(), 0.25 * totals[1].regret.mean())


def signalled(number, place, call, rank):
    """Process 1 gets the signal as it enters a round, or a write, for this time."""
    owner, name = (Group, "play") if place == "round" else (archive, "write_atomically")
    original, calls = getattr(owner, name), iter(range(1, 99))

    def doomed(*arguments):
        if next(calls) == call:
            os.kill(os.getpid(), number)
        return original(*arguments)

    if rank == 1:
        setattr(owner, name, doomed)


RUN = "run", *SMALL, "algorithm=lr_ilap", "group_size=2", "rounds=8", "checkpoint_every=2"


@pytest.mark.parametrize(("place", "call", "then"), [("round", 5, 3), ("write", 3, 2), ("write", 3, 1)])
@pytest.mark.slow
def test_if_one_dies_the_others_stop_and_the_run_resumes_on_as_many_or_fewer(ilap, place, call, then):
    ended = command(3, *RUN, "out=run", before=partial(signalled, signal.SIGKILL, place, call))
    assert [each.status for each in ended] == [1, None, 1]
    assert all("Lost touch with another process" in each.err and "Traceback" not in each.err for each in ended[::2])
    kept = metrics("run").head(8)
    assert [each.status for each in command(then, "run", "resume=run")] == [0] * then
    assert metrics("run").head(8).equals(kept) and metrics("run")["round"].tolist() == [*np.arange(1, 9).repeat(2)]
    assert len(list(Path("run").glob("*checkpoint*"))) == 1 + then * (then > 1)
    summary = json.loads(Path("run/summary.json").read_text())
    assert (summary["rounds"], summary["processes"]) == (8, then)
    if then == 3:
        command(3, *RUN, "out=unbroken")
        assert metrics("run").equals(metrics("unbroken"))


def test_a_signal_to_one_process_saves_the_round_in_all(ilap):
    ended = command(2, *RUN, "out=run", before=partial(signalled, signal.SIGTERM, "round", 3))
    assert [each.status for each in ended] == [143, 143] and "Stopped after round 3" in ended[0].err
    kept = metrics("run")
    ilap("run", "resume=run")
    assert metrics("run").head(6).equals(kept) and len(metrics("run")) == 16


def test_slurms_tasks_with_different_command_lines_stay_separate_runs(ilap):
    ended = command(2, "run", *SMALL, "rounds=2", "seed={rank}", "out={rank}", launcher=SLURM)
    assert all(f"Results are in {Path(str(rank)).resolve()}" in each.out for rank, each in enumerate(ended))
    ilap("run", *SMALL, "rounds=2", "seed=1", "out=alone")
    assert metrics(1).equals(metrics("alone"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-m seed=0,1", "A sweep cannot be shared"),
        ("solver=linprog", "solver=linprog cannot be shared"),
        ("dataset.users=1 rank=1", "2 processes are too many"),
        ("out=taken", "already holds a run"),
    ],
)
def test_a_run_that_is_refused(ilap, arguments, message):
    Path("taken").mkdir()
    Path("taken/metrics.csv").touch()
    ended = command(2, "run", *SMALL, *arguments.split())
    assert all(each.status == 1 and message in each.err for each in ended), ended
