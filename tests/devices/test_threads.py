"""Work that is shared among the host's threads."""

import threading

import numpy as np
import pytest
import torch

from ilap_torch import Provider
from ilap_torch.core.threads import in_parallel
from tests.support import streamed


@pytest.fixture(params=["torch's team", "a pool"])
def team(request, monkeypatch):
    if request.param == "a pool":
        monkeypatch.setattr("ilap_torch.core.threads._openmp", lambda: None)
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


def test_tasks_run_side_by_side_and_return_in_order(team):
    both = threading.Barrier(2, timeout=60)
    assert in_parallel(lambda task: (both.wait(), task)[1], range(6), work=1e9) == list(range(6))


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_an_error_reaches_the_caller(team, error):
    def task(number):
        if number == 3:
            raise error

    with pytest.raises(error):
        in_parallel(task, range(8), work=1e9)


@pytest.mark.parametrize("algorithm", ["bayes", "cx_ilap"])
def test_offers_do_not_depend_on_the_threads(algorithm, monkeypatch):
    streamed(monkeypatch, block=2000, spare=2)
    monkeypatch.setattr("ilap_torch.core.threads._LEAST_WORK", 1)

    def offer(threads):
        torch.set_num_threads(threads)
        rng = np.random.default_rng(0)
        provider = Provider(400, 20, algorithm, 3, rng.normal(size=(20, 3)), device="cpu")
        provider.observe(rng.integers(400, size=3000), rng.integers(20, size=3000), rng.random(3000))
        return provider.offer(15, excluded=(range(50), 3))

    several, one = offer(3), offer(1)
    assert (several.users, several.items) == (one.users, one.items)
    assert several.prices == pytest.approx(one.prices, abs=1e-4)
