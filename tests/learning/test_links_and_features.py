import numpy as np
import pytest
import torch
from scipy import stats
from scipy.linalg import block_diag
from scipy.optimize import minimize_scalar
from scipy.special import expit

from ilap_torch.learning import Precision
from ilap_torch.learning.bayes import DiscountedHistory, Link, Links, Log, Logit, _regression
from ilap_torch.learning.bayes._side import Side
from ilap_torch.matrices import OnPairs, Pairs
from ilap_torch.policies._feedback import Feedback, tally
from tests.support import on_pairs

# Each link, some rewards, and their log chance at a latent value, with a dispersion of 1.
CASES = [
    (Link(), [0.2, 1.4, 0.5], lambda rewards, z: stats.norm.logpdf(rewards, z)),
    (Logit(), [0, 1, 0, 0], lambda rewards, z: stats.bernoulli.logpmf(rewards, expit(z))),
    (Logit(0.2), [0.2, 0.2], lambda rewards, z: stats.bernoulli.logpmf(np.sign(rewards), expit(z))),
    (Log(), [0, 35, 2.5], lambda rewards, z: stats.expon.logpdf(rewards, scale=np.exp(z))),
    (Log(), [0, 0], lambda rewards, z: stats.expon.logpdf(rewards, scale=np.exp(z))),
]


def numbers(*values):
    return [torch.tensor([value], dtype=torch.float64) for value in values]


@pytest.mark.parametrize(("link", "rewards", "log_chance"), CASES)
@pytest.mark.parametrize("start", [-9, 0, 9])
def test_reweighting_finds_the_posterior_mode(link, rewards, log_chance, start):
    centre, variance = -0.5, 1.5
    mode = minimize_scalar(lambda z: (z - centre) ** 2 / variance / 2 - log_chance(rewards, z).sum(), (-3, 3)).x
    latent, mean, count = numbers(start, np.mean(rewards), len(rewards))
    for _ in range(200):
        working, weight = link.working(latent, mean, count)
        latent = latent.lerp((working * weight + centre / variance) / (weight + 1 / variance), 0.5)
    assert float(latent) == pytest.approx(mode, abs=1e-5)


@pytest.mark.parametrize(("link", "rewards", "log_chance"), [CASES[0], CASES[1], CASES[3]])
def test_a_rewards_weight_is_its_fisher_information(link, rewards, log_chance):
    [best] = latent = link.latent(*numbers(np.mean(rewards)))
    assert float(link.mean(latent.clone())) == pytest.approx(np.mean(rewards))
    curvature = np.diff([log_chance(rewards, float(best) + step).mean() for step in (-1e-3, 0, 1e-3)], 2) / 1e-6
    assert Links([link]).information(latent).numpy() == pytest.approx(-curvature, rel=1e-3)


@pytest.mark.parametrize(("link", "rewards", "log_chance"), CASES[:3])
def test_the_fit_of_known_values_differs_as_their_log_chances_do(link, rewards, log_chance):
    fits = [float(link.fit(*numbers(z, 0, np.mean(rewards), len(rewards), 1))) for z in (0.3, -1)]
    assert fits[0] - fits[1] == pytest.approx((log_chance(rewards, 0.3) - log_chance(rewards, -1)).sum())


@pytest.mark.parametrize(("kind", "width"), [(_regression.FeatureRegression, 3), (_regression.AlignedRegression, 2)])
def test_the_feature_regression_is_generalised_least_squares(kind, width, monkeypatch):
    """The reference writes out the covariance of all rewards, with every row integrated out."""
    monkeypatch.setattr(_regression, "_STEPS", 60)
    rng, (rows, others, rank) = np.random.default_rng(0), (9, 6, 2)
    features, partners = rng.normal(size=(rows, width)), rng.normal(size=(others, 1 + rank))
    weights = rng.integers(0, 3, (rows, others)) * 4.0
    rewards, variances = rng.normal(size=(rows, others)), np.array([0.3, 0.2, 0.05])
    regression = kind(torch.tensor(features)[None], rank)
    regression.reset(torch.tensor(variances)[None, None])
    prior = sum(regression.prior_variances()).numpy().ravel()
    centre = np.eye(width, 1 + rank, 1).ravel() * (variances[1] ** 0.5 if kind is _regression.AlignedRegression else 0)

    users, items = np.nonzero(weights)
    of_rows = np.einsum("ku,kr->kur", np.eye(rows)[users], partners[items]).reshape(len(users), -1)
    spreading, own = np.kron(features, np.eye(1 + rank)), block_diag(*[np.diag(variances)] * rows)
    design, covariance = of_rows @ spreading, of_rows @ own @ of_rows.T + np.diag(1 / weights[users, items])
    pull = np.linalg.solve(covariance + design * prior @ design.T, rewards[users, items] - design @ centre)
    coefficients = centre + prior * (design.T @ pull)

    tensors = [torch.tensor(each)[None] for each in (weights, partners, np.diag(1 / variances), weights * rewards)]
    means, _ = regression(
        Precision(on_pairs(tensors[0]), *tensors[1:3]),
        tensors[3] @ tensors[1],
        torch.tensor(variances),
        torch.zeros_like(regression.coefficients),
    )
    assert regression.coefficients.numpy().ravel() == pytest.approx(coefficients, abs=1e-8)
    assert means.numpy().ravel() == pytest.approx(spreading @ coefficients + own @ of_rows.T @ pull, abs=1e-8)
    exact = np.linalg.inv(design.T @ np.linalg.solve(covariance, design) + np.diag(1 / prior)).diagonal()
    assert regression.uncertainty.numpy().ravel() == pytest.approx(exact, rel=0.35)


def test_a_discount_changes_the_weights_and_keeps_the_history():
    history = DiscountedHistory(1, 1, 2, torch.float64)

    def add(items, rewards):
        history.add(tally([Feedback(np.zeros(len(items), dtype=int), np.array(items), np.array(rewards))], history))

    add([0, 0, 1, 1], [1.0, 3, 0, 4])
    history.discount(torch.tensor([0]), 0.5)
    add([0, 1], [8.0, 5])
    # The first pair has 1 and 3 at a quarter each, and 8 in full.
    expected = [[1.5, 3], [6, 3], [25 / 4 + 9 / 4 + 4, 9 + 1 + 4], [0, 1]]
    assert torch.stack(history.weighted(Links([Link()]))[:4]).numpy() == pytest.approx(np.array(expected))
    assert (history.pair_counts.tolist(), history.pair_sums.tolist()) == ([3, 3], [12, 9])


def test_overrelaxed_draws_keep_the_posterior_and_lean_against_each_other():
    """Each of many rows has a prior of N(0, 1) on its bias and one reward of 1 with precision 3: N(3/4, 1/4)."""
    rows, generator = 20_000, torch.Generator().manual_seed(0)
    side, pairs = Side(1, rows, 1, torch.float32, None), Pairs(torch.arange(rows), (1, rows, 1))
    weights, draws = OnPairs(pairs, torch.full((rows,), 3.0)), []
    for overrelaxation in (0, 0.8, 0.8, 0.8):
        normals = torch.randn(1, rows, 2, generator=generator)
        side(weights, torch.ones(rows), torch.zeros(1, 1, 1), torch.zeros(1, 1, 2), normals, overrelaxation)
        draws.append(side.draw[0, :, 0].numpy())
    assert (draws[-1].mean(), draws[-1].var()) == pytest.approx((0.75, 0.25), abs=0.01)
    assert np.corrcoef(draws[-2:])[0, 1] == pytest.approx(-0.8, abs=0.01)
