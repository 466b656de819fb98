"""The prices that pace the items, against a dense LP and against closed forms."""

import numpy as np
import pytest
from scipy.optimize import linprog, minimize_scalar
from scipy.special import expit

from ilap_torch.service._gains import gains_of
from ilap_torch.service._rehearsal import Rehearsal


@pytest.mark.parametrize("seed", range(5))
def test_the_costs_are_the_duals_of_the_lp_with_a_period_for_each_closing(seed):
    """Any costs bound the LP's optimum from above, and only its duals meet it."""
    rng = np.random.default_rng(seed)
    worths, eligible = rng.random((30, 5)), rng.random((30, 5)) < 0.8
    buyers = np.sort(rng.choice([3000.0, 10_000, 40_000], 5))[::-1]
    left, reserves = rng.integers(500, 6000, 5).astype(float), 0.2 * rng.random(5)
    rehearsal = Rehearsal(worths[..., None], eligible, buyers, left, np.ones(5, bool), reserves, reserves, 0.002)
    costs = np.zeros(5)
    for _ in range(3):
        costs = rehearsal.costs(costs)

    ends = np.unique(buyers)
    counts = np.repeat(np.diff(ends, prepend=0) / 30, 30)
    values = np.concatenate([np.where(eligible & (buyers >= end), worths - reserves, -1) for end in ends])
    rows = np.vstack([np.kron(np.eye(len(counts)), np.ones(5)), np.kron(np.ones(len(counts)), np.eye(5))])
    optimum = -linprog(-values.ravel(), rows, np.append(counts, left)).fun
    bound = counts @ (values - costs).max(1).clip(0) + costs @ left
    assert bound == pytest.approx(optimum, rel=0.005)


@pytest.mark.parametrize("floor", [0, 70])
def test_a_pairs_gain_is_that_of_its_best_price(floor):
    def loss(price):
        return (30 - price) * expit((60 - price) / 8)

    best = minimize_scalar(loss, bounds=(floor, 200), options={"xatol": 1e-9})
    gains, seats = gains_of(np.array([[60.0, 8]]), np.array([30.0]), np.array([floor]), np.zeros(1))
    assert (gains[0], seats[0]) == pytest.approx((-best.fun, expit((60 - best.x) / 8)), rel=1e-5)


@pytest.mark.parametrize(("left", "price"), [(900, 47.4), (200, 60 + 8 * np.log(4))])
def test_a_posted_price_is_the_monopolists_or_else_clears_the_seats(left, price):
    """With seats to spare, the price is 8 (1 + W(exp(6.5))). With a fifth as many, a fifth must buy."""
    one = np.ones(1)
    scores = np.array([[[60.0, 8]]])
    rehearsal = Rehearsal(scores, one[None] > 0, 1000 * one, left * one, one > 0, 0 * one, 0 * one, 0.1)
    assert rehearsal.posted_prices(rehearsal.costs(0 * one)) == pytest.approx([price], abs=0.6)
