"""These run wherever a GPU is present."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from ilap_torch import LowRank, Provider, solve_market
from ilap_torch.core.devices import resolve_device
from ilap_torch.policies import ALGORITHMS
from ilap_torch.simulation import LargeMarket, compare
from tests.processes.launch import in_group, share
from tests.support import TINY

GPU = resolve_device("gpu" if torch.cuda.device_count() or torch.backends.mps.is_available() else "cpu")
pytestmark = pytest.mark.skipif(GPU.type == "cpu", reason="there is no GPU")


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_gpu_follows_the_cpu(algorithm):
    assert compare(ALGORITHMS[algorithm], GPU).agrees


@pytest.mark.parametrize("algorithm", ["cx_ilap", "lr_ilap"])
@pytest.mark.parametrize("options", [{"optimizer": "gradient", "search": "alternate"}, {"bounded": True}])
def test_the_other_optimizers(algorithm, options):
    assert compare(ALGORITHMS[algorithm], GPU, rounds=3, **options).agrees


def test_the_gpu_clears_a_large_market_as_the_cpu_does():
    assert LargeMarket(100_000, 1000).clear_on(GPU).agrees


def test_a_run_resumes_on_the_gpu(ilap):
    ilap("run", *TINY[:-1], "trainer.accelerator=gpu", "out=run")
    ilap("run", "resume=run", "rounds=10")
    summary = json.loads(Path("run/summary.json").read_text())
    assert (summary["rounds"], summary["device"].split(":")[0]) == (10, GPU.type)
    assert pd.read_csv("run/diagnostics.csv")["device/memory"].min() > 0


@pytest.mark.parametrize("algorithm", ["bayes", "lr_ilap"])
def test_a_large_run_that_is_resumed_repeats_an_unbroken_one_to_the_last_digit(ilap, algorithm):
    """A race in a kernel, or a sum in no fixed order, would show here."""
    market = ["dataset.users=40000", "dataset.items=300", "rank=5", "instances=1", "warm_start=0.03"]
    options = [f"algorithm={algorithm}", *market, "trainer.accelerator=gpu"]
    ilap("run", *options, "rounds=4", "out=unbroken")
    ilap("run", *options, "rounds=2", "out=resumed")
    ilap("run", "resume=resumed", "rounds=4")
    assert Path("resumed/metrics.csv").read_text() == Path("unbroken/metrics.csv").read_text()


def test_a_provider_moves_between_devices(tmp_path):
    provider = Provider(6, 4, device=GPU)
    provider.observe([0, 1], [2, 3], [0.9, 0.1])
    provider.save(tmp_path / "provider")
    moved = Provider.load(tmp_path / "provider", device="cpu")
    assert moved.predict(0, range(4)).mean == pytest.approx(provider.predict(0, range(4)).mean, abs=1e-3)


def shared_round(group, device):
    users = share(group, 60_000)
    rng = np.random.default_rng(0)
    tastes, traits, rated = rng.random((60_000, 3)), rng.random((600, 3)) / 2, rng.integers(600, size=(60_000, 8))
    own, rows = np.arange(users.start, users.stop).repeat(8), slice(users.start, users.stop)
    provider = Provider(users, 600, "bayes", rank=3, device=device, group=group)
    provider.observe(own, rated[rows].ravel(), (tastes[own] * traits[rated[rows].ravel()]).sum(1))
    offer = provider.offer(50)
    result = solve_market(LowRank(tastes[rows], traits), 50, device=device, group=group)
    return (tastes[offer.users] * traits[offer.items]).sum(), result.welfare, result.prices


def by_nccl(group):
    return shared_round(torch.distributed.new_group(backend="nccl"), "cuda")


@pytest.mark.skipif(GPU.type != "cuda", reason="it needs CUDA")
def test_processes_on_a_gpu_agree_with_one_on_the_cpu_by_gloo_and_by_nccl():
    [(learnt, welfare, prices)] = in_group(1, shared_round, "cpu")
    for results in (in_group(2, shared_round, "cuda"), in_group(1, by_nccl)):
        assert sum(each[0] for each in results) == pytest.approx(learnt, rel=0.01)
        assert results[0][1] == pytest.approx(welfare, rel=1e-12) and results[0][2] == pytest.approx(prices)
