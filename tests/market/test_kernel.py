"""The compiled kernel on networks that no market builds, and its cache where that is hard to keep."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse import csr_array

from ilap_torch.market.exact import Graph
from ilap_torch.market.exact._flow import min_cost_flow
from tests.support import ROOT

# A stand-in for the kernel's file, since compiling that takes seconds.
MODULE = """
import logging
from ilap_torch.core.compiling import compiled

logging.basicConfig(level=logging.INFO)

@compiled("(i8,)")
def double(number):
    return 2 * number
"""


def test_any_network_from_any_start_agrees_with_the_lp():
    feasible = []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        sources, nodes = rng.integers(4), 12
        tails = np.sort(np.append(np.arange(nodes), rng.integers(nodes, size=45)))
        heads = sources + (tails - sources + rng.integers(1, nodes - sources, len(tails))) % (nodes - sources)
        capacities, costs = rng.integers(0, 5, len(tails)), rng.integers(-(2**20), 2**20, len(tails)) >> seed % 21
        supplies = np.append(rng.integers(1, 4, sources), rng.integers(-2, 3, nodes - sources))
        supplies[-1] -= supplies.sum()
        balances = np.eye(nodes)[tails].T - np.eye(nodes)[heads].T
        best = linprog(costs, A_eq=balances, b_eq=supplies, bounds=np.column_stack([0 * capacities, capacities]))

        arrays = heads.astype(np.uint32), capacities.astype(np.int32), supplies.astype(np.int32)
        graph = Graph(np.searchsorted(tails, np.arange(nodes + 1)), *arrays, sources, nodes)
        flow, potentials = rng.integers(capacities + 1).astype(np.int32), rng.integers(2 ** (seed % 20), size=nodes)
        feasible.append(min_cost_flow(graph, costs, flow, potentials))
        assert feasible[-1] == best.success
        if best.success:
            reduced = costs + potentials[heads] - potentials[tails]
            assert (balances @ flow == supplies).all() and flow @ costs == round(best.fun)
            assert (flow[reduced > 0] == 0).all() and (flow == capacities)[reduced < 0].all()
    assert 20 < sum(feasible) < 130


def start(folder, **environment):
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-B", "-c", "import kernel; print(kernel.double(21))"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, cwd=folder, env=inherited | {"PYTHONPATH": str(ROOT)} | environment, **pipes)


def test_jobs_that_start_together_compile_once(tmp_path):
    (tmp_path / "kernel.py").write_text(MODULE)
    outputs, notes = zip(*(job.communicate() for job in [start(tmp_path) for _ in range(3)]), strict=True)
    assert outputs == ("42\n",) * 3
    assert sorted(note.count("This happens once") for note in notes) == [0, 0, 1]


@pytest.mark.parametrize(("home", "note"), [("home", "This happens once"), ("__pycache__", "NUMBA_CACHE_DIR")])
def test_a_read_only_install_works(tmp_path, home, note):
    """A file where the folder should be stops even the root user."""
    (tmp_path / "kernel.py").write_text(MODULE)
    (tmp_path / "__pycache__").touch()
    output, notes = start(tmp_path, HOME=str(tmp_path / home), XDG_CACHE_HOME=str(tmp_path / home)).communicate()
    assert output == "42\n" and note in notes


def test_the_library_leaves_the_environment_alone():
    code = "import os, ilap_torch; ilap_torch.Provider(2, 2).offer(1); assert 'THP_MEM_ALLOC_ENABLE' not in os.environ"
    environment = {name: value for name, value in os.environ.items() if name != "THP_MEM_ALLOC_ENABLE"}
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, env=environment, check=True)


def test_ilap_solve_does_not_wait_for_torch():
    code = "import sys; from ilap_torch.cli import main; sys.exit(main(sys.argv[1:]) or 'torch' in sys.modules)"
    arguments = ["solve", "form.csv", "--capacities", "courses.csv", "--minimums", "courses.csv", "--fill"]
    subprocess.run([sys.executable, "-c", code, *arguments], cwd=ROOT / "docs/examples", check=True)


def test_linprog_needs_no_compiled_code():
    call = "ilap_torch.solve_market([[5, 0], [5, 3]], 2, minimums=[0, 1], solver='linprog').welfare"
    code = f"import sys, ilap_torch; assert {call} == 8 and 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


def printed(code, **environment):
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True)
    return done.stdout + done.stderr


@pytest.mark.parametrize(("features", "width"), [({}, "32"), ({"NUMBA_CPU_FEATURES": "+avx512f"}, "64")])
@pytest.mark.slow
def test_the_vectors_are_as_wide_as_those_of_the_processor_that_numba_compiles_for(features, width):
    """Its cache is keyed by that processor, so the host's own must play no part."""
    code = "from ilap_torch.core.simd import BYTES; print(BYTES)"
    assert printed(code, NUMBA_CPU_NAME="generic", **features).strip() == width


PLAIN_PATH = """
import numpy as np
from ilap_torch import Limit, Provider, solve_market

rng = np.random.default_rng(0)
values = rng.random((150, 120))
found = solve_market(values, 1, limits=[Limit(items=np.arange(120) // 4, at_most=3)], minimums=np.arange(120) == 0)
sized = solve_market([[5, 1], [3, 2]], 2, 2, sizes=[1, 2])
print(found.welfare, sized.welfare, solve_market([[1] * 4] * 6, 3, 4).welfare)
users, items = np.nonzero(np.ones((60, 12)))
truth = (rng.random((60, 1)) * rng.random(12))[users, items]
provider = Provider(60, 12, "bayes")
provider.observe(users, items, truth + 0.05 * rng.normal(size=720))
print(np.abs(provider.predict(users, items).mean - truth).mean() < 0.04, len(provider.offer(2).users))
print("ilap_torch.core.simd" in __import__("sys").modules)
"""


@pytest.mark.parametrize(
    ("environment", "setting"),
    [
        ({"ILAP_KERNELS": "0"}, ""),
        ({"NUMBA_DISABLE_JIT": "1"}, ""),
        ({}, "import numba; numba.njit(lambda: 0)(); del numba.extending.models"),
    ],
    ids=["switched off", "no compiler", "other internals"],
)
@pytest.mark.slow
def test_the_plain_path_gives_the_same_answers(environment, setting):
    values, capacities = np.random.default_rng(0).random((150, 120)), np.ones(120)
    sums = np.vstack([np.repeat(np.eye(150), 120, 1), np.tile(np.eye(120), 150)])
    rows = np.vstack([sums, sums[150:].reshape(30, 4, -1).sum(1), -sums[150]])
    best = -linprog(-values.ravel(), csr_array(rows), np.r_[np.ones(150), capacities, np.full(30, 3), -1]).fun
    lines = printed(setting + PLAIN_PATH, **environment).splitlines()
    assert list(map(float, lines[0].split())) == pytest.approx([best, 7, 12], rel=1e-9)
    assert lines[1:3] == ["True 24", "False"]
    assert any("does not compile" in line for line in lines) == bool(setting)
