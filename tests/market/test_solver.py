import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from ilap_torch import InputError, solve_market
from ilap_torch.market import Allocation, Market, _solver, expected_prices, solve, welfare
from tests.support import assert_feasible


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


def best_surplus(values, market, prices):
    surplus = np.maximum(market.masked(values) - prices, 0)
    return sum(sum(sorted(row, reverse=True)[:demand]) for row, demand in zip(surplus, market.demands, strict=True))


def assert_equilibrium(values, market, result):
    """By weak duality, a feasible allocation that meets the dual's value is optimal."""
    assert_feasible(np.nonzero(result.allocation), market)
    assert (result.prices >= 0).all()
    dual = best_surplus(values, market, result.prices) + result.prices @ market.capacities
    assert result.welfare == pytest.approx(values[result.allocation].sum())
    assert result.welfare == pytest.approx(dual, rel=1e-9, abs=1e-10 * np.abs(values).max())


@pytest.fixture(params=["assignment", "square", "flow"])
def route(request, monkeypatch):
    """Sends even small markets down each fast route."""
    if request.param != "assignment":
        monkeypatch.setattr(_solver, "_SMALL_ASSIGNMENT", 0)
    if request.param == "flow":
        monkeypatch.setattr(_solver, "_LARGEST_SQUARE", 0)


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
@pytest.mark.parametrize("solver", ["auto", "linprog"])
def test_prices_by_hand(values, capacities, lowest, highest, solver):
    assert solve_market(values, capacities, solver=solver).prices == pytest.approx(lowest)
    assert solve_market(values, capacities, prices="highest", solver=solver).prices == pytest.approx(highest)


def test_agrees_with_brute_force(route):
    for seed in range(150):
        values, market = awkward_market(seed, 4, 3)
        choices = np.array(list(itertools.product([0, 1], repeat=values.size))).reshape(-1, *values.shape)
        allowed = (choices.sum(1) <= market.capacities).all(1) & (choices.sum(2) <= market.demands).all(1)
        if market.eligible is not None:
            allowed &= (choices <= market.eligible).all((1, 2))
        assert solved(values, market).welfare == pytest.approx(
            (choices[allowed] * values).sum((1, 2)).max(), rel=1e-12, abs=0
        )


def test_agrees_with_the_dense_lp_and_is_stable(route):
    for seed in range(100):
        values, market = awkward_market(seed, 60, 25)
        for which in ("lowest", "highest"):
            fast, dense = (solved(values, market, prices=which), solved(values, market, prices=which, solver="linprog"))
            assert_equilibrium(values, market, fast)
            assert fast.welfare == pytest.approx(dense.welfare, rel=1e-9, abs=0)
            assert fast.prices == pytest.approx(dense.prices, abs=1e-8 * np.abs(values).max())


@pytest.mark.parametrize("seed", range(10))
def test_large_markets_close_the_duality_gap(seed):
    values, market = awkward_market(seed, 2500, 150)
    assert_equilibrium(values, market, solved(values, market))


@pytest.mark.parametrize("seed", range(20))
def test_prices_are_the_ends_of_the_dual_optima(seed):
    rng = np.random.default_rng(seed)
    values, capacities, demands = rng.random((5, 4)), rng.integers(1, 3, 4), rng.integers(1, 3, 5)
    # The dual's variables: a utility for each user, a price for each item, a rent for each pair.
    cover = np.hstack([np.repeat(np.eye(5), 4, axis=0), np.tile(np.eye(4), (5, 1)), np.eye(20)])
    cost = np.concatenate([demands, capacities, np.ones(20)])
    optimum = linprog(cost, -cover, -values.ravel()).fun
    for which, sign in (("lowest", 1), ("highest", -1)):
        goal = np.concatenate([np.zeros(5), np.full(4, sign), np.zeros(20)])
        end = linprog(goal, np.vstack([-cover, cost]), np.append(-values.ravel(), optimum + 1e-9)).x[5:9]
        assert solve_market(values, capacities, demands, prices=which).prices == pytest.approx(end, abs=1e-6)


def test_no_hint_changes_the_optimum(route):
    rng = np.random.default_rng(0)
    values, market = rng.random((50, 20)), Market(rng.integers(1, 4, 20), np.ones(50, dtype=int))
    best = solved(values, market, solver="linprog").welfare
    for hint in (rng.random(20), np.full(20, 1e6), solve(values, market).hint):
        assert welfare(values, solve(values, market, hint).allocation) == pytest.approx(best)


def test_the_certificate_refuses_a_poor_allocation(monkeypatch):
    monkeypatch.setattr(_solver, "assign", lambda *_: Allocation(np.array([0, 1]), np.array([1, 0])))
    with pytest.raises(RuntimeError, match="certificate"):
        solve_market([[5, 1], [3, 2]], 1)


def test_takes_tensors_and_empty_markets_and_ignores_what_is_masked():
    assert solve_market(torch.tensor([[1.0, 2.0]], requires_grad=True), torch.tensor([1, 1])).welfare == 2
    assert solve_market(np.zeros((0, 3)), 1).prices.tolist() == [0, 0, 0]
    assert solve_market(np.zeros((3, 0)), 1).welfare == 0
    assert solve_market([[np.nan, 2]], 1, eligible=[[False, True]]).welfare == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": [[np.nan]]}, "NaN"),
        ({"values": [[np.inf]]}, "finite"),
        ({"values": [1, 2]}, "matrix"),
        ({"capacities": -1}, "negative"),
        ({"capacities": [1.5]}, "whole"),
        ({"demands": [1, 1]}, "demands"),
        ({"eligible": [[1, 0]]}, "eligible"),
        ({"prices": "middle"}, "lowest"),
        ({"values": np.broadcast_to(1.0, (10**6, 10**6))}, "GB"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        solve_market(**{"values": [[1]], "capacities": 1} | arguments)


def test_expected_prices_make_logit_demand_meet_capacity():
    values = np.random.default_rng(0).random((40, 5))
    market = Market(np.array([3, 4, 5, 0, 60]), np.ones(40, dtype=int))
    solution = solve(values, market)
    prices = expected_prices(values, market, solution.allocation, solution.prices(), 0.1)
    odds = np.exp((values - prices) / 0.1)[:, [0, 1, 2, 4]]
    demand = (odds / (1 + odds.sum(axis=1, keepdims=True))).sum(axis=0)
    assert demand[:3] == pytest.approx([3, 4, 5], abs=0.05)
    assert prices[3:].tolist() == [solution.prices()[3], 0]
