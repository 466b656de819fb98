"""Every back end against enumeration, and what is particular to each."""

import signal
import subprocess
import sys
from collections import Counter

import numpy as np
import psutil
import pytest
from scipy.sparse import csr_array

from ilap_torch import InputError, solve_market
from ilap_torch.market.back_ends import FLOW, SCIPY, Unfit, _highs, _scipy
from tests.market.test_large_sizes import near_ties
from tests.market.test_rules import judged, optimum, random_market
from tests.market.test_solver import assert_equilibrium, awkward_market, dense_optimum, solved
from tests.support import streamed

UNITS = [1, 10**3, 10**6, 10**9, 10**12, 10**15]


@pytest.fixture(params=["flow", "scipy", "linprog", "flow on lists", "scipy after auctions", "integer"])
def back_end(request, monkeypatch):
    """Returns the `solver` that leads to this back end."""
    if request.param == "flow on lists":
        streamed(monkeypatch, block=8, spare=1)
        monkeypatch.setattr("ilap_torch.market.estimate._candidates._LONG", 1)
    if request.param == "scipy after auctions":
        monkeypatch.setattr(_scipy, "_MOST_ARCS", 6)
    if request.param == "integer":

        def refuse(*_):
            raise Unfit(0)

        monkeypatch.setattr(FLOW, "solve", refuse)
        return "flow"
    return request.param.split()[0]


def sized_market(seed):
    """A random mixture of rules, with some capacities or else all the sizes in a unit from 1 to 10^15."""
    unit = UNITS[seed // 3 % len(UNITS)]
    if seed % 3 == 0:
        # Sizes must add up to less than 2^53, so those of two units become trifles, or 0.
        values, capacities, demands, rules = near_ties(seed, unit)
        return values, capacities, demands, rules | {"sizes": rules["sizes"] % max(2 * unit, 5)}
    values, capacities, demands, rules = random_market(seed)
    capacities[::2] *= unit
    return values, capacities, demands, rules


@pytest.mark.parametrize("seeds", [range(36), pytest.param(range(36, 250), marks=pytest.mark.slow)], ids=str)
def test_every_back_end_agrees_with_enumeration(back_end, seeds):
    seen = Counter()
    for seed in seeds:
        values, capacities, demands, rules = sized_market(seed)
        given = np.ma.masked_invalid(values), capacities, demands
        best = optimum(values, capacities, demands, rules)
        seen[best is None] += 1
        if best is None:
            with pytest.raises(InputError, match=r"cannot (all hold|be met)|above its capacity"):
                solve_market(*given, **rules, solver=back_end)
            continue
        result = solve_market(*given, **rules, solver=back_end, seed=seed)
        [fine], [objectives] = judged(result.allocation[None], values, capacities, demands, rules)
        assert fine and result.gap == 0, seed
        assert objectives == pytest.approx(best, abs=1e-7), seed
    assert seen[False] > seen[True] > 0


@pytest.mark.parametrize("solver", ["flow", "scipy", "linprog"])
@pytest.mark.parametrize(("users", "items", "seats", "demand"), [(6, 4, 3, 4), (50, 20, 6, 5), (900, 40, 51, 6)])
def test_like_users_get_like_loads(solver, users, items, seats, demand):
    values = np.tile(1 + np.arange(items) % 3, (users, 1))
    loads = solve_market(values, seats, demand, solver=solver).allocation.sum(1)
    assert loads.sum() == items * seats
    assert loads.max() - loads.min() <= 1


def test_even_shares_cost_no_welfare_and_leave_no_more_even_optimum():
    """The sum of the squared loads is least among the optima with as many pairs, by enumeration."""
    choices = (np.arange(2**12)[:, None] >> np.arange(12) & 1).reshape(-1, 3, 4)
    for seed in range(60):
        rng = np.random.default_rng(seed)
        values, capacities = rng.integers(1, 3, (3, 4)), rng.integers(1, 3, 4)
        demands = rng.integers(2, 5, 3)
        result = solve_market(values, capacities, demands, seed=seed)
        fits = (choices.sum(1) <= capacities).all(1) & (choices.sum(2) <= demands).all(1)
        totals = (choices * values).sum((1, 2)) * fits
        optima = choices[(totals == totals.max()) & (choices.sum((1, 2)) == len(result.users))]
        assert result.welfare == totals.max()
        assert (result.allocation.sum(1) ** 2).sum() == (optima.sum(2) ** 2).sum(1).min()


def test_one_newcomer_moves_a_whole_chain():
    """User k likes item k a little more than item k + 1. The last user wants only item 0, so everybody moves up."""
    count = 3000
    users = np.append(np.arange(count).repeat(2), count)
    items = np.append((np.arange(2 * count) + 1) // 2, 0)
    values = csr_array((np.append(np.tile([2.0 * count + 1, 2 * count], count), 2 * count), (users, items)))
    result = solve_market(values, 1)
    assert result.items.tolist() == [*range(1, count + 1), 0]
    assert result.prices.tolist() == list(range(count, -1, -1))


def test_scipy_is_handed_only_the_undecided_users(monkeypatch):
    sizes, simplex = [], _scipy._simplex

    def counted(graph, tails, costs):
        sizes.append(len(costs))
        return simplex(graph, tails, costs)

    monkeypatch.setattr(_scipy, "_simplex", counted)
    monkeypatch.setattr(_scipy, "_MOST_ARCS", 200)
    for seed in range(10):
        values, market = awkward_market(seed, 80, 25)
        result = solved(values, market, solver="scipy")
        assert_equilibrium(values, market, result)
        assert result.welfare == pytest.approx(dense_optimum(values, market), rel=1e-9, abs=0)
    assert 0 < max(sizes) <= 200


@pytest.mark.parametrize(("solver", "used"), [("flow", FLOW), ("scipy", SCIPY)])
def test_a_plain_markets_answer_that_breaks_a_demand_is_withheld(monkeypatch, solver, used):
    solve = used.solve
    monkeypatch.setattr(used, "solve", lambda *given: (np.ones(2, bool), solve(*given)[1]))
    with pytest.raises(RuntimeError, match="breaks a demand"):
        solve_market([[3, 2]], 2, solver=solver)


KNAPSACK = [[3], [2], [2]], 4


def test_a_search_that_does_not_answer_is_ended_and_its_start_is_returned(monkeypatch):
    assert solve_market(*KNAPSACK, sizes=[3, 2, 2]).welfare == 4
    process = _highs._idle[-1]._process
    process.send_signal(signal.SIGSTOP)
    monkeypatch.setattr(_highs, "_GRACE", 0.05)
    result = solve_market(*KNAPSACK, sizes=[3, 2, 2], time_limit=0.2)
    assert result.welfare >= 3 and result.gap == np.inf
    assert process.poll() is not None
    monkeypatch.undo()
    assert solve_market(*KNAPSACK, sizes=[3, 2, 2]).gap == 0


def test_a_process_of_highs_that_has_died_is_replaced():
    solve_market(*KNAPSACK, sizes=[3, 2, 2])
    _highs._idle[-1]._process.kill()
    _highs._idle[-1]._process.wait()
    assert solve_market(*KNAPSACK, sizes=[3, 2, 2]).welfare == 4


@pytest.mark.slow
def test_the_process_of_highs_ends_with_a_caller_that_is_killed():
    code = """
import sys, ilap_torch
ilap_torch.solve_market([[3], [2], [2]], 4, sizes=[3, 2, 2])
print(flush=True)
sys.stdin.read()
"""
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as caller:
        caller.stdout.readline()
        [child] = psutil.Process(caller.pid).children()
        caller.kill()
    psutil.wait_procs([child], timeout=10)
    assert not child.is_running() or child.status() == psutil.STATUS_ZOMBIE
