"""What can be checked about a GPU without one. Each check is also shown a planted mistake."""

from functools import cache
from importlib.resources import files
from unittest import mock

import pytest
import torch
import yaml

from ilap_torch import InputError
from ilap_torch.learning import Metric
from ilap_torch.policies import ALGORITHMS, CxIlap, Problem, state_bytes, working_bytes
from ilap_torch.simulation import MarketRule, _placement, compare
from ilap_torch.simulation._placement import choose_device, choose_dtype, place
from tests.devices.spy import DeviceSpy, aten
from tests.support import make_group, play

CPU = torch.device("cpu")
VARIANTS = [
    (algorithm, {"steps": 2, **options})
    for algorithm in ("cx_ilap", "lr_ilap")
    for options in ({"optimizer": "gradient", "search": "alternate"}, {"bounded": True}, {"initial_estimate": 0.5})
]


@pytest.fixture(autouse=True)
def _few_cold_sweeps(monkeypatch):
    """Meta kernels are slow."""
    for constant in ("_estimators._COLD_SWEEPS", "_bayes._COLD_SWEEPS", "_bayes._COLD_STEPS"):
        monkeypatch.setattr(f"ilap_torch.policies.{constant}", 2)


def spied_round(algorithm, options=None, instances=2, demand=1):
    """The second round of a whole group: markets, offers, feedback and metrics."""
    rule = MarketRule(True, 0.8, demand)
    group = make_group(
        algorithm, (8, 6), instances, rule=rule, warm=1, options=options, noise=None, dtype=torch.float32
    )
    group.to("meta")
    for round_number in (1, 2):
        with DeviceSpy() as spy:
            group.play(round_number)
    return spy


def crossings(spy):
    return spy.reads, spy.writes, spy.waits


@cache
def kernels():
    """torch's own table of which backends implement each operation."""
    text = (files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text()
    return {entry["func"].split("(")[0]: entry for entry in yaml.load(text, yaml.CSafeLoader)}


def missing_on(backend, spy):
    missing = set()
    for operation in spy.used:
        entry = kernels()[operation.name().removeprefix("aten::")]
        delegate = kernels().get(entry.get("structured_delegate"), entry)
        backends = ", ".join([*delegate.get("dispatch", ["Composite"]), *entry.get("dispatch", [])]).split(", ")
        # For a few elementwise operations torch generates the CPU and CUDA kernels from one loop.
        backends += ["CUDA"] * ("ufunc_inner_loop" in delegate)
        if not any(name == backend or name.startswith("Composite") for name in backends):
            missing.add(operation.overloadpacket)
    return missing


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_round_stays_on_its_device_and_crosses_it_a_few_times(algorithm):
    spy = spied_round(algorithm, demand=2)
    assert spy.operations > 20
    assert (spy.reads <= 5, spy.writes <= 5, spy.waits) == (True, True, 0)
    assert torch.float64 not in spy.dtypes
    assert missing_on("CUDA", spy) == missing_on("MPS", spy) == set()
    assert crossings(spied_round(algorithm, instances=5, demand=2)) == crossings(spy)


@pytest.mark.parametrize(("algorithm", "options"), VARIANTS)
def test_gradient_loops_never_cross(algorithm, options):
    short, long = spied_round(algorithm, options), spied_round(algorithm, options | {"steps": 5})
    assert crossings(short) == crossings(long)
    assert missing_on("CUDA", long) == set()
    assert missing_on("MPS", long) <= {aten._linalg_eigh}


def test_each_further_lp_costs_one_read_and_one_write():
    two, four = (crossings(spied_round("lr_ilap", {"alternations": count, "sweeps": count})) for count in (2, 4))
    assert (four[0] - two[0], four[1] - two[1], four[2]) == (2, 2, 0)


def test_the_eigensolver_goes_by_the_cpu_on_mps_and_in_batches(monkeypatch):
    monkeypatch.setattr("ilap_torch.learning._metric._EIGH_BATCH", 2)
    metric = Metric(torch.rand(1, 5, 4), torch.rand(1, 4, 3))
    values, vectors = metric.eigen()
    assert torch.allclose(vectors * values[..., None, :] @ vectors.mT, metric.gram, atol=1e-5)

    monkeypatch.setattr("ilap_torch.learning._metric._NO_EIGH", "meta")
    with DeviceSpy() as spy:
        values, _ = Metric(metric.weights.to("meta"), metric.partners.to("meta")).eigen()
    assert values.is_meta
    assert (missing_on("MPS", spy), torch.float64 in spy.dtypes) == (set(), False)


def planted(mistake):
    believe = CxIlap.believe

    def flawed(policy):
        belief = believe(policy)
        mistake(belief.mean)
        return belief

    return mock.patch.object(CxIlap, "believe", flawed)


def test_planted_mistakes_are_caught():
    reads, writes, waits = crossings(spied_round("cx_ilap"))
    with planted(lambda mean: mean + torch.zeros(6)), pytest.raises(AssertionError, match="mixes devices"):
        spied_round("cx_ilap")
    with planted(lambda mean: mean.cpu().to(mean.device).sum().item()):
        assert crossings(spied_round("cx_ilap")) == (reads + 1, writes + 1, waits + 1)
    with planted(lambda mean: mean.double().sum()):
        assert torch.float64 in spied_round("cx_ilap").dtypes
    with planted(lambda mean: torch.linalg.eigh(mean.mT @ mean)):
        assert missing_on("MPS", spied_round("cx_ilap")) == {aten._linalg_eigh}
    with planted(lambda mean: mean.copy_(mean.to(torch.float8_e5m2)) if mean.dtype == torch.float32 else None):
        assert not compare(CxIlap, CPU).agrees


@pytest.mark.parametrize("algorithm", ["cx_ilap", "lr_ilap", "cx_bayes"])
def test_float32_follows_float64_over_a_long_run(algorithm):
    result = compare(ALGORITHMS[algorithm], CPU, rounds=400, shape=(12, 10))
    assert result.agrees


def test_a_float32_chain_is_as_good_as_a_float64_one_over_a_long_run():
    """Two Gibbs chains drift apart in time, by their sampling noise, so here the outcomes are compared."""
    single, double = (
        play(make_group("lr_bayes", (12, 10), 12, dtype=dtype), 400)[["error", "welfare"]].mean()
        for dtype in (torch.float32, torch.float64)
    )
    assert single.error == pytest.approx(double.error, rel=0.1)
    assert single.welfare == pytest.approx(double.welfare, rel=0.005)


@pytest.fixture
def gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)


def test_jobs_take_the_gpus_in_turn(gpus):
    assert [choose_device("gpu", "auto", job).index for job in range(4)] == [0, 1, 2, 0]
    assert [choose_device("auto", [2, 1], job).index for job in range(3)] == [2, 1, 2]
    assert choose_device("cpu", 4, 1) == CPU
    with pytest.raises(InputError, match="cuda:3"):
        choose_device("gpu", 4, 0)
    with pytest.raises(InputError, match="MPS has no float64"):
        choose_dtype(64, torch.device("mps"))


@pytest.mark.parametrize(("megabytes", "parked"), [(8000, False), (60, True), (15, True)])
def test_groups_fit_the_device(monkeypatch, megabytes, parked):
    monkeypatch.setattr(_placement, "device_memory", lambda device: megabytes * 10**6)
    problem = Problem(250, 200, 20, instances=range(20))
    placement = place(problem, torch.device("cuda"), 4, None)
    state, working = state_bytes(250, 200, problem.dtype), working_bytes(250, 200, 20, problem.dtype)
    busy = placement.group_size * placement.in_flight
    assert busy * working + (busy if placement.parked else 20) * state <= megabytes * 10**6
    assert placement.parked == parked
    with pytest.raises(InputError, match="GB of memory"):
        place(Problem(25_000, 20_000, 20), torch.device("cuda"), 4, None)
