import numpy as np
import pytest

from ilap_torch import Provider
from tests.support import dense, make_group, play


def own_model(algorithm, rng, users=150, items=60, rank=4):
    """Gaussian factors of unequal variance, biases and a small residual."""
    features = rng.normal(size=(items, rank))
    means = 0.5 + (rng.normal(size=(users, rank)) * [0.09, 0.07, 0.05, 0.03]) @ features.T
    means += 0.05 * rng.normal(size=(users, 1)) + 0.05 * rng.normal(size=items) + 0.02 * rng.normal(size=means.shape)
    provider = Provider(users, items, algorithm, rank, features, device="cpu")
    return provider, means


def predictions(provider, shape):
    return (each.reshape(shape) for each in provider.predict(*np.indices(shape).reshape(2, -1)))


@pytest.mark.parametrize("algorithm", ["cx_bayes", "lr_bayes"])
@pytest.mark.slow
def test_intervals_are_calibrated_on_the_policys_own_model(algorithm):
    covered = np.zeros((4, 2))
    for seed in range(4):
        rng = np.random.default_rng(10 + seed)
        provider, means = own_model(algorithm, rng)
        users, items = rng.integers(150, size=1500), rng.integers(60, size=1500)
        for round_number in range(41):
            provider.observe(users, items, means[users, items] + 0.2 * rng.normal(size=len(users)))
            if round_number % 40 == 0:
                mean, deviation = predictions(provider, means.shape)
                covered[seed, round_number // 40] = np.mean(np.abs(mean - means) < 1.645 * deviation)
            offer = provider.offer(3)
            users, items = offer.users, offer.items
    assert covered.mean(axis=0) == pytest.approx(0.9, abs=0.05)


@pytest.mark.parametrize("algorithm", ["cx_bayes", "lr_bayes"])
def test_a_newcomer_starts_from_what_the_others_like(algorithm):
    rng = np.random.default_rng(0)
    appeal = np.linspace(0.2, 0.8, 10)
    provider = Provider(50, 10, algorithm, 2, np.column_stack([appeal, rng.normal(size=10)]), device="cpu")
    users, items = np.indices((50, 10)).reshape(2, -1)
    provider.observe(users, items, appeal[items] + 0.1 * rng.normal(size=500))
    provider.offer(5)
    provider.add_users(["new"])
    assert provider.predict("new", range(10)).mean == pytest.approx(appeal, abs=0.06)


@pytest.mark.parametrize("algorithm", ["cx_bayes", "lr_bayes"])
def test_well_known_pairs_overrule_a_wrong_model(algorithm):
    rng = np.random.default_rng(0)
    means = rng.random((12, 10))
    users, items = np.tile(np.indices(means.shape).reshape(2, -1), 50)
    errors = []
    for residual in (True, False):
        provider = Provider(12, 10, algorithm, 1, rng.normal(size=(10, 1)), device="cpu", residual=residual)
        provider.observe(users, items, means[users, items] + 0.1 * rng.normal(size=len(users)))
        errors.append(np.abs(next(predictions(provider, means.shape)) - means).mean())
    assert errors[0] < 0.02 < 0.1 < errors[1]


def test_the_chains_average_does_not_trail_fresh_feedback():
    rng = np.random.default_rng(0)
    provider, means = own_model("lr_bayes", rng)
    users, items = rng.integers(1, 150, size=4000), rng.integers(60, size=4000)
    provider.observe(users, items, means[users, items] + 0.1 * rng.normal(size=4000))
    provider.offer(3)
    provider.observe([0] * 60, range(60), means[0] + 0.3)
    assert provider.predict(0, range(60)).mean.mean() == pytest.approx(means[0].mean() + 0.3, abs=0.05)


@pytest.mark.parametrize("algorithm", ["bayes", "cx_bayes", "lr_bayes"])
def test_uncertainty_does_not_lift_prices_past_the_top_of_the_scale(algorithm):
    """Ratings that no model explains, and crowd toward the top. Nobody would pay more than that."""
    rng = np.random.default_rng(0)
    provider = Provider(200, 20, algorithm, 2, rng.normal(size=(20, 2)), noise=0.05, device="cpu")
    users, items = np.nonzero(rng.random((200, 20)) < 0.3)
    provider.observe(users, items, rng.beta(1, 0.4, len(users)))
    assert 0.8 < provider.offer(5).equilibrium_prices.mean() < 1.08


@pytest.mark.parametrize(("bias", "taper"), [(0, 0), (0.2, 3)])
def test_the_prior_tapers_where_the_biases_stand_out(bias, taper):
    """The rule is the policy's, so it is the same whether or not a rank is given."""
    rng = np.random.default_rng(0)
    means = 0.5 + 0.1 * rng.normal(size=(80, 3)) @ rng.normal(size=(3, 40)) + bias * rng.normal(size=40)
    users, items = np.nonzero(rng.random(means.shape) < 0.6)
    rewards, offers = means[users, items] + 0.1 * rng.normal(size=len(users)), []
    for rank in ({}, {"rank": 20}):
        provider = Provider(80, 40, "bayes", device="cpu", **rank)
        provider.observe(users, items, rewards)
        offers.append(provider.offer(2).prices.tolist())
        assert provider._bandit.policy.model.chain._learnt_taper().item() == taper
    assert offers[0] == offers[1]


def test_the_bonus_ends_at_the_horizon():
    group = make_group("cx_bayes", options={"horizon": 3})
    play(group, 3)
    belief = group.policy.believe()
    assert dense(group.policy.explorer.scores(belief)).equal(dense(belief.mean))
