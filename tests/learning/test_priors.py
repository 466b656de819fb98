"""The learnt prior, and the pairs' own bounds under it, against dense arithmetic and against planted truths."""

import numpy as np
import pytest
import torch

from ilap_torch.learning.ilap import _bounds, pair_bounds
from ilap_torch.policies import ALGORITHMS, Feedback, LrIlap, LrRwe, Problem
from tests.support import dense, make_group, play


def planted(deviations, level=0.5, noise=0.1, shape=(400, 200), policy=LrRwe, **options):
    """A policy that has seen a third of a matrix with a level and some directions of taste, and that matrix."""
    rng = np.random.default_rng(0)
    tastes, traits = (rng.normal(size=(count, len(deviations))) for count in shape)
    truth = level + tastes * deviations @ traits.T
    users, items = np.nonzero(rng.random(shape) < 1 / 3)
    learner = policy(problem=Problem(*shape, 4, noise, dtype=torch.float64), **options)
    learner.observe([Feedback(users, items, truth[users, items] + noise * rng.normal(size=len(users)))])
    return learner, truth


def error(learner, truth):
    return np.sqrt(np.mean((dense(learner.believe().mean)[0].numpy() - truth) ** 2))


@pytest.mark.parametrize("level", [0.5, 0.02, 0, -0.3])
def test_the_estimate_is_near_the_limit_that_the_noise_sets(level):
    """With p numbers to learn from n rewards, least squares are off by the noise times the root of p / n."""
    learner, truth = planted([0.1, 0.1, 0.1], level)
    assert error(learner, truth) < 1.15 * 0.1 * np.sqrt(4 * 600 / (400 * 200 / 3))


def test_the_prior_follows_the_spread_of_tastes():
    def product_variance(deviations):
        learner, _ = planted(deviations)
        for _ in range(30):
            learner.believe()
        users, items = learner.model.prior.users, learner.model.prior.items
        return ((users.spread + users.doubt) * (items.spread + items.doubt)).sum().item()

    assert product_variance([0.2, 0.1, 0.1]) == pytest.approx(0.06, rel=0.25)
    assert product_variance([0.05]) == pytest.approx(0.0025, rel=0.4)


def test_a_dimension_that_was_idle_comes_back():
    learner, truth = planted([0.0])
    for _ in range(100):
        learner.believe()
        learner.model.end_round()
    rng = np.random.default_rng(1)
    change = 0.2 * np.outer(rng.normal(size=400), rng.normal(size=200))
    users, items = np.indices(truth.shape).reshape(2, -1)
    learner.observe([Feedback(users, items, (truth + change).ravel())])
    # A third of the pairs also have a reward from before the change, so the rewards show three quarters of it.
    assert error(learner, truth + 0.75 * change) < 0.03


def test_ilap_and_its_baselines_share_one_estimate():
    options = {"sweeps": 2}
    estimates = [
        dense(make_group(name, options=options).policy.believe().mean) for name in ("lr_ilap", "lr_rwe", "lr_ir")
    ]
    assert estimates[0].equal(estimates[1]) and estimates[0].equal(estimates[2])


@pytest.mark.parametrize("options", [{"gamma": 0.1}, {"ridge": 1}, {"initial_estimate": 0.5}, {"bounded": True}])
@pytest.mark.parametrize("algorithm", ["lr_ilap", "lr_rwe", "lr_ir"])
def test_any_setting_of_the_papers_prior_selects_it(algorithm, options):
    problem = Problem(3, 2, 1)
    assert ALGORITHMS[algorithm](problem=problem).model.weights_and_targets()[0].everywhere is None
    assert ALGORITHMS[algorithm](problem=problem, **options).model.weights_and_targets()[0].everywhere > 0


def test_theory_is_the_paper_to_the_letter():
    policy = LrIlap(problem=Problem(3, 2, 1, noise=0.1), radius="theory", horizon=9)
    fit = policy.believe().fit
    assert (fit.weights.everywhere.item(), fit.penalty().item(), policy.explorer.usual_start()) == (1, 0, "ones")


def test_the_pairs_bounds_by_dense_arithmetic():
    group = make_group("lr_ilap", (9, 7), 1, warm=0.4)
    play(group, 6)
    policy = group.policy
    fit, counts = policy.believe().fit, policy.history.counts[0].numpy()

    def leverages(block, counts):
        partners = block.precision.partners[0].numpy()
        grams = np.einsum("ui,ir,is->urs", counts, partners, partners) + np.diag(block.penalty.weights[0, 0])
        return np.einsum("ir,urs,is->ui", partners, np.linalg.inv(grams), partners)

    leverage, residual = leverages(fit.users, counts) + leverages(fit.items, counts.T).T, 0.25
    kept = 1 / (1 + counts * residual)
    mean = kept * dense(fit.factors.batch())[0].numpy() + (1 - kept) * policy.history.means()[0].numpy()
    variance = kept**2 * leverage + kept * residual
    expected = mean + _bounds._BONUS * 0.5 * 0.2 * min(leverage.mean() + residual, 1) * variance

    one = torch.ones(1, 1, 1, dtype=torch.float64)
    doubt = 0.04 * (residual / _bounds._RESIDUAL) ** 2 * one
    bounds = pair_bounds(fit, policy.history.pair_means(), doubt, 0.04 * one, 0.5 * one)
    assert dense(bounds)[0].numpy() == pytest.approx(expected)
