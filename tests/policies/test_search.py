"""The alternation of optimistic updates with the LP."""

import numpy as np
import pytest
import torch

from ilap_torch import Limit, Provider
from ilap_torch.market import Market, Metrics, Solver, WarmStarts
from ilap_torch.matrices import Batch
from ilap_torch.policies import Agent
from ilap_torch.policies.explorers._search import alternate
from ilap_torch.simulation import MarketRule
from tests.support import assert_feasible, make_group, play

PAPERS_WAY = {"optimizer": "gradient", "search": "alternate"}
# Two users want one item each. The first two tables have one best allocation, and the last the other.
STRAIGHT, SURER, CROSSED = [[0.9, 0.1], [0.8, 0.2]], [[0.9, 0.1], [0.5, 0.2]], [[0.1, 0.9], [0.8, 0.2]]
TIED = [[0.5, 0.5], [0.5, 0.5]]


def searched(scripts, most, keep_first):
    """Each instance's LPs get the tables of its script in turn."""
    tables = iter(torch.tensor(scripts, dtype=torch.float64).unbind(1))
    solver = Solver(WarmStarts(0, range(len(scripts))), [Market(np.ones(2, int), np.ones(2, int))] * len(scripts), 0)
    return alternate(solver, Batch.of(next(tables)), lambda _: Batch.of(next(tables)), most, keep_first)


def test_each_instance_stops_when_its_own_allocation_repeats_or_at_the_cap():
    scripts = [
        [STRAIGHT, SURER, CROSSED, CROSSED],
        [STRAIGHT, CROSSED, CROSSED, STRAIGHT],
        [STRAIGHT, CROSSED, STRAIGHT, CROSSED],
        [STRAIGHT, TIED, CROSSED, CROSSED],
    ]
    searches = searched(scripts, most=4, keep_first=True)
    assert [each.alternations for each in searches] == [2, 3, 4, 2]
    assert [each.outcome.allocation.items.tolist() for each in searches] == [[0, 1], [1, 0], [1, 0], [0, 1]]


@pytest.mark.parametrize(("keep_first", "price"), [(True, 0.6), (False, 0.3)])
@pytest.mark.parametrize("most", [2, 3])
def test_the_prices_are_the_first_lps_or_the_lasts(keep_first, price, most):
    [search] = searched([[STRAIGHT, SURER]], most, keep_first)
    assert search.outcome.prices == pytest.approx([price, 0])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("demand", [1, 2])
@pytest.mark.parametrize("algorithm", ["cx_ilap", "lr_ilap"])
def test_the_allocation_is_the_best_on_a_matrix_in_the_set(algorithm, demand, seed, monkeypatch):
    group = make_group(algorithm, instances=1, rule=MarketRule(demand=demand), options=PAPERS_WAY, seed=seed)
    play(group, 5)
    found = []
    monkeypatch.setattr(
        "ilap_torch.policies.explorers._optimism.alternate",
        lambda *given, **more: found.extend(alternate(*given, **more)) or found,
    )
    market = group.environments[0].market(6)
    [offer], _, belief = Agent(group.policy).offer([market])
    [search] = found
    assert 2 <= search.alternations < 10
    assert_feasible(offer.allocation, market)

    errors = search.values.dense() - belief.mean.dense()[0]
    used = (belief.fit.weights.to_dense()[0] * errors**2).sum(1)
    assert (used.max() if algorithm == "cx_ilap" else used.sum()) <= belief.confidence.radius.item() * (1 + 1e-6)
    assert errors[offer.allocation].sum() > 0
    # Stable prices prove that no allocation is better. With several items, a user's bounds overstate the matrix.
    if (algorithm, demand) != ("cx_ilap", 2):
        metrics = Metrics(search.values, market, offer.allocation)
        assert metrics.instabilities(offer.equilibrium_prices, offer.prices)[0] < 1e-6


def test_with_single_demands_the_alternation_ends_where_one_lp_does():
    """Users with no feedback would tie, and rounding would then choose among them. So each starts with some."""
    groups = (make_group("cx_ilap", warm=0.5, options=options) for options in ({}, PAPERS_WAY))
    shortcut, alternating = (play(group, 20) for group in groups)
    assert alternating.to_numpy() == pytest.approx(shortcut.to_numpy(), abs=1e-6)


@pytest.mark.parametrize("algorithm", ["cx_ilap", "lr_ilap"])
def test_it_keeps_rules_and_minimums(algorithm):
    rng = np.random.default_rng(0)
    features = rng.random((6, 2)) if algorithm == "cx_ilap" else None
    provider = Provider(10, 6, algorithm, 2, features, solver="scipy", **PAPERS_WAY)
    provider.observe(rng.integers(10, size=40), rng.integers(6, size=40), rng.random(40))
    limit = Limit(users="each", items=["early"] * 3 + ["late"] * 3, at_most=1)
    offer = provider.offer(5, demands=3, minimums=2, limits=[limit])
    users, items = np.array(offer.users), np.array(offer.items)
    assert np.bincount(2 * users + items // 3).max() == 1
    assert np.bincount(items, minlength=6).min() >= 2
