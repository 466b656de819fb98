"""What every policy must do."""

import copy

import numpy as np
import pytest
import torch

from ilap_torch import InputError, Provider
from ilap_torch.market import Market
from ilap_torch.policies import ALGORITHMS, PRICINGS, build_pricing
from ilap_torch.simulation import MarketRule
from ilap_torch.storage.parts import Piece
from tests.support import LargestArray, assert_feasible, dense, make_group, play, streamed

pytestmark = pytest.mark.parametrize("algorithm", ALGORITHMS)


@pytest.mark.parametrize("pricing", sorted(PRICINGS.keys() - {"revenue"}))
@pytest.mark.usefixtures("few_sweeps")
def test_offers_are_feasible_in_any_market(algorithm, pricing, monkeypatch):
    if pricing == "risk":
        streamed(monkeypatch, block=16, spare=1)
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
        offers = group.agent.offer(markets).offers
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
@pytest.mark.slow
def test_regret_falls(algorithm, warm):
    regret = play(make_group(algorithm, instances=4, warm=warm), 100).groupby("round").regret.mean()
    assert regret.iloc[-20:].mean() < 0.75 * regret.iloc[:3].mean()


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.usefixtures("few_sweeps")
@pytest.mark.slow
def test_a_seed_repeats_and_the_stored_state_holds_everything(algorithm, stream, monkeypatch):
    if stream:
        streamed(monkeypatch, block=64, spare=2)
    first, second, third = (make_group(algorithm, rule=MarketRule(dynamic=True, activity=0.5)) for _ in range(3))
    assert play(first, 5).equals(play(second, 5))
    third.agent.restore([Piece(copy.deepcopy(first.agent.stored()), 20, range(20), 0)])
    assert play(first, 5).equals(play(third, 5))


def test_instances_in_a_batch_do_not_mix(algorithm):
    alone, together = (dense(make_group(algorithm, instances=count).policy.believe().mean)[0] for count in (1, 3))
    assert alone.numpy() == pytest.approx(together.numpy(), abs=1e-8)


def test_blocks_and_single_pairs_give_the_same_belief(algorithm, monkeypatch):
    whole = make_group(algorithm, warm=0.3).policy.believe()
    streamed(monkeypatch, block=40, spare=1)
    parts, (users, items) = (
        make_group(algorithm, warm=0.3).policy.believe(),
        torch.tensor(np.indices((20, 15))).flatten(1),
    )
    for expected, actual in ((whole.mean, parts.mean), (whole.deviation, parts.deviation)):
        assert dense(actual).numpy() == pytest.approx(dense(expected).numpy(), abs=1e-7)
        assert actual[1].at(users, items).numpy() == pytest.approx(dense(expected)[1].flatten().numpy(), abs=1e-7)


@pytest.mark.parametrize("demand", [1, 2])
@pytest.mark.usefixtures("few_sweeps")
@pytest.mark.slow
def test_no_round_makes_a_users_by_items_array(algorithm, demand, monkeypatch):
    """Not even of single bytes, in torch or in NumPy. The rounds include the simulator's truth and metrics."""
    users, items = 2000, 3000
    for constant in ("_least_squares._COLD_SWEEPS", "_gibbs._COLD_SWEEPS", "_hierarchical._COLD_STEPS"):
        monkeypatch.setattr(f"ilap_torch.policies.models.{constant}", 2)
    monkeypatch.setattr("ilap_torch.matrices._matrix._CPU_BLOCK", 2**17)
    monkeypatch.setattr("ilap_torch.market._expected._LISTINGS", 10)
    rule = MarketRule(activity=0.25, demand=demand)
    with LargestArray() as largest:
        play(make_group(algorithm, (users, items), 1, rule=rule, warm=0.005, dtype=torch.float32), 2)
    assert 10**5 < largest.tensor_bytes < users * items
    assert 10**5 < largest.host_bytes < 4 * users * items


@pytest.mark.parametrize(("users", "items"), [(40, 10), (4000, 200)])
def test_scarce_seats_go_by_seeded_chance_among_like_users(algorithm, users, items):
    def winners(seed):
        provider = Provider(users, items, algorithm, 2, np.ones((items, 1)), seed=seed, device="cpu")
        return provider.offer(users // items // 4).users

    drawn = [winners(seed) for seed in range(8 if users == 40 else 2)]
    assert winners(0) == drawn[0] != drawn[1]
    assert np.concatenate(drawn).mean() / users == pytest.approx(0.5, abs=0.12)


def test_a_large_market_starts_from_no_feedback(algorithm):
    """All users are then alike, so rounding errors add up rather than cancel."""
    provider = Provider(20_000, 40, algorithm, 10, np.random.default_rng(0).normal(size=(40, 3)), device="cpu")
    assert len(provider.offer(5, np.arange(20_000) < 400).users) > 0


def test_uncertainty_falls_with_data(algorithm):
    little, much = (dense(make_group(algorithm, warm=warm).policy.believe().deviation).mean() for warm in (0.1, 1))
    assert 0 < much < little


def test_unknown_and_senseless_options_are_named(algorithm):
    with pytest.raises(InputError, match="gama"):
        make_group(algorithm, options={"gama": 1})
    option = "exploration" if "bayes" in algorithm else "gamma"
    for value in (-1, float("nan"), "high", *[0] * (option == "gamma")):
        with pytest.raises(InputError, match=option):
            make_group(algorithm, options={option: value})
