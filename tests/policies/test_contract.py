"""What every policy must do."""

import copy

import numpy as np
import pytest
import torch

from ilap_torch import InputError
from ilap_torch.market import Market
from ilap_torch.policies import ALGORITHMS, PRICINGS, build_pricing
from ilap_torch.simulation import MarketRule
from tests.support import assert_feasible, make_group, play

pytestmark = pytest.mark.parametrize("algorithm", ALGORITHMS)


@pytest.mark.parametrize("pricing", PRICINGS)
def test_offers_are_feasible_in_any_market(algorithm, pricing):
    rng = np.random.default_rng(0)
    group = make_group(algorithm, (9, 6), warm=0, noise=None, pricing=build_pricing(pricing), dtype=torch.float32)
    for round_number in range(1, 16):
        markets = [
            Market(
                rng.integers(0, rng.choice([1, 3, 20]), 6),
                rng.integers(0, rng.choice([1, 2, 9]), 9),
                rng.random((9, 6)) < 0.6 if round_number % 2 else None,
            )
            for _ in range(2)
        ]
        offers = group.policy.offer(markets).offers
        for offer, market in zip(offers, markets, strict=True):
            assert_feasible(offer.allocation, market)
            assert ((offer.prices >= 0) & (offer.prices <= offer.equilibrium_prices)).all()
            unsold = np.bincount(offer.allocation.items, minlength=6) < market.capacities
            assert offer.equilibrium_prices[unsold] == pytest.approx(0, abs=1e-9)
        worlds = zip(group.environments, offers, strict=True)
        group.policy.observe([world.feedback(offer.allocation, round_number) for world, offer in worlds])


@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (4, 1)])
def test_the_smallest_markets(algorithm, shape):
    metrics = play(make_group(algorithm, shape, true_rank=1, noise=None, dtype=torch.float32), 30)
    assert np.isfinite(metrics.to_numpy()).all()


@pytest.mark.parametrize("warm", [0, 0.1])
def test_regret_falls(algorithm, warm, request):
    if (algorithm, warm) == ("lr_ir", 0):
        request.applymarker(pytest.mark.xfail(strict=True, reason="users look alike and crowd onto the same items"))
    regret = play(make_group(algorithm, instances=4, warm=warm), 100).groupby("round").regret.mean()
    assert regret.iloc[-20:].mean() < 0.75 * regret.iloc[:3].mean()


def test_a_seed_repeats_and_a_state_dict_holds_everything(algorithm):
    first, second, third = (make_group(algorithm, rule=MarketRule(True, 0.5)) for _ in range(3))
    assert play(first, 5).equals(play(second, 5))
    third.policy.load_state_dict(copy.deepcopy(first.policy.state_dict()))
    assert play(first, 5).equals(play(third, 5))


def test_instances_in_a_batch_do_not_mix(algorithm):
    alone, together = (make_group(algorithm, instances=count).policy.believe().mean[0] for count in (1, 3))
    assert alone.numpy() == pytest.approx(together.numpy(), abs=1e-8)


def test_uncertainty_falls_with_data(algorithm):
    little, much = (make_group(algorithm, warm=warm).policy.believe().deviation.mean() for warm in (0.1, 1))
    assert 0 < much < little


def test_unknown_and_senseless_options_are_named(algorithm):
    with pytest.raises(InputError, match="gama"):
        make_group(algorithm, options={"gama": 1})
    option = "exploration" if "bayes" in algorithm else "gamma"
    for value in (-1, float("nan"), "high", *[0] * (option == "gamma")):
        with pytest.raises(InputError, match=option):
            make_group(algorithm, options={option: value})
