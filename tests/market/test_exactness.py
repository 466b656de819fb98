"""Every solver against exact arithmetic, across magnitudes, ties, minimums and fill."""

import itertools
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from scipy.sparse import csr_array

from ilap_torch import InputError, solve_market
from tests.support import streamed

SOLVERS = ["flow", "scipy", "linprog"]


def extreme_market(seed, users, items):
    """Ordinary values, continuous or tied, with huge ones on some pairs, on a user, on an item or on all."""
    rng = np.random.default_rng(seed)
    shape = rng.integers(1 + users // 2, users + 1), rng.integers(1 + items // 2, items + 1)
    values = [rng.random(shape), rng.normal(size=shape), rng.integers(-1, 4, shape) / 4][seed % 3]
    for _ in range(rng.integers(3)):
        where = rng.random([shape, shape, (shape[0], 1), shape[1], 1][rng.integers(5)]) < rng.choice([0.1, 0.4, 0.8])
        size = rng.choice([-1e30, -1e15, -1e9, 1e9, 1e12, 1e15, 1e30]) * rng.choice([1, 1 + rng.random()])
        values = np.where(where & (rng.random(shape) < rng.choice([0.7, 1])), values + size, values)
    values *= rng.choice([1, 1, 1, 2.0**-900, 2.0**700])
    values[rng.random(shape) < rng.choice([0, 0.3])] = -np.inf
    demands = rng.integers(0, rng.choice([2, 4]), shape[0]) + (seed % 2)
    capacities = rng.integers(0, 2 + 2 * shape[0] // shape[1], shape[1])
    minimums = rng.integers(0, capacities + 1) // rng.choice([1, 2]) * (rng.random() < 0.4)
    return values, {"capacities": capacities, "demands": demands, "minimums": minimums, "fill": rng.random() < 0.4}


def exactly(values):
    return np.array([[Fraction(each) if each > -np.inf else Fraction(0) for each in row] for row in values])


def solved(values, terms, seed, **options):
    stored = np.nonzero((values > -np.inf) | (seed % 8 == 1))
    return solve_market(csr_array((values[stored], stored), values.shape) if seed % 2 else values, **terms, **options)


def brute_force(values, capacities, demands, minimums, fill):
    """The best allocations, and their welfare."""
    choices = np.array(list(itertools.product([False, True], repeat=values.size))).reshape(-1, *values.shape)
    allowed = ((choices.sum(1) <= capacities) & (choices.sum(1) >= minimums)).all(1)
    choices = choices[allowed & (choices.sum(2) <= demands).all(1) & (choices <= (values > -np.inf)).all((1, 2))]
    choices = choices[choices.sum((1, 2)) >= fill * choices.sum((1, 2)).max(initial=0)]
    gains = exactly(values)
    totals = np.array([gains[choice].sum() for choice in choices])
    return (choices[totals == totals.max()], totals.max()) if len(choices) else (choices, None)


def test_tiny_markets_agree_with_brute_force(solver):
    check_tiny_markets(solver)


def test_so_do_they_under_linprog():
    check_tiny_markets("linprog")


def check_tiny_markets(solver):
    seen = Counter()
    for seed in range(200):
        values, terms = extreme_market(seed, 4, 3)
        best, welfare = brute_force(values, **terms)
        if welfare is None:
            with pytest.raises(InputError, match="cannot be met"):
                solved(values, terms, seed, solver=solver)
            seen["impossible"] += 1
            continue
        result = solved(values, terms, seed, solver=solver)
        assert (result.allocation == best).all((1, 2)).any(), seed
        assert result.welfare == float(welfare)
        needless = result.allocation & (values <= 0) & (result.allocation.sum(0) > terms["minimums"])
        assert terms["fill"] or not needless.any()
        seen.update(tied=len(best) > 1, filled=int(terms["fill"]), subsidised=int((result.prices < 0).any()))
        if not terms["fill"] and not terms["minimums"].any():
            # The lowest price is what one more seat would add.
            more = (terms | {"capacities": terms["capacities"] + seat} for seat in np.eye(values.shape[1], dtype=int))
            added = [float(brute_force(values, **each)[1] - welfare) for each in more]
            stocked = terms["capacities"] > 0
            assert result.prices[stocked].tolist() == np.array(added)[stocked].tolist(), seed
    assert min(seen[kind] for kind in ("impossible", "tied", "filled", "subsidised")) >= 5


def can_improve(values, chosen, capacities, demands, minimums, fill):
    """Whether some cycle of exchanges gains, by Bellman-Ford in fractions. Node 0 gives and takes users and seats."""
    gains, loads, counts, users = exactly(values), chosen.sum(0), chosen.sum(1), len(values)
    bonus = fill * (2 * np.abs(gains).sum() + 1)
    arcs = [(0, 1 + u, bonus) for u in np.flatnonzero(counts < demands)]
    arcs += [(1 + u, 0, -bonus) for u in np.flatnonzero(counts)]
    arcs += [(1 + u, 1 + users + i, gains[u, i]) for u, i in np.argwhere(~chosen & (values > -np.inf))]
    arcs += [(1 + users + i, 1 + u, -gains[u, i]) for u, i in np.argwhere(chosen)]
    arcs += [(1 + users + i, 0, 0) for i in np.flatnonzero(loads < capacities)]
    arcs += [(0, 1 + users + i, 0) for i in np.flatnonzero(loads > minimums)]
    best = [0] * (1 + sum(values.shape))
    for _ in range(len(best)):
        before = list(best)
        for tail, head, gain in arcs:
            best[head] = max(best[head], best[tail] + gain)
        if best == before:
            return False
    return True


def test_the_oracle_sees_a_loss_beside_a_huge_value():
    values, terms = np.array([[1e30, 1e30], [0.5, 0.25]]), (1, 1, 0, False)
    assert can_improve(values, np.eye(2, dtype=bool), *terms)
    assert not can_improve(values, ~np.eye(2, dtype=bool), *terms)


@pytest.mark.slow
def test_no_exchange_improves_a_larger_market(solver):
    for seed in range(1000, 1060):
        values, terms = extreme_market(seed, 30, 10)
        try:
            result = solved(values, terms, seed, solver=solver)
        except InputError as error:
            assert "cannot be met" in str(error)
            continue
        chosen, reference = result.allocation, solved(values, terms, seed, solver="linprog")
        assert reference.welfare == result.welfare
        assert ((terms["minimums"] <= chosen.sum(0)) & (chosen.sum(0) <= terms["capacities"])).all()
        assert (chosen.sum(1) <= terms["demands"]).all() and (values[chosen] > -np.inf).all()
        assert not can_improve(values, chosen, **terms), seed
        assert not can_improve(values, reference.allocation, **terms), seed
        for which in ("lowest", "highest") * (not terms["fill"]):
            ours, theirs = (solved(values, terms, seed, solver=each, prices=which) for each in (solver, "linprog"))
            stocked = terms["capacities"] > 0
            assert ours.prices[stocked].tolist() == theirs.prices[stocked].tolist(), seed


@pytest.mark.parametrize("solver", ["flow", "scipy"])
@pytest.mark.parametrize("size", [1e12, 1e30])
def test_huge_values_in_a_market_that_is_estimated(solver, size):
    """The same market with a bonus of 100, which already decides all that the huge one does, is the reference."""
    rng = np.random.default_rng(0)
    values = rng.integers(1, 2**20, (1500, 40)) / 2**20
    signs = rng.choice([-1, 0, 1], values.shape, p=[0.3, 0.699, 0.001])
    for terms in ({}, {"fill": True}, {"minimums": 35}):
        huge, modest = (
            solve_market(np.where(signs, signs * bonus, values), 40, solver=name, **terms)
            for bonus, name in ((size, solver), (100, "flow"))
        )
        for part in (signs, values * (signs == 0)):
            assert part[huge.allocation].sum() == part[modest.allocation].sum()


def test_a_huge_bonus_on_every_pair_changes_nothing(solver):
    values = np.random.default_rng(0).integers(8, size=(300, 20)) / 8
    assert (
        values[solve_market(values + 1e15, 10, solver=solver).allocation].sum()
        == solve_market(values + 1, 10).welfare - 200
    )


@pytest.mark.parametrize("solver", SOLVERS)
def test_infinities_and_the_ends_of_the_range(solver):
    assert solve_market([[1, -np.inf], [5, 2]], 1, fill=True, solver=solver).welfare == 3
    assert solve_market([[3, 1], [4, 1], [5, 9]], [np.inf, 1], solver=solver).welfare == 16
    assert solve_market([[3, 1], [4, -1]], np.inf, np.inf, solver=solver).welfare == 8
    result = solve_market([[1e300, 0], [0, 5e-324], [0, 1e-323]], 1, solver=solver)
    assert (result.users.tolist(), result.prices.tolist()) == ([0, 2], [0, 5e-324])
    for values, terms in (([[1e308], [1e308]], {"capacities": 2}), ([[1e308, -1e308]], {"minimums": [0, 1]})):
        with pytest.raises(InputError, match="overflow"):
            solve_market(values, **{"capacities": 1} | terms, solver=solver)


def test_a_range_that_takes_too_long_lists_is_refused(monkeypatch):
    """Every value ties with the others to rounding, so the check must list them all."""
    streamed(monkeypatch, block=2**12, spare=1)
    monkeypatch.setattr("ilap_torch.market._working_set.memory", lambda _: 10**6)
    values = np.full((200, 100), 1e30)
    values[0] = 0.5
    with pytest.raises(InputError, match=r"differ a millionfold.*-inf"):
        solve_market(values, 2)


@pytest.mark.parametrize("solver", ["flow", "scipy"])
def test_decimals_give_decimal_prices(solver):
    assert solve_market([[5.3, 5.1], [9, 1]], 1, solver=solver).prices.tolist() == [0.2, 0]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("users", "demand"), [(400, 1), (400, 2), (6000, 1)])
def test_ties_spread_over_items_and_users(solver, users, demand):
    loads = solve_market(np.ones((users, 3)), users, demand, solver=solver).allocation.sum(0)
    assert loads.min() > 0.2 * users * demand
    lucky = solve_market(np.ones((users, 3)), users // 12, demand, solver=solver).users
    assert 0.3 < (lucky < users / 2).mean() < 0.7
