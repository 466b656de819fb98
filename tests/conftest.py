import gc
import logging
import os
from pathlib import Path
from typing import NamedTuple

import pytest
import torch

# Triton reads this when it is imported, which Lightning does. With a GPU, its kernels are run for real.
if not torch.cuda.device_count():
    os.environ["TRITON_INTERPRET"] = "1"

from hydra._internal.hydra import Hydra

from ilap_torch.cli import main
from ilap_torch.learning.bayes import load_kernels
from ilap_torch.market import require_solver
from ilap_torch.matrices import kernels
from tests.support import streamed


class Result(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(scope="session", autouse=True)
def _one_thread_and_a_private_cache(tmp_path_factory):
    torch.set_num_threads(1)
    # Compiled now, so that no test sees the note about it.
    loaders = [lambda: require_solver("scipy", 1000, 1000), kernels, lambda: load_kernels(torch.float32)]
    # Workers that began with the same one would wait for each other.
    for load in loaders[:: -1 if os.environ.get("PYTEST_XDIST_WORKER", "0").endswith("1") else 1]:
        load()
    # The libraries' objects live on, and need not be searched for garbage again and again.
    gc.freeze()
    gc.set_threshold(50_000)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ILAP_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(params=["flow", "scipy", "flow, streamed", "scipy, streamed"])
def solver(request, monkeypatch):
    """Each back end, with a working set so small that it must grow: from one block, and from many."""
    name, _, streaming = request.param.partition(", ")
    constants = {"_SPARE": 2, "_TINY": 6, "_LEAST_BIDDERS": 1, "_USUAL_BIDDERS": 1, "_USUAL_CROWD": float("inf")}
    for constant, value in constants.items():
        monkeypatch.setattr(f"ilap_torch.market.estimate._candidates.{constant}", value)
    if streaming:
        streamed(monkeypatch, block=64, spare=1)
    return name


@pytest.fixture(params=[1, 2], ids=["one thread", "two threads"])
def threads(request, monkeypatch):
    """Even the least work is shared among them."""
    monkeypatch.setattr("ilap_torch.core.threads._LEAST_WORK", 1)
    monkeypatch.setattr("ilap_torch.core.threads._SMALL_MARKET", 0)
    torch.set_num_threads(request.param)
    yield
    torch.set_num_threads(1)


@pytest.fixture
def few_sweeps(monkeypatch):
    """For tests in which the quality of a first fit plays no part."""
    for constant in ("_least_squares._COLD_SWEEPS", "_gibbs._COLD_SWEEPS", "_hierarchical._COLD_STEPS"):
        monkeypatch.setattr(f"ilap_torch.policies.models.{constant}", 2)


@pytest.fixture
def ilap(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder. It must succeed unless `fails`."""
    monkeypatch.chdir(tmp_path)
    # Hydra composes each config twice, the first time only to find this key.
    mode = Hydra.get_mode
    monkeypatch.setattr(
        Hydra, "get_mode", lambda self, **given: mode(self, **given) if "hydra.mode" in str(given) else None
    )

    def run(*arguments, fails=False):
        status = main([str(argument) for argument in arguments])
        result = Result(status, *capsys.readouterr())
        assert bool(status) == fails, result.err
        return result

    yield run
    # The command's handler writes to this test's captured stream.
    logging.getLogger("ilap_torch").handlers.clear()


@pytest.fixture
def saved(tmp_path):
    """Writes text or bytes to a file with no extension."""

    def save(content):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "table"

    return save


@pytest.fixture
def notes(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("ilap_torch"), "propagate", True)
    caplog.set_level(logging.INFO, "ilap_torch")
    return caplog


@pytest.fixture
def movielens():
    if "ILAP_MOVIELENS_DIR" not in os.environ:
        pytest.skip("ILAP_MOVIELENS_DIR does not name the ml-100k folder")
    return Path(os.environ["ILAP_MOVIELENS_DIR"]).resolve()
