"""These run wherever a GPU is present."""

import json
from pathlib import Path

import pytest
import torch

from ilap_torch import Provider
from ilap_torch.core.devices import resolve_device
from ilap_torch.policies import ALGORITHMS
from ilap_torch.simulation import LargeMarket, compare
from tests.support import TINY

GPU = resolve_device("gpu" if torch.cuda.device_count() or torch.backends.mps.is_available() else "cpu")
pytestmark = pytest.mark.skipif(GPU.type == "cpu", reason="there is no GPU")


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_gpu_follows_the_cpu(algorithm):
    assert compare(ALGORITHMS[algorithm], GPU).agrees


@pytest.mark.parametrize("algorithm", ["cx_ilap", "lr_ilap"])
@pytest.mark.parametrize("options", [{"optimizer": "gradient"}, {"bounded": True}])
def test_the_other_optimizers(algorithm, options):
    assert compare(ALGORITHMS[algorithm], GPU, rounds=3, **options).agrees


def test_the_gpu_clears_a_large_market_as_the_cpu_does():
    assert LargeMarket(100_000, 1000).clear_on(GPU).agrees


def test_a_run_resumes_on_the_gpu(ilap):
    ilap("run", *TINY[:-1], "trainer.accelerator=gpu", "out=run")
    ilap("run", "resume=run", "rounds=9")
    summary = json.loads(Path("run/summary.json").read_text())
    assert (summary["rounds"], summary["device"].split(":")[0]) == (9, GPU.type)


def test_a_provider_moves_between_devices(tmp_path):
    provider = Provider(6, 4, device=GPU)
    provider.observe([0, 1], [2, 3], [0.9, 0.1])
    provider.save(tmp_path / "provider")
    moved = Provider.load(tmp_path / "provider", device="cpu")
    assert moved.predict(0, range(4)).mean == pytest.approx(provider.predict(0, range(4)).mean, abs=1e-3)
