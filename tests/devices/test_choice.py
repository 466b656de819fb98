"""Which device is taken, and how it is driven. The GPUs are stand-ins."""

from contextlib import contextmanager

import numpy as np
import pytest
import torch
from benchmarks.stand_in import DeviceSpy
from torch.overrides import TorchFunctionMode

from ilap_torch import InputError, Provider, solve_market
from ilap_torch.core import devices, memory
from ilap_torch.core.devices import resolve_device, standard_settings
from ilap_torch.core.stopwatch import Stopwatch
from ilap_torch.policies import ALGORITHMS, ContextualModel, Footprint
from ilap_torch.simulation import LargeMarket, _large_market, _placement, _run
from ilap_torch.simulation._placement import choose_device, choose_dtype, place
from tests.support import TINY, streamed

CPU = torch.device("cpu")


class StandIn(TorchFunctionMode):
    """Makes on the CPU what is asked of a GPU, and notes the calls. A `fault` is raised by every product."""

    def __init__(self):
        super().__init__()
        self.calls, self.woken, self.fault = [], [], None

    def __torch_function__(self, function, types, arguments=(), options=None):
        options = dict(options or {})
        if options.get("device") not in (None, "cpu", CPU):
            self.woken.append(str(options["device"]))
            options["device"] = CPU
        if self.fault and function.__name__ == "matmul":
            raise RuntimeError(self.fault)
        self.calls.append(function.__name__)
        return function(*arguments, **options)


@pytest.fixture
def gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr(_placement, "device_memory", lambda device: 10**10)
    with StandIn() as stand_in:
        yield stand_in
    devices.kernel_fault.cache_clear()
    devices._warn_once.cache_clear()


def test_jobs_take_the_gpus_in_turn_and_wake_no_other(gpus):
    assert [choose_device("auto", [2, 1], job).index for job in range(3)] == [2, 1, 2]
    assert gpus.woken == ["cuda:2", "cuda:1"]
    assert [choose_device("gpu", "auto", job).index for job in range(4)] == [0, 1, 2, 0]
    assert choose_device("cpu", 4, 1) == CPU
    with pytest.raises(InputError, match="cuda:3"):
        choose_device("gpu", 4, 0)
    with pytest.raises(InputError, match="MPS has no float64"):
        choose_dtype(64, torch.device("mps"))


def test_a_gpu_factorises_before_any_pool_starts(ilap, gpus, monkeypatch):
    def pool(*arguments, **options):
        raise InputError(f"A pool began after {gpus.calls} on {gpus.woken}.")

    monkeypatch.setattr(_run, "ThreadPoolExecutor", pool)
    error = ilap("run", *TINY, "trainer.accelerator=auto", "workers=2", fails=True).err
    assert all(part in error for part in ("A pool began", "cholesky", "solve_triangular", "cuda:0"))


def test_auto_falls_back_from_a_gpu_that_cannot_run_a_kernel(gpus, notes):
    gpus.fault = "CUDA error: no kernel image is available for execution on the device\nCompile with ..."
    assert resolve_device("auto") == resolve_device("auto") == CPU
    assert notes.text.count("Using the CPU") == notes.text.count("no kernel image") == 1
    assert choose_device("auto", "auto", 1) == CPU
    for name in ("gpu", "cuda", "cuda:1"):
        with pytest.raises(InputError, match=r"no kernel image.*install a build"):
            resolve_device(name)


def test_mps_is_taken_only_on_request_and_driven_by_one_thread(gpus, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert [resolve_device(name).type for name in ("auto", "gpu", "mps")] == ["cpu", "mps", "mps"]
    placements = [place(Footprint(250, 200, 20), 0, 8, torch.device(kind), 4, None) for kind in ("mps", "cuda")]
    assert [(each.in_flight, each.clearers) for each in placements] == [(1, 1), (2, 4)]


@pytest.mark.parametrize(("megabytes", "parked"), [(8000, False), (60, True), (25, True)])
def test_groups_fit_the_device(monkeypatch, megabytes, parked):
    monkeypatch.setattr(_placement, "device_memory", lambda device: megabytes * 10**6)
    size = Footprint(250, 200, 20, pairs=50_000, demand=250)
    placement = place(size, 0, 20, torch.device("cuda"), 4, None)
    busy = placement.group_size * placement.in_flight
    assert (
        busy * size.working(torch.device("cuda")) + (busy if placement.parked else 20) * size.state <= megabytes * 10**6
    )
    assert placement.parked == parked
    for large in (size._replace(users=10**6), size._replace(pairs=10**8), Footprint(10**5, 10**3, 1, demand=10**8)):
        with pytest.raises(InputError, match="GB of memory"):
            place(large, 0, 1, torch.device("cuda"), 4, None)


@pytest.mark.parametrize(
    ("groups", "limits"),
    [
        (
            "0::/slurm/job/step",
            {"slurm/job/memory.max": 5000, "slurm/job/step/memory.max": "max", "other/memory.max": 1},
        ),
        ("0::/", {"memory.max": 5000}),
        ("4:cpu:/a\n3:memory:/b/c", {"memory/b/c/memory.limit_in_bytes": 5000, "memory/a/memory.limit_in_bytes": 1}),
        ("3:memory:/docker/as-the-host-sees-it", {"memory/memory.limit_in_bytes": 5000}),
    ],
)
def test_the_memory_limit_is_found_wherever_it_sits(tmp_path, monkeypatch, groups, limits):
    for name, content in {"own": groups, **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUP_TREE", tmp_path)
    monkeypatch.setattr(memory, "_least_limit", memory._least_limit.__wrapped__)
    assert memory.host_memory() == 5000


@contextmanager
def coarse(way):
    try:
        if way == "for all":
            torch.set_float32_matmul_precision("medium")
        elif way == "by backend":
            torch.backends.cuda.matmul.fp32_precision = "tf32"
        with torch.autocast("cpu", enabled=way == "autocast"):
            yield
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("way", ["for all", "by backend", "autocast"])
def test_a_programs_coarse_products_are_set_aside_and_put_back(way):
    def setting():
        cuda = torch.backends.cuda.matmul
        return (cuda.fp32_precision == "tf32" if newer else cuda.allow_tf32) or torch.is_autocast_enabled("cpu")

    if not (newer := hasattr(torch.backends.cuda.matmul, "fp32_precision")) and way == "by backend":
        pytest.skip("this torch has one switch for all backends")

    class Watched(ContextualModel):
        def believe(self):
            seen.append(setting())
            return super().believe()

    seen, provider = [], Provider(3, 2, "cx_ilap", model=Watched(), item_features=np.eye(2))
    with coarse(way):
        provider.observe([0, 1], [0, 1], [0.5, 0.7])
        provider.offer(1)
        provider.predict(0, 0)
        assert (seen, setting()) == ([False, False], True)


def precisions():
    switches = (getattr(each, "matmul", None) for each in (torch.backends.cuda, torch.backends.mkldnn))
    return [torch.backends.cuda.matmul.allow_tf32, *(getattr(each, "fp32_precision", None) for each in switches)]


def test_overlapping_calls_leave_each_backends_precision_as_it_was():
    first, second = standard_settings(), standard_settings()
    with coarse("not at all"):
        torch.backends.cuda.matmul.allow_tf32 = True
        before = precisions()
        for step in (first.__enter__, second.__enter__, lambda: first.__exit__(None, None, None)):
            step()
            assert torch.get_float32_matmul_precision() == "highest"
        second.__exit__(None, None, None)
        assert precisions() == before and before[0] and before[2] != "tf32"


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_programs_default_device_is_set_aside(algorithm, tmp_path):
    def serve():
        provider = Provider(3, 2, algorithm, item_features=np.eye(2), device="cpu")
        provider.observe([0, 1], [0, 1], [0.5, 0.7])
        provider.add_users([3])
        provider.save(tmp_path / "saved")
        provider = Provider.load(tmp_path / "saved", "cpu")
        return provider.noise, provider.predict(0, 0).mean.tolist(), provider.offer(1).users

    with torch.device("meta"):
        elsewhere = serve()
    assert elsewhere == serve()


def test_a_large_market_is_solved_whatever_the_default_device(monkeypatch):
    streamed(monkeypatch, block=64, spare=2)
    values = np.random.default_rng(0).random((40, 6))
    with torch.device("meta"):
        welfare = solve_market(values, 3, eligible=values < 0.9, device="cpu").welfare
    assert welfare == pytest.approx(solve_market(values, 3, eligible=values < 0.9, solver="linprog").welfare)


def test_the_doctors_large_market_runs_on_a_device_and_catches_wrong_prices(monkeypatch):
    monkeypatch.setattr("ilap_torch.matrices._matrix._GPU_BLOCK", 2**17)
    market, clear = LargeMarket(6000, 100), _large_market.clear
    with DeviceSpy() as spy:
        result = market.clear_on(torch.device("meta"))
    assert result.agrees and len(spy.used) > 20
    assert all(seconds > 0 for seconds in result.seconds.values())
    monkeypatch.setattr(
        _large_market, "clear", lambda *each: (wrong := clear(*each))._replace(prices=wrong.prices + 1e-3)
    )
    assert not market.clear_on(CPU).agrees


def test_an_inner_phase_is_not_counted_twice():
    watch = Stopwatch(iter([0, 1, 4, 10]).__next__)
    with watch("outer"), watch("inner"):
        pass
    assert watch.seconds == {"outer": 7, "inner": 3}
