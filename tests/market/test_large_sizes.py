"""Sizes as large as money or bytes, searches that run out of time, and back ends that are wrong."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from ilap_torch import InputError, Provider, solve_market
from ilap_torch.market.back_ends import _highs
from ilap_torch.market.back_ends._network import Network
from tests.market.test_rules import judged, optimum, random_market


def near_ties(seed, unit):
    """A random mixture of rules, whose sizes are a few units and a trifle. Many choices miss a bound by a trifle."""
    values, capacities, demands, rules = random_market(2 * seed + 1)
    rng = np.random.default_rng([seed, 1])
    users, items = values.shape
    rules["sizes"] = rng.integers(1, 3, users) * unit + rng.integers(0, 3, users)
    if "minimums" in rules:
        rules["minimums"] = rules["minimums"] * unit + (rules["minimums"] > 0) * rng.integers(0, 3, items)
    return values, (capacities + 1) * unit + rng.integers(0, 3, items), demands, rules


@pytest.mark.parametrize("unit", [1, 10**3, 10**6, 10**9, 10**12, 5 * 10**14])
def test_any_mixture_of_rules_is_exact_at_any_size(unit, capfd):
    solved = 0
    for seed in range(40):
        values, capacities, demands, rules = near_ties(seed, unit)
        best = optimum(values, capacities, demands, rules)
        if best is None:
            with pytest.raises(InputError):
                solve_market(np.ma.masked_invalid(values), capacities, demands, **rules)
            continue
        result = solve_market(np.ma.masked_invalid(values), capacities, demands, **rules)
        [fine], [objectives] = judged(result.allocation[None], values, capacities, demands, rules)
        assert fine and result.gap == 0, seed
        assert objectives[:3] == pytest.approx(best[:3]), seed
        solved += 1
    assert solved > 20 and capfd.readouterr().out == ""


def test_a_price_is_for_one_seat_however_many_there_are():
    """The last seats would go to the second user, who pays 2 for all of them."""
    result = solve_market([[5], [2]], 3 * 10**12, sizes=2 * 10**12)
    assert result.users.tolist() == [0] and result.prices == pytest.approx([1e-12], rel=1e-6, abs=0)


def test_a_provider_takes_capacities_in_the_billions_as_given():
    provider = Provider(3, 1, "cucb")
    assert [len(provider.offer({0: count * 10**9}, sizes=2 * 10**9).users) for count in (1, 4, 6)] == [0, 2, 3]


@pytest.mark.parametrize("sizes", [[2**52, 2**52], [1, np.inf]])
def test_sizes_that_cannot_be_counted_exactly_are_refused(sizes):
    with pytest.raises(InputError, match="sizes must add up to less than"):
        solve_market([[1], [2]], 1e30, sizes=sizes)


@pytest.fixture
def highs(monkeypatch):
    """Makes HiGHS give this answer, as a function of the number of variables."""

    def answer(status, changes):
        monkeypatch.setattr(_highs, "call", lambda *_, c, **__: _highs.Reply(status, changes(len(c)), 0.0))

    return answer


def test_an_integer_answer_that_breaks_a_rule_is_not_returned(highs):
    highs(0, np.ones)
    result = solve_market([[3], [2], [1], [1]], 3, sizes=[3, 2, 2, 2])
    assert (result.users.tolist(), result.gap) == ([0], np.inf)


def test_the_gap_of_a_search_that_stopped_at_its_start_counts_from_there(monkeypatch):
    monkeypatch.setattr(_highs, "call", lambda *_, **__: _highs.Reply(_highs.STOPPED, np.zeros(2), -1.0))
    result = solve_market([[1], [4]], 2, sizes=[1, 2])
    assert (result.welfare, result.gap) == (4, 0.25)


def test_a_networks_answer_that_breaks_a_rule_is_withheld(monkeypatch):
    monkeypatch.setattr(Network, "taken", lambda self: np.ones(2, bool))
    with pytest.raises(RuntimeError, match="withheld"):
        solve_market([[3], [2]], 1, weights=[1, 2])


@pytest.mark.parametrize("rule", ["together", "sizes", "closable"])
def test_a_search_that_finds_nothing_in_time_still_places_most(highs, rule):
    rng = np.random.default_rng(0)
    choices = np.argsort(rng.random((300, 40)), axis=1)[:, :5].repeat(2, axis=0)
    values = csr_array((np.tile([5.0, 4, 3, 2, 1], 600), (np.arange(600).repeat(5), choices.ravel())))
    rules = {
        "together": {"together": np.arange(600).reshape(-1, 2).tolist()},
        "sizes": {"sizes": np.arange(600) % 2 + 1},
        "closable": {"closable": True, "minimums": 12},
    }[rule]
    capacity = 24 if rule == "sizes" else 16
    highs(1, lambda _: None)
    result = solve_market(values, capacity, **rules)
    stated = np.where(values.toarray() > 0, values.toarray(), np.nan)
    assert judged(result.allocation[None], stated, capacity, 1, rules)[0]
    assert len(result.users) >= 0.95 * 600 and result.gap == np.inf
