import itertools

import numpy as np
import pytest
import torch

from ilap_torch.learning.ilap import raise_users
from ilap_torch.market import Market, Metrics, as_matrix
from ilap_torch.policies import Agent, CxIr, Problem
from ilap_torch.simulation import MarketRule
from tests.support import dense, make_group, play


@pytest.mark.parametrize("seed", range(4))
def test_one_lp_finds_the_joint_maximum_and_prices_the_optimistic_matrix(seed):
    policy = make_group("cx_ilap", (4, 4), 1, true_rank=2, warm=0.5, seed=seed).policy
    market = Market(np.ones(4, dtype=int), np.ones(4, dtype=int))
    [offer], _, belief = Agent(policy).offer([market])

    def optimistic(items):
        allocation = torch.eye(4, dtype=torch.float64)[None, list(items)]
        radius = policy.explorer.squared_radius(belief.noise_variance)
        matrix = raise_users(belief.fit, belief.fit.factors, allocation, radius, policy.model.blocks).batch().dense()
        return (allocation * matrix).sum().item(), matrix[0].numpy()

    value, matrix = optimistic(offer.allocation.items)
    assert value == pytest.approx(max(optimistic(items)[0] for items in itertools.permutations(range(4))))
    metrics = Metrics(as_matrix(matrix), market, offer.allocation)
    assert metrics.instabilities(offer.equilibrium_prices, offer.prices)[0] < 1e-9


@pytest.mark.parametrize(
    ("algorithm", "options"), [("cx_ilap", {"search": "alternate"}), ("lr_ilap", {"search": "alternate"})]
)
def test_the_two_optimizers_make_the_same_offers(algorithm, options):
    first, second = (
        play(make_group(algorithm, warm=0.5, options={"optimizer": optimizer, "steps": 50, **options}), 5)
        for optimizer in ("preconditioned", "gradient")
    )
    assert first.to_numpy() == pytest.approx(second.to_numpy(), abs=1e-4)


@pytest.mark.parametrize("algorithm", ["cx_ilap", "lr_ilap"])
@pytest.mark.parametrize(("options", "demand"), [({"bounded": True, "steps": 20}, 1), ({}, 3)])
@pytest.mark.slow
def test_learns_when_bounded_and_with_larger_demands(algorithm, options, demand):
    group = make_group(algorithm, rule=MarketRule(demand=demand), options=options, dtype=torch.float32)
    regret = play(group, 60).groupby("round").regret.mean()
    assert regret.iloc[-10:].mean() < 0.6 * regret.iloc[:3].mean()


def test_the_low_rank_radius_is_spread_over_the_active_users_only():
    noise = torch.full((1, 1, 1), 0.04)
    assert make_group("lr_ilap", (20, 15), 1).policy.explorer.squared_radius(noise).item() == pytest.approx(
        4 * 0.04 * 35
    )
    policy = make_group("lr_ilap", (20, 15), 1, options={"gamma": 0.03}).policy
    assert policy.explorer.squared_radius(noise).item() == pytest.approx(0.04 * 35)
    assert policy.explorer.squared_radius(noise, torch.full((1, 1, 1), 5)).item() == pytest.approx(0.04 * 20)


def test_a_cold_start_in_float32_survives_its_nearly_dependent_factors():
    group = make_group(
        "lr_ilap", (350, 50), 3, 10, MarketRule(dynamic=True, activity=0.2), warm=0, seed=100, dtype=torch.float32
    )
    assert np.isfinite(play(group, 12).to_numpy()).all()


def test_ir_ignores_capacity_then_counts_the_losers_as_zeros():
    problem = Problem(5, 2, 2, noise=0.1, features=np.eye(2)[None], dtype=torch.float64)
    policy = CxIr(problem=problem, gamma=1.0, initial_estimate=np.tile([0.9, 0.6], (5, 1)))
    [offer] = Agent(policy).offer([Market(np.array([2, 5]), np.ones(5, dtype=int))]).offers
    assert (offer.allocation.items.tolist(), offer.prices.tolist()) == ([0, 0], [0, 0])
    expected = np.where(np.isin(range(5), offer.allocation.users), 0.9, 0.45)
    assert dense(policy.believe().mean)[0, :, 0].numpy() == pytest.approx(expected)
