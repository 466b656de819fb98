"""The estimate's compiled loops against their definitions in torch, and its prices against the formulas."""

import numpy as np
import pytest
import torch

from ilap_torch import Limit, LowRank, solve_market
from ilap_torch.market import Market, clear
from ilap_torch.market._arrays import to_host
from ilap_torch.market._working_set import WorkingSet
from ilap_torch.market.back_ends import FLOW
from ilap_torch.market.estimate import Candidates, Effort, EntropicDual, Groups, estimate
from ilap_torch.market.estimate._shortlist import shortlist
from tests.market.test_rules import relaxation
from tests.support import built, streamed

KINDS = [np.array, torch.tensor]


def listed(kind, blocks, floors, prices, noise, scale, length, demand, depth, places):
    """The blocks' lists, and then the bids of them all."""
    width, dtype, lists, first = len(prices), prices.dtype, [], 0
    bids = [kind(each) for each in (np.full((width, places), -np.inf, dtype), np.zeros((width, places), int))]
    bids.append(kind(np.full((width, places), -np.inf, dtype)))
    for block in blocks:
        terms = tuple(map(kind, (floors, prices, noise[first:], np.full(len(block), scale, dtype))))
        users = kind(first + np.arange(len(block)))
        lists.append(shortlist(kind(block), users, terms, (length, demand, 0.0, depth), tuple(bids)))
        first += len(block)
    return *(np.concatenate([*map(to_host, each)]) for each in zip(*lists, strict=True)), *map(to_host, bids)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_shortlists_agree_with_sorting(kind, dtype):
    check_shortlists(kind, dtype, range(120))


def check_shortlists(kind, dtype, seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        # Some tables of bids are longer than a word has bits.
        places = 3 if seed % 10 else 70
        count, width = rng.integers(2, 10 * places), rng.integers(1, rng.choice([8, 200]))
        # Sixty-fourths add exactly, and tie often.
        values, prices, noise = (
            rng.integers(-8, rng.choice([2, 900]), shape).clip(least).astype(dtype) / 64
            for shape, least in (((count, width), -8), (width, -8), (count + width, 0))
        )
        values[rng.random(values.shape) < rng.choice([0, 0.9])] = -np.inf
        floors, length = (
            rng.choice([0, -np.inf, np.inf], width, p=[0.6, 0.3, 0.1]).astype(dtype),
            rng.integers(min(width, 20) + 1),
        )
        demand, depth = rng.integers(length + 1), rng.choice([np.inf, 0.5])
        users, items, worths, cutoffs, bids, bidders, offered = listed(
            kind, np.array_split(values, 2), floors, prices, noise, seed % 2, length, demand, depth, places
        )

        draws = noise[np.add.outer(np.arange(count), np.arange(width))]
        keys = np.where(values > floors, values - prices + seed % 2 * draws, -np.inf)
        descending = -np.sort(-np.column_stack([keys, np.full(count, -np.inf)]))
        deepest = descending[:, demand - 1].clip(0) - depth if demand else np.full(count, -np.inf)
        expected = (descending[:, :length] >= deepest[:, None]) & (descending[:, :length] > -np.inf)
        chosen = users[worths > -np.inf], items[worths > -np.inf]
        assert chosen[0].tolist() == np.nonzero(expected)[0].tolist()
        assert (keys[chosen] == descending[:, :length][expected]).all()
        assert (cutoffs == np.maximum(descending[:, length], deepest)).all()
        assert (worths[worths > -np.inf] == values[chosen]).all()
        assert len(set(zip(*chosen, strict=True))) == expected.sum()
        if demand:
            keys[chosen] = -np.inf
            keys -= descending[:, demand - 1, None].clip(0)
            assert (np.sort(bids) == np.sort(np.vstack([keys, np.full((places, width), -np.inf)]).T)[:, -places:]).all()
            real = bids > -np.inf
            pairs = bidders[real], np.nonzero(real)[0]
            assert (keys[pairs] == bids[real]).all() and (values[pairs] == offered[real]).all()
            assert (offered[~real] == -np.inf).all()


@pytest.mark.parametrize("kind", KINDS)
def test_logit_demand_meets_capacities_and_minimums(kind):
    rng = np.random.default_rng(0)
    values, bounds = rng.random((200, 4)) * [1, 1, 0.3, 0.6], np.array([[0, 0, 50, 10.0], [20, 30, 90, 200]])
    given = *np.indices(values.shape).reshape(2, -1), values.ravel(), np.ones(200, int)
    dual = EntropicDual(*map(kind, given), bounds, np.zeros(4), 0)
    assert dual.balance(0.1, Effort(20, 200, 1e-6)) <= 1e-6
    prices = np.asarray(dual.prices)
    odds = np.exp((values - prices) / 0.1)
    loads = (odds / (1 + odds.sum(1, keepdims=True))).sum(0)
    assert loads[:3] == pytest.approx([20, 30, 50], abs=1e-5) and 10 < loads[3] < 200
    assert np.sign(prices).tolist() == [1, 1, -1, 0]


def test_larger_demands_are_met_alike_on_host_and_device():
    rng = np.random.default_rng(0)
    values, demands, bounds = 1 + rng.random((90, 8)), rng.integers(1, 4, 90), np.array([[0.0] * 8, [9] * 4 + [90] * 4])
    users, items = np.indices(values.shape).reshape(2, -1)
    duals = [
        EntropicDual(*map(kind, (users, items, values.ravel(), demands)), bounds, np.zeros(8), 0) for kind in KINDS
    ]
    for dual in duals:
        dual.balance(0.05, Effort(20, 300, 1e-6))
        shares = np.asarray(dual.shares).reshape(values.shape)
        assert shares.sum(1) == pytest.approx(demands, abs=1e-4) and shares.sum(0)[:4] == pytest.approx(9, abs=1e-4)
    assert duals[0].prices == pytest.approx(duals[1].prices, abs=1e-5)


@pytest.mark.parametrize("warm", [False, True])
def test_shallow_lists_still_give_the_optimum(warm, monkeypatch):
    """Lists that follow a sample are cut short, and the sample says little of the items with few seats."""
    monkeypatch.setattr("ilap_torch.market.estimate._candidates._SMALL", 0)
    monkeypatch.setattr("ilap_torch.market.estimate._search._DEPTH", 0.3)
    for seed in range(4):
        rng = np.random.default_rng(seed)
        values = 3 + rng.normal(size=(700, 3)) @ rng.normal(size=(3, 16)) / 2 + rng.normal(size=(700, 16)) / 4
        market = Market(rng.choice([1, 3, 60, 120], 16), rng.integers(1, 2 + seed % 2, 700))
        exact = clear(values, market, rng, solver="linprog")
        cleared = clear(values, market, rng, exact.prices + rng.random(16) / 4 if warm else None)
        assert values[cleared.allocation].sum() == pytest.approx(values[exact.allocation].sum(), rel=1e-12)
        assert cleared.prices == pytest.approx(exact.prices, abs=1e-7)


def test_one_price_far_too_low_lengthens_only_the_lists_of_those_who_gain_most():
    rng = np.random.default_rng(0)
    values, prices = 1 + rng.random((2000, 30)), np.zeros(30)
    values[:, 0] += 1
    pairs = Candidates(values, Market(np.full(30, 100), np.ones(2000, int)), rng, "cpu")
    pairs.list_all(prices + 9 * (np.arange(30) == 0), 0, 0, depth=0)
    before, gains = len(pairs.users), values[:, 0] - values[:, 1:].max(1)
    assert WorkingSet(pairs)._list_again(prices, values[:, 1:].max(1))
    lengthened = np.unique(pairs.users[before:])
    assert len(pairs.users) < 4 * before
    assert set(gains.argsort()[-100:]) <= set(pairs.users[pairs.items == 0]) and len(lengthened) < 1000


def test_a_small_item_that_a_sample_overprices_does_not_have_everybody_scanned_again(monkeypatch):
    """The lists take one scan of all the users, and the samples and the check take a part of another."""
    rng = np.random.default_rng(3)
    values = LowRank(rng.random((200_000, 20)), rng.random((200, 20)))
    scanned = []
    extend = Candidates.extend

    def counted(candidates, users, *arguments, **options):
        scanned.append(len(users))
        extend(candidates, users, *arguments, **options)

    monkeypatch.setattr(Candidates, "extend", counted)
    solve_market(values, capacities=rng.integers(1, 1000, 200))
    assert 200_000 < sum(scanned) < 300_000


def test_indifferent_users_at_even_intervals_mislead_the_estimate_no_more_than_in_any_other_order():
    """A sample of every fourth user would see only those who have no preference."""
    rng = np.random.default_rng(0)
    values = rng.random((32_000, 60))
    values[::4] = 0.01

    def temperature(rows):
        return estimate(Candidates(rows, Market(np.full(60, 500), np.ones(32_000, int)), rng, "cpu"), None).temperature

    assert temperature(values) == pytest.approx(temperature(rng.permutation(values)), rel=0.5)


def test_a_groups_cap_is_shared_out_at_one_price():
    """At a common price of 2 the loads 10 - p, 8 - 2 p and at most 3 add up to the cap."""
    market = built(1, 4, 9, limits=[Limit(items=["a", "a", "a", None], at_most=15)])
    bounds = np.array([[0, 0, 0, 0], [9, 9, 3, 9.0]])
    tightened = Groups.of(market).tightened(bounds, np.array([10.0, 8, 20, 20]), np.array([1.0, 2, 1, 1]))
    assert tightened[1] == pytest.approx([8, 4, 3, 9])


@pytest.mark.parametrize("rule", ["caps", "weights"])
@pytest.mark.parametrize("warm", [False, True])
def test_under_rules_the_estimate_settles_most_pairs(rule, warm, monkeypatch):
    streamed(monkeypatch, block=2**14, spare=10)
    rng = np.random.default_rng(0)
    values = rng.random((1500, 5)) @ rng.random((5, 20))
    rules = {
        "caps": {"limits": [Limit(items=list("aaaaabbbbb") + [None] * 10, at_most=250)]},
        "weights": {"weights": rng.integers(1, 4, 1500)},
    }[rule]
    market = built(1500, 20, 70, **rules)
    start = clear(values + rng.random(values.shape) / 50, market, rng).warm_start if warm else None
    sizes, solve = [], FLOW.solve
    monkeypatch.setattr(FLOW, "solve", lambda program, *more: sizes.append(len(program.items)) or solve(program, *more))
    allocation = clear(values, market, rng, start).allocation
    gains = values * rules.get("weights", np.ones(1500))[:, None]
    assert gains[allocation].sum() == pytest.approx(relaxation(values, 70, 1, rules), rel=1e-9)
    assert max(sizes) < 1500
