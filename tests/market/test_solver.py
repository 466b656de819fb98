import itertools
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment, linprog
from scipy.sparse import coo_matrix, csr_array

from ilap_torch import InputError, LowRank, solve_market
from ilap_torch.market import Market, _table, as_matrix, clear
from ilap_torch.market._expected import expected_prices
from ilap_torch.market._working_set import WorkingSet
from ilap_torch.market.back_ends import FLOW, Duals, _scipy
from ilap_torch.market.estimate import _search
from ilap_torch.matrices import Dense
from tests.support import assert_feasible, masked, streamed


def awkward_market(seed, users, items):
    """Ties, negative and nearly rank-one values; empty and huge capacities and demands; masks; any scale."""
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, users + 1), rng.integers(1, items + 1)
    values = [
        rng.random(shape),
        rng.integers(-1, 3, shape).astype(float),
        rng.normal(size=shape),
        np.outer(rng.random(shape[0]), rng.random(shape[1])) + 1e-4 * rng.random(shape),
        np.tile(rng.random(shape[1]), (shape[0], 1)),
    ][seed % 5] * rng.choice([1e-9, 1, 1, 1e7])
    capacities = rng.integers(0, rng.choice([2, 4, 50]), shape[1])
    demands = rng.integers(0, rng.choice([2, 2, 4, 50]), shape[0])
    return values, Market(capacities, demands, rng.random(shape) < 0.7 if rng.random() < 0.4 else None)


def solved(values, market, **options):
    return solve_market(values, market.capacities, market.demands, market.eligible, **options)


def dense_optimum(values, market):
    """The LP as the paper writes it, with none of our code."""
    (users, items), scale = values.shape, np.abs(values).max() or 1
    sums = np.vstack([np.repeat(np.eye(users), items, axis=1), np.tile(np.eye(items), users)])
    gains, limits = np.maximum(masked(values, market), 0) / scale, np.append(market.demands, market.capacities)
    options = {"dual_feasibility_tolerance": 1e-10}
    return -scale * linprog(-gains.ravel(), csr_array(sums), limits, bounds=(0, 1), options=options).fun


def assert_equilibrium(values, market, result):
    """By weak duality, a feasible allocation that meets the dual's value is optimal."""
    assert_feasible(np.nonzero(result.allocation), market)
    assert (result.prices >= 0).all()
    surplus = -np.sort(-np.maximum(masked(values, market) - result.prices, 0))
    dual = surplus[np.arange(values.shape[1]) < market.demands[:, None]].sum() + result.prices @ market.capacities
    assert result.welfare == pytest.approx(values[result.allocation].sum())
    assert result.welfare == pytest.approx(dual, rel=1e-9, abs=1e-10 * np.abs(values).max())


@pytest.mark.parametrize(
    ("values", "capacities", "lowest", "highest"),
    [
        ([[5], [3]], 1, [3], [5]),
        ([[3], [5]], 1, [3], [5]),
        ([[5, 1], [3, 2]], 1, [1, 0], [5, 2]),
        ([[5], [3]], 3, [0], [0]),
        ([[-1, 2]], 1, [0, 0], [0, 2]),
    ],
)
def test_prices_by_hand(values, capacities, lowest, highest, solver):
    for each in (solver, "linprog"):
        assert solve_market(values, capacities, solver=each).prices == pytest.approx(lowest)
        assert solve_market(values, capacities, prices="highest", solver=each).prices == pytest.approx(highest)


def test_agrees_with_brute_force(solver):
    for seed in range(150):
        values, market = awkward_market(seed, 4, 3)
        choices = np.array(list(itertools.product([0, 1], repeat=values.size))).reshape(-1, *values.shape)
        allowed = (choices.sum(1) <= market.capacities).all(1) & (choices.sum(2) <= market.demands).all(1)
        if market.eligible is not None:
            allowed &= (choices <= market.eligible).all((1, 2))
        assert solved(values, market, solver=solver).welfare == pytest.approx(
            (choices[allowed] * values).sum((1, 2)).max(), rel=1e-12, abs=0
        )


@pytest.mark.slow
def test_agrees_with_the_dense_lp_and_is_stable(solver):
    for seed in range(100):
        values, market = awkward_market(seed, 60, 25)
        best = dense_optimum(values, market)
        for which in ("lowest", "highest"):
            fast, dense = (solved(values, market, prices=which, solver=each) for each in (solver, "linprog"))
            assert_equilibrium(values, market, fast)
            assert (fast.welfare, dense.welfare) == pytest.approx((best, best), rel=1e-9, abs=0)
            assert fast.prices == pytest.approx(dense.prices, abs=1e-8 * np.abs(values).max())


def test_tiny_blocks_and_lists_reach_every_branch(monkeypatch):
    streamed(monkeypatch, block=64, spare=1)
    monkeypatch.setattr(_search, "_LEAST_SAMPLE", 8)
    monkeypatch.setattr("ilap_torch.market.estimate._candidates._USUAL_BIDDERS", 1)
    monkeypatch.setattr("ilap_torch.market.estimate._candidates._USUAL_CROWD", np.inf)
    seen = Counter()

    def watch(owner, name, events):
        real = getattr(owner, name)

        def watched(*arguments):
            result = real(*arguments)
            seen.update(event for event, happened in events(arguments, result).items() if happened)
            return result

        monkeypatch.setattr(owner, name, watched)

    watch(WorkingSet, "_list_again", lambda _, listed: {"listed again": listed})
    watch(WorkingSet, "check", lambda given, optimal: {"violated": not optimal and not given[0]._whole})
    watch(WorkingSet, "widen", lambda _, widened: {"widened": widened})
    watch(_search, "_settle", lambda given, _: {"sampled": given[0].size < given[0].market.active})
    # Only about one market in sixty is listed again.
    for seed in range(1000, 1200):
        values, market = awkward_market(seed, 200, 16)
        given = csr_array(values) if seed % 2 and market.eligible is None else values
        on_cpu = partial(solved, given, market, device="cpu")
        assert on_cpu().welfare == pytest.approx(dense_optimum(values, market), rel=1e-9, abs=0)
        filled, reference = (on_cpu(fill=True, solver=each).welfare for each in ("flow", "linprog"))
        assert filled == pytest.approx(reference, rel=1e-9, abs=0)
    assert set(seen) == {"listed again", "violated", "widened", "sampled"}


@pytest.mark.parametrize("form", [np.asarray, csr_array])
def test_an_item_that_nobody_lists_finds_its_buyers(monkeypatch, form):
    streamed(monkeypatch, block=64, spare=1)
    monkeypatch.setattr(_search, "_LISTINGS", 2)
    rng = np.random.default_rng(0)
    values, market = rng.random((120, 12)), Market(np.full(12, 8), np.ones(120, dtype=int))
    warm_start = solved(values, market).prices + 5 * (np.arange(12) == 3)
    allocation = clear(as_matrix(form(values)), market, rng, warm_start).allocation
    assert values[allocation].sum() == pytest.approx(dense_optimum(values, market))


@pytest.mark.parametrize("seed", range(10))
def test_large_markets_close_the_duality_gap(seed):
    values, market = awkward_market(seed, 2500, 150)
    assert_equilibrium(values, market, solved(values, market))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["scarce", "plentiful", "popular", "identical", "newcomers", "constant"])
def test_hard_markets_are_streamed_exactly(kind, dtype):
    rng, users, items = np.random.default_rng(0), 6000, 100
    tastes, traits = rng.random((users, 4)), rng.random((items, 4))
    capacities = rng.integers(0, {"scarce": 3, "plentiful": 1000}.get(kind, 120), items)
    traits[:3] += 2 * (kind == "popular")
    tastes[: {"identical": users, "newcomers": 2000, "constant": users}.get(kind, 0)] = 0.5
    traits[: items * (kind == "constant")] = 0.5
    values, market = torch.tensor(tastes @ traits.T).to(dtype), Market(capacities, np.ones(users, dtype=int))
    allocation, prices, *_ = clear(Dense(values), market, rng)
    values = values.double().numpy()
    assert_feasible(allocation, market)
    dual = np.maximum(values - prices, 0).max(axis=1).sum() + prices @ capacities
    assert values[allocation].sum() == pytest.approx(dual, rel=1e-6 if dtype == torch.float32 else 1e-11)


@pytest.mark.parametrize("seed", range(20))
def test_prices_are_the_ends_of_the_dual_optima(seed, solver):
    rng = np.random.default_rng(seed)
    values, capacities, demands = rng.random((5, 4)), rng.integers(1, 3, 4), rng.integers(1, 2 + seed % 2, 5)
    # The dual's variables: a utility for each user, a price for each item, a rent for each pair.
    cover = np.hstack([np.repeat(np.eye(5), 4, axis=0), np.tile(np.eye(4), (5, 1)), np.eye(20)])
    cost = np.concatenate([demands, capacities, np.ones(20)])
    optimum = linprog(cost, -cover, -values.ravel()).fun
    for which, sign in (("lowest", 1), ("highest", -1)):
        goal = np.concatenate([np.zeros(5), np.full(4, sign), np.zeros(20)])
        end = linprog(goal, np.vstack([-cover, cost]), np.append(-values.ravel(), optimum + 1e-9)).x[5:9]
        assert solve_market(values, capacities, demands, prices=which, solver=solver).prices == pytest.approx(
            end, abs=1e-6
        )


def test_no_warm_start_changes_the_optimum(solver):
    rng = np.random.default_rng(0)
    values, market = rng.random((50, 20)), Market(rng.integers(1, 4, 20), np.ones(50, dtype=int))
    matrix = as_matrix(values)
    for warm_start in (rng.random(20), np.full(20, 1e6), clear(matrix, market, rng).warm_start):
        allocation, prices, *_ = clear(matrix, market, rng, warm_start, solver, "any")
        dual = np.maximum(values - prices, 0).max(axis=1).sum() + prices @ market.capacities
        assert [values[allocation].sum(), dual] == pytest.approx([dense_optimum(values, market)] * 2)


@pytest.mark.parametrize(("taken", "price"), [(True, 0.0), (False, 9.0)])
def test_the_certificate_refuses_a_wrong_answer(monkeypatch, taken, price):
    """One oversells, and one leaves a priced seat unsold."""
    wrong = Duals(np.full(1, price))
    monkeypatch.setattr(FLOW, "solve", lambda program, *_: (np.full(len(program.items), taken), wrong))
    with pytest.raises(RuntimeError, match="certificate"):
        solve_market([[5], [5]], 1)


def test_a_wrong_answer_from_scipy_is_caught(monkeypatch):
    """HiGHS puts a wrong assignment right. Its own wrong answer, which here leaves envy, is refused."""
    assignment, simplex = _scipy._assignment, _scipy._simplex
    monkeypatch.setattr(_scipy, "_assignment", lambda graph, tails, costs: assignment(graph, tails, -costs))
    assert solve_market([[5, 1], [3, 2]], 1, solver="scipy").welfare == 7
    monkeypatch.setattr(_scipy, "_simplex", lambda graph, tails, costs: simplex(graph, tails, -costs))
    with pytest.raises(RuntimeError, match="not optimal"):
        solve_market([[5, 1], [3, 2]], 1, solver="scipy")


def test_factors_and_sparse_values_give_what_the_dense_matrix_does(solver):
    for seed in range(15):
        rng = np.random.default_rng(seed)
        tastes, traits, demands = rng.normal(size=(40, 3)), rng.normal(size=(12, 3)), rng.integers(0, 2 + seed % 3, 40)
        values, stored = tastes @ traits.T, rng.random((40, 12)) < rng.random((40, 1))
        eligible = rng.random((40, 12)) < 0.8 if seed % 2 else None
        allowed = stored if eligible is None else stored & eligible
        for given, mask in ((LowRank(torch.tensor(tastes), traits), eligible), (csr_array(values * stored), allowed)):
            result = solve_market(given, 2, demands, eligible, solver=solver, device="cpu")
            assert_equilibrium(values, Market(np.full(12, 2), demands, mask), result)
            assert result.prices == pytest.approx(solve_market(values, 2, demands, mask, solver="linprog").prices)


def test_a_vast_sparse_market_is_never_made_dense():
    users = np.arange(1000) * 1000
    values = coo_matrix((np.r_[1.0:1001], (users, users // 2000)), shape=(10**6, 10**6))
    result = solve_market(values, 1, np.bincount(users, minlength=10**6))
    assert (result.users.tolist(), result.items.tolist()) == (users[1::2].tolist(), list(range(500)))
    assert result.prices[:501] == pytest.approx([*range(1, 1000, 2), 0])
    with pytest.raises(InputError, match="`users` and `items`"):
        _ = result.allocation


def test_takes_tensors_and_empty_markets_and_ignores_what_is_masked():
    assert solve_market(torch.tensor([[1.0, 2.0]], requires_grad=True), torch.tensor([1, 1])).welfare == 2
    assert solve_market(np.zeros((0, 3)), 1).prices.tolist() == [0, 0, 0]
    assert solve_market(np.zeros((3, 0)), 1).welfare == solve_market(csr_array((3, 2)), 1).welfare == 0
    assert solve_market(LowRank(np.zeros((3, 0)), np.zeros((2, 0))), 1).welfare == 0
    for values in ([[np.nan, 2]], csr_array([[np.nan, 2]])):
        assert solve_market(values, 1, eligible=[[False, True]]).welfare == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": [[np.nan]]}, "NaN"),
        ({"values": [[np.inf]]}, "finite"),
        ({"values": csr_array([[0, np.nan]])}, r"values\[0, 1\] is nan"),
        ({"values": LowRank([[1.0]], [[np.inf]])}, r"item_factors\[0, 0\] is inf"),
        ({"values": LowRank([[1e200]], [[1e200]])}, "overflow"),
        ({"values": LowRank([[1, 2]], [[1]])}, "shapes"),
        ({"values": [1, 2]}, "matrix"),
        ({"capacities": -1}, "negative"),
        ({"capacities": [1.5]}, "whole"),
        ({"demands": [1, 1]}, "demands"),
        ({"eligible": [[1, 0]]}, "eligible"),
        ({"prices": "middle"}, "lowest"),
        ({"device": "abacus"}, "Unknown device"),
        ({"values": np.broadcast_to(1.0, (10**6, 10**6))}, "GB"),
        ({"values": LowRank(np.ones((10**6, 1)), np.ones((10**5, 1))), "solver": "linprog"}, "solver=linprog"),
        ({"values": LowRank(np.ones((10**6, 1)), np.ones((10**5, 1))), "demands": 10**5}, "lower the demands"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        solve_market(**{"values": [[1]], "capacities": 1} | arguments)


def logit_demand(values, prices, blur):
    odds = np.exp((values - prices) / blur)
    return (odds / (1 + odds.sum(axis=1, keepdims=True))).sum(axis=0)


def test_expected_prices_make_logit_demand_meet_capacity():
    rng = np.random.default_rng(0)
    values, market = rng.random((40, 5)), Market(np.array([3, 4, 5, 0, 60]), np.ones(40, dtype=int))
    allocation, start, *_ = clear(as_matrix(values), market, rng)
    prices = expected_prices(as_matrix(values), market, rng, allocation, start, 0.1)
    assert logit_demand(values[:, [0, 1, 2, 4]], prices[[0, 1, 2, 4]], 0.1)[:3] == pytest.approx([3, 4, 5], abs=0.05)
    assert prices[3:].tolist() == [start[3], 0]


@pytest.mark.parametrize("users", [4000, 12000])
def test_expected_prices_from_short_lists_and_a_sample_nearly_do(users):
    rng = np.random.default_rng(0)
    values, market = rng.random((users, 150)), Market(np.full(150, users // 200), np.ones(users, dtype=int))
    allocation, start, *_ = clear(as_matrix(values + 0.2 * rng.random(150)), market, rng)
    prices = expected_prices(as_matrix(values), market, rng, allocation, start, 0.05)
    before, after = (np.abs(logit_demand(values, each, 0.05) / (users // 200) - 1).mean() for each in (start, prices))
    assert after < 0.2 < 0.5 < before


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_small_round_is_one_assignment(monkeypatch, dtype):
    """The loop takes only the scores that are too large for floats to be trusted with."""
    tables, solve = [], _table.solve_table
    monkeypatch.setattr(_table, "solve_table", lambda *given: tables.append(solve(*given)) or tables[-1])
    for seed in range(120):
        values, market = awkward_market(seed, 40, 14)
        scores, market = torch.tensor(values).to(dtype), replace(market, demands=market.demands.clip(max=1))
        (allocation, prices, *_), values = (
            clear(Dense(scores), market, np.random.default_rng(seed), solver="scipy"),
            scores.double().numpy(),
        )
        reference = solved(values, market, solver="linprog")
        assert_feasible(allocation, market)
        assert (values[allocation] > 0).all() and values[allocation].sum() == pytest.approx(
            reference.welfare, rel=1e-12, abs=0
        )
        assert prices == pytest.approx(reference.prices, rel=0, abs=1e-11 * np.abs(values).max())
        assert not market.wanted or (tables[-1] is None) == (masked(values, market)[market.demands > 0].max() > 1024)


@pytest.mark.parametrize("pairs", [2, 1])
def test_a_wrong_assignment_is_caught(monkeypatch, pairs):
    def worst(table, maximize):
        return tuple(each[:pairs] for each in linear_sum_assignment(table, not maximize))

    monkeypatch.setattr("ilap_torch.market._table.linear_sum_assignment", worst)
    values, market = as_matrix(np.array([[5.0, 1], [3, 2]])), Market(np.ones(2, int), np.ones(2, int))
    assert _table.solve_table(values, market, np.random.default_rng(0)) is None


def test_one_huge_score_excuses_no_error_among_the_others(solver):
    rng = np.random.default_rng(0)
    values, market = rng.random((300, 30), np.float32), Market(np.full(30, 8), np.ones(300, dtype=int))
    values[0, 0] = 1e9
    allocation, prices, *_ = clear(Dense(torch.tensor(values)), market, rng, solver=solver)
    reference = solved(values, market, solver="linprog")
    assert allocation.items.tolist() == reference.items.tolist()
    assert prices == pytest.approx(reference.prices, abs=1e-6)


def test_read_only_values_are_taken(solver):
    dense = np.random.default_rng(0).random((30, 8))
    sparse, best = csr_array(dense), solve_market(dense, 2, solver="linprog").welfare
    dense.flags.writeable = sparse.data.flags.writeable = False
    assert solve_market(dense, 2, solver=solver).welfare == solve_market(sparse, 2, solver=solver).welfare == best


def test_long_sparse_rows_give_what_short_ones_do(solver, monkeypatch):
    rng = np.random.default_rng(0)
    values, demands = csr_array(rng.normal(size=(60, 30)) * (rng.random((60, 30)) < 0.6)), rng.integers(3, size=60)
    terms = values, rng.integers(4, size=30), demands
    short = solve_market(*terms, solver=solver, fill=True)
    monkeypatch.setattr("ilap_torch.market.estimate._candidates._LONG", 6)
    long = solve_market(*terms, solver=solver, fill=True)
    assert long.welfare == short.welfare and long.prices == pytest.approx(short.prices)
