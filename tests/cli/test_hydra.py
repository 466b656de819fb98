"""Hydra's own flags, and sweeps that search."""

import logging
import signal
from pathlib import Path

import pandas as pd
import pytest
import yaml

from ilap_torch.simulation import Group
from tests.support import TINY

SEARCH = (
    "run",
    "-m",
    *TINY,
    "rank=3",
    "sweeper=optuna",
    "hydra.sweeper.n_trials=3",
    "algorithm.exploration=interval(0.1,5)",
)


@pytest.fixture(autouse=True)
def _restore_the_root_logger():
    """Under --info, Hydra takes it over."""
    handlers, level = logging.root.handlers[:], logging.root.level
    yield
    logging.root.handlers = handlers
    logging.root.setLevel(level)


@pytest.mark.parametrize(
    ("flags", "shown", "hidden"),
    [
        ("--info defaults", "algorithm/cx_ilap", "Results are in"),
        ("--cfg job -p algorithm", "exploration: 0.7", "warm_start"),
        ("--cfg job --resolve --package dataset", "rank: 20", "${"),
        ("-cd mine -cn study --cfg job", "rounds: 77", "rounds: 400"),
        ("-cp mine -cn study algorithm=cucb --cfg job", "rounds: 77", "rounds: 400"),
    ],
)
def test_hydras_own_flags(ilap, flags, shown, hidden):
    Path("mine").mkdir()
    Path("mine/study.yaml").write_text("defaults:\n  - config\n  - _self_\n\nrounds: 77\n")
    printed = ilap("run", *flags.split()).out
    assert shown in printed and hidden not in printed


@pytest.mark.parametrize("flags", ["--resolve", "-p algorithm", "--cfg job --info all"])
def test_flags_that_do_not_go_together(ilap, flags):
    assert "--cfg" in ilap("run", *flags.split(), fails=True).err


@pytest.mark.parametrize(("objective", "better"), [("regret", min), ("instability", min), ("welfare", max)])
@pytest.mark.slow
def test_optuna_finds_the_best_of_its_trials(ilap, objective, better):
    printed = ilap(*SEARCH, f"objective={objective}", "out=tuned").out
    trials = {}
    for folder in Path("tuned").glob("*-cx_ilap"):
        exploration = yaml.safe_load((folder / "config.yaml").read_text())["algorithm"]["exploration"]
        trials[exploration] = pd.read_csv(folder / "metrics.csv")[objective].sum() / 2
    assert len(set(trials.values())) == 3
    best = better(trials, key=trials.get)
    results = yaml.safe_load(Path("tuned/optimization_results.yaml").read_text())
    assert results["best_value"] == pytest.approx(trials[best])
    assert f"algorithm.exploration={best}" in printed


@pytest.mark.slow
def test_a_stopped_search_goes_on_to_the_same_result(ilap, monkeypatch):
    play, rounds = Group.play, iter(range(1, 999))

    def interrupted(*arguments):
        if next(rounds) == 15:
            signal.raise_signal(signal.SIGINT)
        return play(*arguments)

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="130"):
        patch.setattr(Group, "play", interrupted)
        ilap(*SEARCH, "workers=1", "out=stopped")
    assert [path.parent.name for path in Path("stopped").glob("*/summary.json")] == ["0-cx_ilap"]
    assert not Path("stopped/optimization_results.yaml").exists()
    resumed, unbroken = (ilap(*SEARCH, f"out={out}") for out in ("stopped", "unbroken"))
    assert "had finished already" in resumed.err
    assert resumed.out.splitlines()[-1] == unbroken.out.splitlines()[-1]


def test_a_failed_trial_is_named(ilap):
    assert "Job 0: gamma must be" in ilap(*SEARCH, "algorithm.gamma=-1", fails=True).err
    assert "Job 1: It stopped before its last" in ilap(*SEARCH, "trainer.max_time={microseconds:1}", fails=True).err
