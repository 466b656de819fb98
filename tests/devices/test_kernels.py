"""The Triton kernels: on a GPU if there is one, and otherwise in Triton's interpreter, on the stand-in device."""

import os
import subprocess
import sys
from math import inf, nan
from unittest import mock

import numpy as np
import pytest
import torch
from benchmarks import kernels
from benchmarks.stand_in import DeviceSpy, as_cuda

from ilap_torch import Limit
from ilap_torch.core import launching
from ilap_torch.market import Market, clear
from ilap_torch.market.estimate import Effort, EntropicDual
from ilap_torch.market.estimate._shortlist import strike_out
from ilap_torch.matrices import Dense
from ilap_torch.policies import ALGORITHMS
from ilap_torch.simulation import compare, fused_functions
from tests.devices.test_devices import missing_on
from tests.market.test_estimate import check_shortlists
from tests.support import ROOT, built, offers_on, streamed

triton = pytest.importorskip("triton")
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("few_sweeps")]
FUNCTIONS = {function.name: function for function in fused_functions()}
# An A100's programs get this much shared memory without asking for more.
SHARED_BYTES = 48 * 1024


@pytest.fixture
def gpu():
    """No kernel may stand aside, and CUDA must have every operation."""
    if torch.cuda.device_count():
        device = torch.device("cuda", 0)
        yield device
    else:
        device = torch.device("meta")
        with as_cuda(launching.TILE * 4), DeviceSpy() as spy:
            yield device
        assert missing_on("CUDA", spy) == set()
    assert not any(function.faults.get(device) for function in FUNCTIONS.values())


@pytest.fixture
def launched(gpu, monkeypatch):
    """It collects the names of the kernels that are launched, apart from their first checks."""
    assert not any(function.fault_on(gpu) for function in FUNCTIONS.values())
    names, run = set(), launching._run
    with mock.patch.object(launching, "_run", lambda kernel, *rest: names.add(kernel.__name__) or run(kernel, *rest)):
        yield names


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize(("users", "items"), [(1, 1), (1, 33), (70, 1), (2, 2), (129, 17), (33, 257), (600, 16)])
def test_a_kernel_agrees_with_its_definition(gpu, name, users, items):
    FUNCTIONS[name].compare(gpu, users, items, seed=users + items)


def test_shortlists_with_ties_and_ineligible_pairs_agree_with_sorting(gpu, launched):
    check_shortlists(lambda array: torch.tensor(array).to(gpu), np.float32, range(1, 21))
    assert launched == {"_list_kernel", "_bid_kernel"}


def test_logit_demand_meets_capacities_and_minimums(gpu, launched):
    """Each user's list is longer than a program takes at once."""
    values = np.random.default_rng(0).random((200, 20), np.float32)
    values[:, 0] /= 4
    bounds = np.float32([[30] + [0] * 19, [40] + [5] * 9 + [100] * 10])
    pairs = *np.indices(values.shape).reshape(2, -1), values.ravel(), np.ones(200, int)
    dual = EntropicDual(*(torch.tensor(each).to(gpu) for each in pairs), bounds, np.zeros(20, np.float32), 0)
    assert dual.balance(0.1, Effort(20, 200, 1e-3)) <= 1e-3
    odds = np.exp((values - dual.prices) / 0.1)
    loads = (odds / (1 + odds.sum(1, keepdims=True))).sum(0)
    assert loads[:10] == pytest.approx([30] + [5] * 9, abs=2e-3)
    assert np.sign(dual.prices).tolist() == [-1] + [1] * 9 + [0] * 10
    assert launched == {"_balance_kernel"}


def test_pairs_of_other_blocks_are_not_struck_out(gpu):
    block = torch.zeros(2, 2).to(gpu)
    strike_out(block, *torch.tensor([[-1, 2, 3, 4, 5], [0, 0, 1, 0, 1]]).to(gpu), 3)
    assert block.cpu().tolist() == [[0, -inf], [-inf, 0]]


@pytest.mark.parametrize(
    ("algorithm", "demand", "options", "names"),
    [
        ("cx_ilap", 1, {"optimizer": "gradient"}, {"_steps_kernel", "_ucb_kernel"}),
        ("lr_ilap", 2, {"optimizer": "gradient", "search": "alternate"}, {"_steps_kernel", "_dots_kernel"}),
        ("bayes", 1, {}, {"_ucb_kernel", "_dots_kernel"}),
        ("cx_bayes", 2, {}, {"_ucb_kernel"}),
    ],
)
def test_whole_rounds_give_the_cpus_pairs_and_prices(gpu, launched, monkeypatch, algorithm, demand, options, names):
    streamed(monkeypatch, block=1000, spare=3)
    expected, actual = (offers_on(device, algorithm, 2, demand, **options) for device in ("cpu", gpu))
    for ours, theirs in zip(actual, expected, strict=True):
        assert (ours.users, ours.items) == (theirs.users, theirs.items)
        assert ours.equilibrium_prices == pytest.approx(theirs.equilibrium_prices, abs=1e-4)
        assert ours.prices == pytest.approx(theirs.prices, abs=1e-4)
    assert launched >= names | {"_list_kernel", "_bid_kernel", "_balance_kernel", "_judge_kernel", "_slack_kernel"}


@pytest.mark.parametrize("terms", ["plain", "minimums", "groups"])
def test_stars_with_ineligible_pairs_are_cleared_as_by_a_dense_lp(gpu, launched, monkeypatch, terms):
    streamed(monkeypatch, block=600, spare=2)
    rng = np.random.default_rng(0)
    values = np.where(rng.random((90, 12)) < 0.7, rng.integers(1, 6, (90, 12)), -inf)
    rules = {"plain": {}, "minimums": {"minimums": 5}, "groups": {"limits": [Limit(items=[0, 1] * 6, at_most=35)]}}
    market = built(90, 12, rng.integers(5, 12, 12), 2, **rules[terms])
    cleared = clear(Dense(torch.tensor(values).float().to(gpu)), market, rng)
    best = clear(values, market, rng, solver="linprog")
    assert values[cleared.allocation].sum() == values[best.allocation].sum()
    assert cleared.prices == pytest.approx(best.prices, abs=1e-5)
    assert ("_response_kernel" in launched) == (terms == "groups")


@pytest.mark.parametrize("fault", [nan, inf])
def test_a_value_that_is_no_number_is_refused(gpu, monkeypatch, fault):
    streamed(monkeypatch, block=600, spare=2)
    values = torch.rand(90, 12)
    values[50, 7] = fault
    with pytest.raises(FloatingPointError):
        clear(Dense(values.to(gpu)), Market(np.full(12, 5), np.ones(90, int)), np.random.default_rng(0))


@pytest.mark.parametrize("algorithm", ["cx_ilap", "lr_ilap", "bayes"])
def test_many_instances_follow_float64_on_the_cpu(gpu, algorithm):
    assert compare(ALGORITHMS[algorithm], gpu, rounds=3, shape=(20, 12)).agrees


def wrong(block, *_):
    block[0] = 0


def uncompiled(*_):
    raise triton.OutOfResources(2, 1, "shared memory")


@pytest.mark.parametrize(
    ("faults", "kernel", "reason"),
    [
        ({}, wrong, "not close"),
        ({}, mock.Mock(side_effect=RuntimeError("no C compiler")), "no C compiler"),
        (None, uncompiled, "shared memory"),
    ],
    ids=["wrong", "cannot compile", "fails after its check"],
)
def test_a_kernel_that_fails_stands_aside_with_one_note(gpu, monkeypatch, notes, faults, kernel, reason):
    block = torch.ones(1, 2).to(gpu)
    with monkeypatch.context() as patch:
        patch.setattr(strike_out, "faults", {gpu: None} if faults is None else faults)
        patch.setattr("ilap_torch.market.estimate._triton_lists.strike_out", kernel)
        for _ in range(2):
            strike_out(block, *torch.tensor([[0], [1]]).to(gpu), 0)
    assert block.cpu().tolist() == [[1, -inf]]
    assert notes.text.count("stands aside") == 1 and reason in notes.text


@pytest.mark.parametrize("architecture", [80, 90])
def test_every_kernel_compiles(architecture, tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, str(ROOT / "tests/devices/compile_kernels.py"), str(architecture), "1", "1000"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    names, _, targets, shared = zip(*map(str.split, done.stdout.splitlines()), strict=True)
    assert (set(names), set(targets)) == (set(FUNCTIONS), {str(architecture)})
    assert max(map(int, shared)) <= SHARED_BYTES


def test_the_timing_of_the_kernels_has_a_line_for_each(gpu, capsys):
    kernels.main(gpu, users=20, items=5, copied=2**10)
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()[2:]] == list(FUNCTIONS)
