"""A Gibbs sweep's operations against NumPy: compiled for float32, and as defined in torch for float64."""

import numpy as np
import pytest
import torch

from ilap_torch.learning.bayes._conditional import Conditional, conditional, entries
from ilap_torch.matrices import Factors, OnPairs, Pairs
from ilap_torch.policies.models._normals import standard_normals

pytestmark = pytest.mark.usefixtures("threads")


def market(seed, dtype):
    """Sizes that are no multiples of a vector. Some rows, and one instance, have no pairs."""
    rng = np.random.default_rng(seed)
    shape, size = (3, rng.integers(1, 150), rng.integers(1, rng.choice([4, 40]))), rng.choice([1, 2, 11, 16, 21, 35])
    mask = rng.random(shape) < rng.choice([0.05, 0.6])
    mask[1] = False

    def draw(*shape):
        return torch.tensor(rng.normal(size=shape), dtype=dtype)

    return Pairs(torch.tensor(np.flatnonzero(mask)), shape), size, draw


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("side", ["users", "items"])
def test_a_conditional_is_bayesian_linear_regression(dtype, side):
    for seed in range(16):
        pairs, size, draw = market(seed, dtype)
        weights, means, errors = OnPairs(pairs, draw(len(pairs)).abs()), draw(len(pairs)), draw(len(pairs))
        dense = [pairs.dense(each).double().numpy() for each in (weights.numbers, means, errors)]
        if side == "items":
            weights, dense = weights.mT, [each.mT for each in dense]
        (_, count, others), (w, y, e) = weights.shape, dense
        other, second, rows = draw(3, others, size) / 3, draw(3, others, size), draw(3, count, size)
        level, variances = draw(3, 1, 1), 0.2 + draw(3, 1, size).abs() / 4
        actual = conditional(weights, means, level, other, variances)
        assert (type(actual) is Conditional) == (dtype == torch.float64)

        x = np.concatenate([np.ones((3, others, 1)), other.numpy()[..., 1:]], 2)
        precision = np.einsum("bui,bir,bis->burs", w, x, x) + (np.eye(size) / variances.numpy())[:, None]
        covariance, moments = np.linalg.inv(precision), w * (y - (level + other[..., :1]).mT.numpy()) @ x
        root, upper = np.linalg.inv(np.linalg.cholesky(precision)).mT, np.triu_indices(size)
        mean, sample = actual.mean_and_sample(rows)
        for found, matrices, vectors in (
            (mean, covariance, moments),
            (sample, root, rows),
            (actual.sample(rows), root, rows),
            (actual.solve(rows), covariance, rows),
            (actual.newton_step(errors, second), covariance, e @ second.numpy()),
        ):
            np.testing.assert_allclose(found, np.einsum("burs,bus->bur", matrices, vectors), rtol=1e-3, atol=1e-3)
        np.testing.assert_allclose(actual.moments, moments, atol=1e-4)
        np.testing.assert_allclose(actual.inverse, (covariance * (2 - np.eye(size)))[..., *upper], atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_entries_are_those_of_the_product(dtype):
    for seed in range(16):
        pairs, size, draw = market(seed, dtype)
        factors, before = Factors(*(draw(3, count, 2 * size) for count in pairs.shape[1:])), draw(len(pairs))
        expected = (factors.users.numpy() @ factors.items.numpy().mT).ravel()[pairs.keys.numpy()]
        np.testing.assert_allclose(entries(pairs, factors), expected, atol=1e-4)
        np.testing.assert_allclose(
            entries(pairs, factors, before.clone(), 0.25), expected + before.numpy() / 4, atol=1e-4
        )


def test_a_long_draw_is_standard_normal_in_every_share():
    drawn = standard_normals([np.random.default_rng(seed) for seed in (0, 1)], 50_000, 4).flatten()
    shares = torch.stack([drawn[start:][:3000] for start in (0, 2**16, 2**17, 3 * 2**16, 200_000)])
    assert shares.mean(1).abs().max() < 0.06
    np.testing.assert_allclose(shares.cov(), np.eye(5), atol=0.08)
