import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG, parse_session_start_info_plugin_data

from ilap_torch import LowRank
from ilap_torch.data import diluted
from ilap_torch.market import Allocation
from ilap_torch.policies import ALGORITHMS, build_pricing, choose_parts
from ilap_torch.simulation import Drift, Environment, MarketRule, _run
from tests.data.test_datasets import yelp_folder
from tests.support import ROOT, TINY, make_group, play


def metrics(folder):
    return pd.read_csv(f"{folder}/metrics.csv")


def choices(group):
    return sorted(file.stem for file in (ROOT / "conf" / group).glob("*.yaml"))


def test_a_runs_folder(ilap):
    assert "regret" in ilap("run", *TINY, "out=run", "trainer.enable_progress_bar=true").out
    table, summary = metrics("run"), json.loads(Path("run/summary.json").read_text())
    assert table[["round", "instance"]].to_numpy().tolist() == [[t, k] for t in range(1, 7) for k in (0, 1)]
    assert table.regret.to_numpy() == pytest.approx(table.optimal_welfare - table.welfare)
    assert (table.regret_with_rejections >= table.regret).all()
    totals = table.groupby("instance").regret.sum()
    assert summary["cumulative"]["regret"] == pytest.approx({"mean": totals.mean(), "std": totals.std()})
    assert (summary["format_version"], summary["device"], summary["versions"]["numpy"]) == (8, "cpu", np.__version__)

    events = EventAccumulator("run").Reload()
    assert [event.value for event in events.Scalars("regret/round")] == pytest.approx(
        table.groupby("round").regret.mean()
    )
    groups = {tag.split("/")[0] for tag in events.Tags()["scalars"]}
    assert groups == {"welfare", "regret", "instability", "rejections", "prices", "learning", "time"}
    session = parse_session_start_info_plugin_data(events.PluginTagToContent("hparams")[SESSION_START_INFO_TAG])
    assert session.hparams["algorithm.name"].string_value == "cx_ilap"


def test_a_seed_repeats_and_an_instance_ignores_its_neighbours(ilap):
    runs = {"a": [], "again": ["workers=2"], "more": ["instances=5", "algorithm=lr_rwe"], "other": ["seed=1"]}
    for name, overrides in runs.items():
        ilap("run", *TINY, "market=dynamic", "market.activity=0.6", *overrides, f"out={name}")
    assert Path("a/metrics.csv").read_bytes() == Path("again/metrics.csv").read_bytes()
    assert metrics("a").optimal_welfare.tolist() == metrics("more").query("instance < 2").optimal_welfare.tolist()
    assert metrics("a").optimal_welfare.tolist() != metrics("other").optimal_welfare.tolist()
    # CUCB's arithmetic is the same in any batch, so equal noise must give equal rows.
    alone, together = (play(make_group("cucb", instances=n, options={"initial_estimate": 0.5}), 20) for n in (1, 4))
    assert alone.welfare.tolist() == together.query("instance == 0").welfare.tolist()


def test_markets_are_drawn_as_in_the_paper():
    rng = np.random.default_rng(0)
    assert set(MarketRule().draw(250, 200, rng).capacities) == {1, 2}
    assert set(MarketRule(demand=3).draw(250, 200, rng).capacities) == {1, 2, 3, 4}
    assert MarketRule(dynamic=True, activity=0.2).draw(10_000, 50, rng).demands.mean() == pytest.approx(0.2, abs=0.02)
    assert MarketRule(activity=0).draw(5, 3, rng).capacities.tolist() == [1, 1, 1]


@pytest.mark.parametrize("form", [np.asarray, lambda factors: factors])
def test_drift_changes_its_share_on_time_however_the_round_is_reached(form):
    rng = np.random.default_rng(0)
    means = form(LowRank(rng.random((6, 2)), rng.random((10, 2))))
    walked, jumped = (Environment(means, MarketRule(), 0.1, drift=Drift(3, 0.4)) for _ in range(2))
    seen = [np.asarray(means)]
    for round_number in range(1, 8):
        walked.advance(round_number)
        seen.append(walked.truth.dense().numpy())
    assert (np.abs(np.diff(seen, axis=0)) > 1e-9).any(1).sum(1).tolist() == [0, 0, 0, 4, 0, 0, 4]
    jumped.advance(7)
    assert jumped.truth.dense().equal(walked.truth.dense())


def test_long_tails_typos_and_diluted_features_are_as_described():
    pairs = Allocation(*np.zeros((2, 100_000), dtype=int))
    rewards = Environment(np.array([[0.4]]), MarketRule(), 0.8, "long_tailed").feedback(pairs, 1).rewards
    assert (rewards.mean(), np.mean(rewards == 0)) == pytest.approx((0.4, 0.3), abs=0.01)
    assert np.log(rewards[rewards > 0]).std() == pytest.approx(0.8, abs=0.01)
    rewards = Environment(np.array([[0.4]]), MarketRule(), 0, typos=0.1).feedback(pairs, 1).rewards
    assert (rewards.max(), rewards.mean()) == pytest.approx((4.4, 0.8), abs=0.02)
    features = np.random.default_rng(0).normal(3, 2, (20_000, 1))
    told = diluted(features, 0.3, np.random.default_rng(1))
    assert (np.corrcoef(features.T, told.T)[0, 1] ** 2, told.std()) == pytest.approx((0.3, 2), abs=0.03)


@pytest.mark.parametrize("rewards", ["gaussian", "bernoulli", "long_tailed"])
@pytest.mark.usefixtures("few_sweeps")
@pytest.mark.slow
def test_bayes_resumes_exactly_in_a_changing_market(ilap, rewards):
    common = [
        *TINY,
        "rank=3",
        "algorithm=bayes",
        f"rewards={rewards}",
        "features=both",
        "feature_share=0.5",
        "drift.every=7",
    ]
    ilap("run", *common, "rounds=30", "out=whole")
    ilap("run", *common, "rounds=17", "out=halves")
    ilap("run", "resume=halves", "rounds=30")
    assert Path("halves/metrics.csv").read_bytes() == Path("whole/metrics.csv").read_bytes()
    assert metrics("whole").query("instance == 0").true_price.nunique() > 1


def test_pools_and_parking_change_no_result(ilap, monkeypatch):
    with ThreadPoolExecutor(3) as pool:
        assert play(make_group("lr_bayes", map=pool.map), 5).equals(play(make_group("lr_bayes"), 5))
    ilap("run", *TINY, "out=resident")
    place = _run.place
    monkeypatch.setattr(_run, "place", lambda *arguments: replace(place(*arguments), parked=True))
    ilap("run", *TINY, "out=parked")
    assert metrics("parked").equals(metrics("resident"))


@pytest.mark.parametrize("preset", ["none", "fast"])
def test_every_algorithm_runs_with_its_classs_defaults_but_for_the_preset(ilap, preset):
    assert choices("algorithm") == sorted(ALGORITHMS)
    ilap("run", "-m", *TINY, f"algorithm={','.join(ALGORITHMS)}", f"preset={preset}", "out=sweep")
    for number, (name, algorithm) in enumerate(ALGORITHMS.items()):
        config = yaml.safe_load(Path(f"sweep/{number}-{name}/config.yaml").read_text())
        defaults = choose_parts(algorithm, {}).option_values()
        assert yaml.safe_load((ROOT / f"conf/algorithm/{name}.yaml").read_text()).keys() == {"_target_", *defaults}
        if preset == "none":
            papers_way = {"optimizer": "gradient", "search": "alternate"}
            defaults = {key: papers_way.get(key, value) for key, value in defaults.items()}
        assert config["solver"] == {"none": "scipy", "fast": "flow"}[preset]
        assert {key: config["algorithm"][key] for key in defaults} == defaults
        rule = {"ilap": "paper", "bayes": "risk"}.get(name.rpartition("_")[2], "equilibrium")
        assert config["pricing"].items() >= {"name": rule, **build_pricing(rule).option_values()}.items()
        assert len(metrics(f"sweep/{number}-{name}")) == 12


@pytest.mark.parametrize(
    "choice", [f"{group}={name}" for group in ("experiment", "dataset", "market", "pricing") for name in choices(group)]
)
@pytest.mark.usefixtures("few_sweeps")
def test_every_config_composes_and_runs(ilap, choice):
    np.save("matrix.npy", np.eye(2))
    Path("u.data").write_text("1\t1\t5\t0\n1\t2\t3\t0\n2\t1\t1\t0\n")
    paths = {"matrix": "matrix.npy", "movielens": ".//u.data", "ratings": "u.data", "yelp": yelp_folder(Path("yelp é"))}
    path = paths.get(choice.split("=")[1])
    small = [f"dataset.path={path}", "dataset.users=2", "dataset.items=2", "rank=2"] if path else []
    small += ["experiment=purchases"] * (choice == "pricing=revenue")
    ilap("run", choice, *small, "rounds=2", "instances=1", "out=run")
    assert len(metrics("run")) == 2


@pytest.mark.parametrize(
    "overrides",
    [
        "solver=linprog trainer.precision=64",
        "algorithm.radius=theory",
        "algorithm=lr_ilap algorithm.radius=theory",
        "algorithm.start=ones market.demand=2",
        "algorithm=lr_ilap algorithm.optimizer=gradient algorithm.steps=5",
        "market.capacities=[0,1,2,3,0,1,2,3] market.demand=2 warm_start=0",
        "algorithm=lr_bayes rewards=bernoulli algorithm.rank=4",
        "algorithm=cx_bayes noise=0",
        "algorithm=bayes noise=0 features=users",
        "algorithm=bayes rewards=bernoulli algorithm.likelihood=binary",
        "algorithm.noise=null algorithm.initial_estimate=initial.npy",
        "trainer.logger=false trainer.enable_checkpointing=false trainer.deterministic=false",
    ],
)
@pytest.mark.usefixtures("few_sweeps")
def test_options_run(ilap, overrides):
    np.save("initial.npy", np.full((12, 8), 0.7))
    ilap("run", *TINY, *overrides.split(), "out=run")
    assert np.isfinite(metrics("run").to_numpy()).all()
    assert metrics("run").welfare.min() > 0


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("rouns=5", "Unknown config key 'rouns'"),
        ("algorithm=best", "Choose from bayes, cucb"),
        ("+algorithm.gama=1", "no option 'gama'"),
        ("+market.size=1", "size"),
        ("trainer.speed=1", "trainer.speed"),
        ("trainer.precision=16", "trainer.precision"),
        ("trainer.max_epochs=3", "rounds"),
        ("dataset=matrix dataset.path=absent.npy", "absent.npy does not exist"),
        ("dataset=matrix dataset.path=nan.npy", "NaN"),
        ("dataset=yelp", "dataset.path"),
        ("rank=9", "rank=9 is too high"),
        ("market.capacities=-1", "negative"),
        ("rounds=0", "rounds"),
        ("seed=-1", "seed"),
        ("noise=null", "algorithm.noise=null"),
        ("algorithm.gamma=0", "gamma"),
        ("algorithm.start=twos", "start must be one of bounds, ones"),
        ("algorithm.steps=0", "steps"),
        ("diagnostics_every=0", "diagnostics_every"),
        ("preset=slow", "Choose from fast, none"),
        ("algorithm._target_=os.getcwd", "subclass of Algorithm or Model"),
        ("dataset.users=10000000 dataset.items=100000", "GB of memory"),
        ("seed=1,2", "multirun"),
        ("resume=nowhere", "stays in its folder"),
        pytest.param(
            "trainer.accelerator=gpu",
            "trainer.accelerator=gpu: Device 'gpu' is not available",
            marks=pytest.mark.skipif(torch.cuda.is_available() or torch.mps.is_available(), reason="there is a GPU"),
        ),
    ],
)
def test_a_mistake_gets_one_message_before_any_work(ilap, overrides, message):
    np.save("nan.npy", np.full((12, 8), np.nan))
    error = ilap("run", *TINY, *overrides.split(), "out=run", fails=True).err
    assert message in error
    assert error.count("\n") == 1
    assert [path.name for path in Path().iterdir()] == ["nan.npy"]


def test_a_run_never_overwrites_another(ilap):
    ilap("run", *TINY, "out=run")
    before = {file: file.read_bytes() for file in Path("run").iterdir()}
    assert "already holds a run" in ilap("run", *TINY, "seed=1", "out=run", fails=True).err
    assert "seed=0, not 1" in ilap("run", *TINY, "seed=1", "out=run", "existing=resume", fails=True).err
    ilap("run", *TINY, "out=run", "existing=resume")
    assert {file: file.read_bytes() for file in Path("run").iterdir()} == before
    ilap("run", *TINY)
    ilap("run", *TINY)
    assert len(list(Path("runs").glob("*/summary.json"))) == 2


def test_a_run_keeps_its_preset(ilap):
    ilap("run", *TINY, "preset=fast", "algorithm.search=alternate", "out=run")
    ilap("run", "resume=run", "rounds=7")
    config = yaml.safe_load(Path("run/config.yaml").read_text())
    settings = config["solver"], config["algorithm"]["optimizer"], config["algorithm"]["search"]
    assert settings == ("flow", "preconditioned", "alternate")
    assert "solver=flow, not scipy" in ilap("run", "resume=run", "preset=none", fails=True).err


@pytest.mark.parametrize("algorithm", ["cx_ilap", "lr_ilap"])
@pytest.mark.slow
def test_from_raw_movielens_to_falling_regret(ilap, movielens, algorithm):
    settings = ["dataset.users=150", "dataset.items=100", "rank=5", "rounds=150", "instances=1"]
    ilap("run", "experiment=movielens", f"algorithm={algorithm}", f"dataset.path={movielens}", *settings, "out=run")
    regret = metrics("run").regret
    assert regret.tail(20).mean() < 0.75 * regret.head(5).mean()
