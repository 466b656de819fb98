"""Work that is shared among the host's threads."""

import subprocess
import sys
import threading

import numpy as np
import pytest
import torch

from ilap_torch import Provider
from ilap_torch.core.threads import in_parallel, suited_to
from tests.support import streamed


@pytest.fixture(params=["torch's team", "a pool"])
def team(request, monkeypatch):
    if request.param == "a pool":
        monkeypatch.setattr("ilap_torch.core.threads._in_torch", lambda name: None)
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
    monkeypatch.setattr("ilap_torch.core.threads._SMALL_MARKET", 0)

    def offer(threads):
        torch.set_num_threads(threads)
        rng = np.random.default_rng(0)
        provider = Provider(400, 20, algorithm, 3, rng.normal(size=(20, 3)), device="cpu")
        provider.observe(rng.integers(400, size=3000), rng.integers(20, size=3000), rng.random(3000))
        return provider.offer(15, excluded=(range(50), 3))

    several, one = offer(3), offer(1)
    assert (several.users, several.items) == (one.users, one.items)
    assert several.prices == pytest.approx(one.prices, abs=1e-4)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux's torch has GNU OpenMP")
@pytest.mark.parametrize("is_shared", [False, True])
def test_a_small_market_wakes_no_team_and_binds_no_other_thread(monkeypatch, is_shared):
    monkeypatch.setattr("ilap_torch.core.threads._shares_cores", lambda second: is_shared)
    torch.set_num_threads(2)
    try:
        counts = []
        for pairs in (100, 10**9):
            with suited_to(pairs):
                other = threading.Thread(target=lambda: counts.append(torch.get_num_threads()))
                other.start()
                other.join()
                counts.append(torch.get_num_threads())
        assert counts == [2, 1, 2, 2] and torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not fork safely")
@pytest.mark.parametrize("can_dismiss", [True, False])
@pytest.mark.slow
def test_a_forked_child_makes_the_same_offers(can_dismiss):
    code = f"""if True:
        import multiprocessing, numpy as np, torch
        from ilap_torch import Provider
        from ilap_torch.core import threads

        find = threads._in_torch
        threads._in_torch = lambda name: find(name) if {can_dismiss} or "pause" not in name else None
        torch.set_num_threads(2)
        rng, provider = np.random.default_rng(0), Provider(6000, 100, rank=2, device="cpu")
        provider.observe(rng.integers(6000, size=20_000), rng.integers(100, size=20_000), rng.random(20_000))
        provider.predict(0, 0)

        def offer():
            return provider.offer(5).users

        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert pool.apply_async(offer).get(200) == offer()
    """
    subprocess.run([sys.executable, "-c", code], check=True)
