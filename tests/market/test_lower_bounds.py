"""Minimums, fill and every form of eligibility, against a dense LP."""

import re
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import linprog
from scipy.sparse import coo_array, csr_array, dok_array

from ilap_torch import InputError, LowRank, Provider, solve_market
from ilap_torch.market import Market, clear
from ilap_torch.matrices import Dense
from ilap_torch.policies import ALGORITHMS, Belief, Policy
from tests.market.test_solver import awkward_market
from tests.support import LargestArray, assert_feasible, built, streamed


def bounded_market(seed, users, items):
    values, market = awkward_market(seed, users, items)
    rng = np.random.default_rng([seed, 1])
    eligible = rng.random(values.shape) < rng.choice([0.15, 0.6, 1])
    share = np.ceil(market.wanted / values.shape[1] * rng.choice([0.5, 1.5]))
    minimums = np.minimum(rng.integers(0, share + 1, values.shape[1]), market.capacities) * (seed % 3 > 0)
    return values, Market(market.capacities, market.demands, eligible, minimums=minimums, fill=seed % 3 < 2)


def best(values, market):
    """The dense LP's count of pairs, if that comes first, and its welfare. None if it is infeasible."""
    (users, items), scale = values.shape, np.abs(values).max() or 1
    rows, columns = np.repeat(np.eye(users), items, axis=1), np.tile(np.eye(items), users)
    sums = np.vstack([rows, columns, -columns, -np.ones(values.size)])
    limits = np.concatenate([market.demands, market.capacities, -market.minimums, [0]])
    bounds = np.column_stack([np.zeros(values.size), market.eligible.ravel()])
    if not (most := linprog(sums[-1], csr_array(sums), limits, bounds=bounds)).success:
        return None
    limits[-1] = round(most.fun) * market.fill
    options = {"dual_feasibility_tolerance": 1e-10}
    welfare = -linprog(-values.ravel() / scale, csr_array(sums), limits, bounds=bounds, options=options).fun
    return -limits[-1], scale * welfare


def assert_best(values, market, chosen, prices, expected, tolerance=1e-9):
    tolerance, loads = tolerance * np.abs(values).max(), chosen.sum(0)
    assert_feasible(np.nonzero(chosen), market)
    assert (loads >= market.minimums).all() and chosen.sum() >= expected[0]
    assert values[chosen].sum() == pytest.approx(expected[1], abs=tolerance * (1 + chosen.sum()))
    assert (loads == market.capacities)[prices > 0].all()
    assert ((loads == market.minimums) & (loads > 0))[prices < 0].all()
    worst = np.where(chosen, values - prices, np.inf).min(1)
    rival = np.where(market.eligible & ~chosen, values - prices, -np.inf).max(1)
    assert (rival <= worst + tolerance).all(), "somebody would swap"
    assert (rival[chosen.sum(1) < market.demands] <= tolerance).all(), "somebody would add an item"
    assert market.fill or (worst >= -tolerance).all(), "somebody would walk away"


def extreme_prices(values, market, chosen, which):
    """The open items' prices that support `chosen` with the least subsidies, by an LP in them and the users' duals."""
    (users, items), loads, scale = values.shape, chosen.sum(0), np.abs(values).max() or 1
    who, what = np.nonzero(market.eligible & (market.capacities > 0))
    signs, above = np.where(chosen[who, what], 1, -1), np.eye(items)[what]
    sums = signs[:, None] * np.hstack([np.eye(users)[who], above, -above])
    user_duals = [(None if market.fill else 0, 0 if short else None) for short in chosen.sum(1) < market.demands]
    charges = [(0, None if 0 < load == seats else 0) for load, seats in zip(loads, market.capacities, strict=True)]
    subsidies = [(0, None if 0 < load == least else 0) for load, least in zip(loads, market.minimums, strict=True)]
    costs = np.repeat([0, 1 if which == "lowest" else -1, 100], [users, items, items])
    found = linprog(costs, sums, signs * values[who, what] / scale, bounds=user_duals + charges + subsidies).x
    return scale * (found[users:-items] - found[-items:])[market.capacities > 0]


def assert_shortfall(message, market):
    """The named items lack just so many takers, and with that many more the market is feasible."""
    shortfall = int(re.search(r"shortfall of (\d+)", message)[1])
    if "more" not in message.partition(" need")[0]:
        items = [int(each) for each in re.findall(r"\d+", message.partition(" need")[0])]
        takers = np.minimum(market.eligible[:, items].sum(1), market.demands).sum()
        assert market.minimums[items].sum() - takers == shortfall > 0
    capped = Market(market.minimums, market.demands, market.eligible, minimums=0 * market.minimums, fill=True)
    assert best(np.ones(market.eligible.shape), capped)[0] == market.minimums.sum() - shortfall


def in_some_form(values, eligible, seed):
    factors, stored = LowRank(values, np.eye(values.shape[1])), np.nonzero(eligible)
    return [
        (values, eligible),
        (values, coo_array(eligible)),
        (factors, csr_array(eligible)),
        (factors, eligible),
        (csr_array((values[stored], stored), values.shape), None),
        (coo_array((values.ravel(), np.indices(values.shape).reshape(2, -1))), dok_array(eligible)),
        (np.ma.array(values, mask=~eligible), csr_array(np.ones_like(values))),
    ][seed % 7]


@pytest.mark.slow
def test_solve_market_agrees_with_the_dense_lp(solver, request):
    seen = Counter()
    for seed in range(105):
        values, market = bounded_market(seed, 40, 14)
        given, eligible = in_some_form(values, market.eligible, seed)
        arguments = given, market.capacities, market.demands, eligible
        bounds = {"minimums": market.minimums, "fill": market.fill}
        if (expected := best(values, market)) is None:
            with pytest.raises(InputError, match="cannot be met") as error:
                solve_market(*arguments, solver=solver, **bounds)
            assert_shortfall(str(error.value), market)
            seen["impossible"] += 1
            continue
        for which in ["lowest", "highest"][: 2 - market.fill]:
            result = solve_market(*arguments, which, solver, **bounds)
            reference = solve_market(*arguments, which, "linprog", **bounds)
            assert reference.prices == pytest.approx(result.prices, abs=1e-9 * np.abs(values).max()) or market.fill
            # The reference is the same for every solver, so it is judged once.
            for each in [result, reference][: 1 + (request.node.callspec.id == "flow")]:
                assert_best(values, market, each.allocation, each.prices, expected)
                extreme = extreme_prices(values, market, each.allocation, which)
                assert each.prices[market.capacities > 0] == pytest.approx(extreme, abs=1e-6 * np.abs(values).max())
        seen.update(subsidised=int((result.prices < 0).any()), forced=int((values[result.allocation] < 0).any()))
    assert min(seen[kind] for kind in ("impossible", "subsidised", "forced")) >= 5


class Knowing(Policy):
    """Believes what it is told to."""

    told: list | None = None

    def believe(self):
        return Belief(torch.tensor([self.told], dtype=torch.float32))


def test_a_provider_agrees_with_the_dense_lp(solver, monkeypatch):
    monkeypatch.setattr("ilap_torch.market._rounds._JITTER", 0)
    for seed in range(48):
        values, market = bounded_market(seed, 30, 10)
        rng, ((users, items), ruled_out) = np.random.default_rng(seed), (values.shape, ~market.eligible)
        # Each pair that is ruled out is so in one of the ways that this seed uses.
        ways = rng.choice([way for way in range(3) if (seed // 3 % 7 + 1) >> way & 1], values.shape)
        unlisted, excluded, rated = (ruled_out & (ways == way) for way in range(3))
        provider = Provider(users, items, Knowing, solver=solver, told=values.tolist())
        provider.observe(*np.nonzero(rated), np.ones(rated.sum()))
        lists = {user: np.flatnonzero(~row) for user, row in enumerate(unlisted) if row.any()}
        arguments = market.capacities, market.demands, lists if seed % 2 else csr_array(~unlisted)
        terms = {"minimums": market.minimums, "fill": market.fill, "excluded": np.nonzero(excluded), "repeats": False}
        if (expected := best(values, market)) is None:
            with pytest.raises(InputError, match="cannot be met"):
                provider.offer(*arguments, **terms)
            continue
        for _ in range(2):
            offer, chosen = provider.offer(*arguments, **terms), np.zeros(values.shape, dtype=bool)
            chosen[offer.users, offer.items] = True
            assert_best(values, market, chosen, offer.prices, expected, 2e-5)


@pytest.mark.parametrize(
    ("values", "capacities", "bounds", "items", "prices"),
    [
        ([[5, 1], [5, 3]], 2, {"minimums": [0, 1]}, [0, 1], [0, -2]),
        ([[5, 1], [5, 3]], 2, {"minimums": [1, 1]}, [0, 1], [0, -2]),
        ([[5, 1], [2, 3]], 2, {"minimums": [1, 1]}, [0, 1], [0, 0]),
        ([[-4], [-3]], 2, {"minimums": 1}, [0], [-3]),
        ([[5], [3]], 1, {"minimums": 1}, [0], [3]),
        ([[5], [3]], 1, {"fill": True}, [0], [3]),
        ([[-4], [-3]], 1, {"fill": True}, [0], [0]),
        ([[9, 1], [2, np.nan]], 1, {"fill": True}, [1, 0], [8, 0]),
    ],
)
def test_prices_by_hand(values, capacities, bounds, items, prices, solver):
    result = solve_market(np.ma.masked_invalid(values), capacities, solver=solver, **bounds)
    assert (result.items.tolist(), result.prices.tolist()) == (items, prices)


@pytest.mark.parametrize("bounds", [{"fill": True}, {"minimums": 1}])
def test_one_more_seat_may_take_a_long_chain_of_moves(bounds, solver):
    """Each user wants the next one's item, and the last has no other."""
    values = csr_array(np.eye(40) + 10 * np.eye(40, k=1))
    result = solve_market(values, 1, solver=solver, **bounds)
    assert result.welfare == 40 and np.diff(result.prices) == pytest.approx(9)


def test_bounds_that_are_met_anyway_change_no_price(solver):
    for seed in range(30):
        values, market = awkward_market(5 * seed, 40, 14)
        plain = solve_market(values, market.capacities, market.demands, market.eligible)
        fill = len(plain.users) == min(market.wanted, market.capacities.sum())
        bounds = {"minimums": plain.allocation.sum(0), "fill": fill}
        bound = solve_market(values, market.capacities, market.demands, market.eligible, solver=solver, **bounds)
        assert bound.prices == pytest.approx(plain.prices, abs=1e-9 * values.max())


def test_a_warm_start_from_a_market_with_other_bounds_does_no_harm(solver):
    rng = np.random.default_rng(0)
    values, warm_start = rng.random((60, 8)) * np.linspace(0.1, 1, 8), None
    for minimums, fill in [(7, False), (0, False), (0, True), (7, True), (0, False)]:
        market = built(60, 8, 12, minimums=minimums, fill=fill)
        cold, warm = (clear(Dense(torch.tensor(values)), market, rng, each, solver) for each in (None, warm_start))
        assert warm.prices == pytest.approx(cold.prices)
        warm_start = warm.warm_start


def test_minimums_go_by_their_labels_and_errors_name_them():
    values = pd.DataFrame([[5, 1], [5, 3]], columns=["art", "law"])
    assert solve_market(values, 2, minimums=pd.Series({"law": 1})).welfare == 8
    for options, message in [
        ({"minimums": pd.Series({"law": 3})}, "minimum of item 'law' is 3, which is above its capacity of 2"),
        ({"minimums": 2}, "'art', 'law' need 4 in all, but the eligible users can take only 2, a shortfall of 2"),
        ({"minimums": -1}, "minimums must be whole"),
        ({"fill": "yes"}, "fill must be"),
        ({"fill": True, "prices": "highest"}, "no highest prices"),
        ({"eligible": csr_array(np.ones((2, 3)))}, "eligible must hold"),
        ({"eligible": csr_array([[0.5, 1], [1, 1]])}, "eligible must hold"),
    ]:
        with pytest.raises(InputError, match=message):
            solve_market(values, 2, **options)


def test_a_pair_stored_as_false_is_not_eligible():
    eligible = coo_array(([0, 1, 1], ([0, 0, 0], [0, 1, 1])), shape=(1, 2))
    assert solve_market([[5, 1]], 1, eligible=eligible).welfare == 1


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_every_policy_keeps_to_the_terms_or_refuses_them_unchanged(algorithm):
    providers = [Provider(12, 3, algorithm, item_features=np.eye(3)) for _ in range(2)]
    for provider in providers:
        provider.observe(np.repeat(np.arange(12), 2), [0, 1] * 12, [0.9, 0.1] * 12)
    refused = (
        {"minimums": {1: 2}, "excluded": (range(1, 12), 1)}
        if ALGORITHMS[algorithm].default_explorer.clears
        else {"fill": True}
    )
    with pytest.raises(InputError, match=r"shortfall of 1|by lot"):
        providers[0].offer(12, **refused)
    first, second = (provider.offer(12, repeats=False) for provider in providers)
    assert first.items == second.items == [2] * 12 and (first.prices == second.prices).all()
    if ALGORITHMS[algorithm].default_explorer.clears:
        offer = providers[0].offer({0: 12, 1: 12}, minimums={1: 4})
        assert Counter(offer.items) == {0: 8, 1: 4}
        assert offer.prices[0] == 0 > offer.prices[1] == offer.equilibrium_prices[1]


def test_an_outlier_is_feedback_too():
    provider = Provider(200, 2, "bayes")
    provider.observe(range(200), [0] * 200, [*np.linspace(0.4, 0.6, 199), 90])
    assert provider.outliers.users == [199]
    assert provider.offer({0: 200}, repeats=False).users == []


@pytest.mark.parametrize("excluded", [[(0, 1), (1, 1)], ([0, 1], [0, 1, 1]), ([0], [7]), {0: 1}, ([0],), "ab"])
def test_excluded_pairs_in_another_form_are_refused(excluded):
    with pytest.raises(InputError, match=r"excluded must be|one of each|Unknown item"):
        Provider(2, 2).offer(1, excluded=excluded)


def test_no_term_makes_a_users_by_items_array(monkeypatch):
    streamed(monkeypatch, block=2**15, spare=4)
    rng, (users, items) = np.random.default_rng(0), (3000, 2500)
    provider = Provider(users, items, "lr_rwe", rank=2, device="cpu")
    provider.observe(np.arange(users), rng.integers(items, size=users), rng.random(users))
    pairs = np.arange(users).repeat(8), rng.integers(30, size=8 * users)
    eligible = coo_array((np.ones(8 * users), pairs), (users, items))
    terms = {"minimums": {0: 90, 1: 90}, "fill": True, "excluded": (range(100), 0), "repeats": False}
    with LargestArray() as largest:
        assert len(provider.offer(200, eligible=eligible, **terms).users) == users
    assert max(largest.tensor_bytes, largest.host_bytes) < users * items
