"""`ilap run` with a researcher's own classes, loggers and callbacks. Nothing that it is told may be ignored."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG, parse_session_start_info_plugin_data

from ilap_torch.simulation._recorder import Recorder
from tests.support import TINY

CSV_LOGGER = "pytorch_lightning.loggers.CSVLogger"
THOMPSON = "+algorithm.explorer._target_=tests.own.Thompson"


@pytest.fixture
def run(ilap):
    """`algorithm=NAME` also finds the classes of `tests.own`."""
    Path("mine/algorithm").mkdir(parents=True)
    for name in ("Network", "Reporting", "Heir", "Bolder", "Bounded", "Faulty"):
        Path(f"mine/algorithm/{name}.yaml").write_text(f"_target_: tests.own.{name}\n")

    def run(settings, **keywords):
        common = [] if "resume=" in settings else TINY
        return ilap("run", "--config-dir", "mine", *common, *settings.split(), **keywords)

    return run


def metrics(folder):
    return pd.read_csv(f"{folder}/metrics.csv")


def config(folder):
    return yaml.safe_load(Path(folder, "config.yaml").read_text())


def test_each_part_and_the_market_can_be_ones_own_and_the_run_resumes(run):
    mine = f"{THOMPSON} +algorithm.explorer.scale=2 pricing._target_=tests.own.Flat pricing.price=0.5"
    mine += " market._target_=tests.own.Seats +market.seats=2 +algorithm.model._target_=ilap_torch.policies.PairMeans"
    run(f"{mine} out=whole")
    run(f"{mine} rounds=3 out=halves")
    run("resume=halves rounds=6")
    assert metrics("halves").equals(metrics("whole"))
    assert set(metrics("whole").offered_price) == {0.5} and metrics("whole").offers.max() == 12

    used = config("whole")
    assert used["algorithm"]["explorer"] == {"_target_": "tests.own.Thompson", "scale": 2}
    assert used["algorithm"]["model"]["gamma"] == 1
    assert used["algorithm"].keys() == {"name", "_target_", "rank", "noise", "model", "explorer"}
    assert used["pricing"] == {"name": "Flat", "_target_": "tests.own.Flat", "floor": 0, "price": 0.5}


def test_a_subclass_differs_from_its_parent_only_where_it_says(run):
    run("-m algorithm=cx_ilap,Heir,Bolder,Bounded out=sweep")
    run("algorithm.exploration=2 out=bolder")
    assert metrics("sweep/1-Heir").equals(metrics("sweep/0-cx_ilap"))
    assert metrics("sweep/2-Bolder").equals(metrics("bolder"))
    assert config("sweep/1-Heir")["algorithm"]["optimizer"] == "gradient"
    bounded = metrics("sweep/3-Bounded")
    assert (bounded.equilibrium_price - bounded.offered_price).tolist() == pytest.approx([0.125] * 12)


@pytest.mark.parametrize(
    "text", ["defaults: [cx_ilap, _self_]\nexploration: 2", "defaults: [cx_ilap, _self_]\nalgorithm: {exploration: 2}"]
)
def test_a_file_may_extend_an_algorithms_in_either_package(run, text):
    Path("mine/algorithm/tuned.yaml").write_text("# @package _global_\n" * ("algorithm:" in text) + text)
    run("algorithm=tuned out=run")
    assert config("run")["algorithm"].items() >= {"exploration": 2, "gamma": 0.1, "optimizer": "gradient"}.items()


def test_a_typed_option_reaches_a_replaced_part_though_it_is_the_algorithms_default(run):
    bound = "+algorithm.explorer._target_=ilap_torch.policies.UpperBound"
    run(f"{bound} algorithm=cx_ilap preset=fast out=own")
    run(f"{bound} algorithm.exploration=0.7 out=typed")
    assert [config(each)["algorithm"]["explorer"]["exploration"] for each in ("own", "typed")] == [1, 0.7]


@pytest.mark.parametrize("precision", [32, 64])
def test_a_network_repeats_and_resumes_bit_for_bit_on_any_number_of_threads(run, precision):
    common = f"algorithm=Network instances=3 group_size=1 trainer.precision={precision}"
    common += " +algorithm.optimizer={_target_:torch.optim.AdamW,_partial_:true,weight_decay:0.1}"
    run(f"{common} workers=1 out=whole")
    run(f"{common} workers=3 rounds=3 out=halves")
    run("resume=halves rounds=6")
    run(f"{common} seed=1 out=other")
    assert Path("halves/metrics.csv").read_bytes() == Path("whole/metrics.csv").read_bytes()
    whole, halves, other = (pd.read_csv(f"{each}/diagnostics.csv") for each in ("whole", "halves", "other"))
    assert halves.equals(whole) and not other.equals(whole) and len(whole) == 18


def test_what_a_policy_logs_reaches_every_logger_and_the_table(run):
    run(f"algorithm=Reporting diagnostics_every=4 +trainer.logger={{_target_:{CSV_LOGGER},save_dir:logs}} out=run")
    table = pd.read_csv("run/diagnostics.csv")
    assert table["rounds played"].tolist() == np.arange(6).repeat(2).tolist()
    assert table.dropna(subset="late")[["round", "late"]].to_numpy().tolist() == [[3, 0.5], [3, 1.5]]
    assert table.dropna(subset="learning/rmse")["round"].tolist() == [4, 4]

    logged = pd.read_csv("logs/lightning_logs/version_0/metrics.csv")
    assert logged["regret/round"].tolist() == pytest.approx(metrics("run").groupby("round").regret.mean().tolist())
    assert logged.dropna(subset="late")[["step", "late"]].to_numpy().tolist() == [[3, 1]]
    assert [(each.step, each.value) for each in EventAccumulator("run").Reload().Scalars("late")] == [(3, 1)]


def test_a_run_that_died_after_its_table_gained_a_column_resumes(run, monkeypatch):
    run("algorithm=Reporting diagnostics_every=null out=whole")
    run("algorithm=Reporting diagnostics_every=null rounds=2 out=run")
    with monkeypatch.context() as patch:
        patch.setattr(Recorder, "save", lambda self: None)
        run("resume=run rounds=4")
    assert "late" in pd.read_csv("run/diagnostics.csv")
    run("resume=run rounds=6")
    assert Path("run/diagnostics.csv").read_bytes() == Path("whole/diagnostics.csv").read_bytes()


@pytest.mark.parametrize("name", ["round", "regret/round", "device/memory", "'=1+1'", "'a,b'"])
def test_a_name_that_would_spoil_the_logs_is_refused(run, name):
    assert "Cannot log" in run(f"algorithm=Reporting +algorithm.name_logged={name}", fails=True).err


def test_loggers_may_be_a_list_or_named_and_may_log_less_often(run):
    first, second = (f"{{_target_:{CSV_LOGGER},save_dir:{folder},name:n}}" for folder in "ab")
    run(f"trainer.logger=[{first},{second}] out=listed")
    run(f"trainer.logger={{csv:{first}}} trainer.log_every_n_steps=3 out=named")
    steps = [pd.read_csv(file).step.tolist() for file in sorted(Path().glob("[ab]/n/*/metrics.csv"))]
    assert steps == [[1, 2, 3, 4, 5, 6], [3, 6], [1, 2, 3, 4, 5, 6]]
    assert yaml.safe_load(Path("a/n/version_0/hparams.yaml").read_text())["algorithm"]["name"] == "cx_ilap"


def test_a_callback_sees_each_round_can_stop_the_run_and_keeps_its_state(run):
    stopped = run("trainer.callbacks={_target_:tests.own.Tally,stop_after:4} out=run")
    assert "Stopped after round 4" in stopped.err
    run("resume=run")
    rounds, regrets = np.loadtxt("tally.txt").T
    assert rounds.tolist() == [1, 2, 3, 4, 5, 6]
    assert regrets == pytest.approx(metrics("run").groupby("round").regret.mean().to_numpy())


def test_lightnings_own_callbacks_work(run):
    saving = "{_target_:pytorch_lightning.callbacks.ModelCheckpoint,every_n_train_steps:3,save_top_k:-1}"
    bar = "{_target_:pytorch_lightning.callbacks.TQDMProgressBar}"
    assert "6/6" in run(f"algorithm=Network trainer.callbacks=[{saving},{bar}] out=run").out
    run("resume=run rounds=9")
    assert sorted(file.stem for file in Path("run/checkpoints").iterdir()) == [f"epoch=0-step={k}" for k in (3, 6, 9)]
    monitor = "trainer.callbacks={_target_:pytorch_lightning.callbacks.LearningRateMonitor}"
    assert "Lightning refuses" in run(f"{monitor} trainer.logger=false", fails=True).err


def test_the_stored_config_is_what_was_used_and_the_same_command_still_finds_its_run(run):
    command = "algorithm.radius=theory pricing.floor=0.1 existing=resume out=run"
    run(command)
    used = config("run")
    assert [used["algorithm"][key] for key in ("gamma", "initial_estimate", "horizon")] == [1, 0.5, 6]
    assert (used["pricing"]["name"], used["pricing"]["floor"]) == ("paper", 0.1)
    assert "had finished already" in run(command).err
    run(f"{command} rounds=8")
    assert config("run") == used | {"rounds": 8}
    assert "pricing.floor=0.1, not unset" in run(command.replace("pricing.floor=0.1", ""), fails=True).err


def test_hparams_show_an_extended_runs_rounds(run):
    run("out=run")
    run("resume=run rounds=9")
    events = EventAccumulator("run").Reload()
    session = parse_session_start_info_plugin_data(events.PluginTagToContent("hparams")[SESSION_START_INFO_TAG])
    assert session.hparams["rounds"].number_value == len(events.Scalars("regret/round")) == 9


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("algorithm.optimizer=preconditioned algorithm.steps=8", "steps=8 has no effect"),
        ("algorithm.bounded=true algorithm.optimizer=preconditioned", "optimizer=preconditioned has no effect"),
        ("algorithm.radius=theory algorithm.gamma=0.5", "gamma=0.5 has no effect"),
        ("algorithm.radius=theory algorithm.exploration=2", "exploration=2 has no effect"),
        ("preset=fast algorithm.alternations=3", "alternations=3 has no effect"),
        ("algorithm=lr_ilap features=both", "features=both has no effect"),
        ("algorithm=cucb feature_share=0.5", "feature_share=0.5 has no effect"),
        ("drift=null", "drift.every=null"),
        ("drift.items=0.3", "drift.items=0.3 has no effect"),
        ("rewards=bernoulli noise=0.3", "noise=0.3 has no effect"),
        ("trainer.num_sanity_val_steps=0", "trainer.num_sanity_val_steps has no effect"),
        ("launcher=joblib", "Add -m"),
        ("pricing.risk=0.1", "pricing=paper has no option 'risk'"),
        ("pricing=bold", "Choose from equilibrium, own, paper, revenue, risk"),
        (f"{THOMPSON} algorithm.radius=theory", "no option 'radius'"),
        (f"{THOMPSON} +algorithm.explorer.scale=2 +algorithm.scale=3", "Keep one"),
        (f"{THOMPSON} +algorithm.explorer.size=2", "does not fit Thompson"),
        ("+algorithm.explorer._target_=tests.own.Flat", "must be a subclass of Explorer"),
        ("pricing._target_=tests.own.Absent", "Cannot import pricing._target_"),
        ("market._target_=tests.own.Shapeless", "a capacity for each item"),
        ("dataset._target_=tests.own.Stars", "from 1 to 5. Mean rewards must lie in 0..1; divide"),
        ("dataset=matrix dataset.path=signed.npy", "subtract the lowest"),
        ("trainer.callbacks=[{_target_:tests.own.Flat}]", "trainer.callbacks.0._target_"),
        ("algorithm.initial_estimate={_target_:pathlib.Path}", "must be a class of ilap_torch"),
        ("algorithm=Network +algorithm.optimizer={_target_:torch.optim.SGD}", "_partial_=true"),
        ("objective=revenue", "objective must be one of"),
    ],
)
def test_a_setting_that_cannot_work_is_refused_before_any_work(run, settings, message):
    np.save("signed.npy", np.linspace(-1, 1, 96).reshape(12, 8))
    error = run(f"{settings} out=run", fails=True).err
    assert message in error and error.count("\n") == 1
    assert not Path("run").exists()


def test_a_sweep_may_offer_features_that_only_some_algorithms_take_but_not_vary_them(run):
    run("-m algorithm=cx_ilap,lr_ilap features=items out=sweep")
    assert [config(f"sweep/{each}")["features"] for each in ("0-cx_ilap", "1-lr_ilap")] == ["items", "none"]
    assert run("-m algorithm=lr_ilap feature_share=0.2,0.8", fails=True).err.count("has no effect") == 2


def test_every_failed_job_is_reported_with_its_cause(run):
    error = run("-m algorithm=Faulty,cucb,Reporting ++algorithm.gamma=0.5 out=sweep", fails=True).err
    assert "Job 0: This algorithm has no option" in error and "Job 2: " in error and "Job 1" not in error
    error = run("-m algorithm=Faulty seed=0,1 out=faulty", fails=True).err
    assert error.count("return 1 / 0") == error.count("ZeroDivisionError") == 2
    assert not list(Path().glob("*/.failed*"))
