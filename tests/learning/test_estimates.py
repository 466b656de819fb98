import numpy as np
import pytest
import torch

from ilap_torch.learning.ilap import (
    Gradient,
    Penalty,
    Preconditioned,
    UnitBall,
    UnitEntries,
    fit_both,
    fit_users,
    raise_both,
    raise_users,
)
from ilap_torch.market import solve_market
from ilap_torch.matrices import Factors, OnPairs, Pairs
from ilap_torch.policies import Cucb, CxRwe, Feedback, Problem
from tests.support import dense, make_group


def observed(policy, *rows):
    users, items, rewards = zip(*rows, strict=True)
    policy.observe([Feedback(np.array(users), np.array(items), np.array(rewards))])
    return policy


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_history_by_hand(dtype):
    policy = observed(Cucb(problem=Problem(2, 2, 1, dtype=dtype)), (0, 1, 1.0), (0, 1, 3.0), (1, 0, 0.0))
    history = observed(policy, (0, 1, 5.0), (1, 1, 2.0)).history
    assert history.counts.tolist() == [[[0, 3], [1, 1]]]
    assert history.means().tolist() == [[[0, 3], [0, 2]]]
    assert history.scatter.item() == pytest.approx(8)
    assert history.mean_reward().item() == pytest.approx((11 + 0.5) / (5 + 1))


def test_a_history_is_the_tally_of_all_rewards_however_they_come():
    rng = np.random.default_rng(0)
    policy, counts, sums, squares = (
        Cucb(problem=Problem(7, 5, 1, instances=range(3), dtype=torch.float64)),
        *np.zeros((3, 3, 7, 5)),
    )
    for _ in range(12):
        batch = [
            Feedback(rng.integers(7, size=k), rng.integers(5, size=k), rng.random(k)) for k in rng.integers(6, size=3)
        ]
        policy.observe(batch)
        for instance, (users, items, rewards) in enumerate(batch):
            for table, numbers in ((counts, 1), (sums, rewards), (squares, rewards**2)):
                np.add.at(table[instance], (users, items), numbers)
    history = policy.history
    assert history.keys.tolist() == np.flatnonzero(counts).tolist()
    assert (history.counts.numpy(), history.sums.numpy()) == (pytest.approx(counts), pytest.approx(sums))
    assert history.scatter.numpy() == pytest.approx((squares - sums**2 / counts.clip(1)).sum((1, 2)))


@pytest.mark.parametrize("repeats", [1, 3])
def test_noise_is_estimated_with_and_without_repeats(repeats):
    rng = np.random.default_rng(0)
    users, items = np.divmod(np.repeat(rng.choice(6000, 3000, replace=False), repeats), 60)
    rewards = rng.random(100)[users] / 2 + rng.random(60)[items] / 2 + 0.1 * rng.normal(size=len(users))
    policy = Cucb(problem=Problem(100, 60, 1))
    policy.observe([Feedback(users, items, rewards)])
    assert policy.model.noise_variance().sqrt().item() == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize("options", [{}, {"optimizer": "gradient"}])
def test_contextual_estimate_is_the_papers_least_squares(options):
    rng = np.random.default_rng(0)
    features, initial = rng.normal(size=(5, 2)), rng.random((1, 5))
    rows = [(0, 1, 0.7), (0, 1, 0.1), (0, 4, 0.5)]
    problem = Problem(1, 5, 2, features=features[None], dtype=torch.float64)
    policy = observed(CxRwe(problem=problem, gamma=0.25, initial_estimate=initial, **options), *rows)
    design, response = np.vstack([features[[1, 1, 4]], 0.5 * features]), [0.7, 0.1, 0.5, *(0.5 * initial[0])]
    assert dense(policy.believe().mean)[0, 0].numpy() == pytest.approx(features @ np.linalg.lstsq(design, response)[0])


@pytest.mark.parametrize("optimizer", [Preconditioned(), Gradient(100)])
@pytest.mark.parametrize("ridge", [0, 0.5])
def test_low_rank_estimate_with_equal_weights_is_a_shrunk_svd(optimizer, ridge):
    rng = np.random.default_rng(0)
    left, right = np.linalg.qr(rng.normal(size=(8, 4)))[0], np.linalg.qr(rng.normal(size=(6, 4)))[0]
    targets = torch.tensor(left * [5, 3, 1, 0.5] @ right.T)[None]
    start = Factors(torch.zeros(1, 8, 2).double(), torch.tensor(rng.normal(size=(1, 6, 2))))
    weights = OnPairs(Pairs(torch.arange(48), (1, 8, 6)), torch.ones(48).double())
    fit = fit_both(weights, targets, start, optimizer, [Penalty.ridge(ridge, start.items)] * 2, 60)
    assert dense(fit.factors.batch())[0].numpy() == pytest.approx(
        left * [5 - ridge, 3 - ridge, 0, 0] @ right.T, abs=1e-5
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("contextual", [True, False])
@pytest.mark.parametrize("kind", ["preconditioned", "gradient", "bounded"])
def test_alternation_stays_in_the_set_and_never_falls(seed, contextual, kind):
    policy = make_group("cx_rwe", (12, 9), 1, seed=seed, warm=0.5).policy
    weights, targets = policy.model.weights_and_targets()
    bounded = UnitBall() if contextual else UnitEntries(30)
    optimizer = {"preconditioned": Preconditioned(), "gradient": Gradient(200), "bounded": bounded}[kind]
    start = Factors(policy.model.user_factors, torch.tensor(policy.problem.features))
    radius = torch.full((1, 1, 1), 0.1 if contextual else 2.0, dtype=torch.float64)
    if contextual:
        fit, improve = fit_users(weights, targets, start, optimizer), raise_users
    else:
        fit, improve = (
            fit_both(weights, targets, start, optimizer, [Penalty.ridge(0.1, start.items)] * 2, 5),
            raise_both,
        )

    weights = weights.to_dense()
    factors, allocation, objective = fit.factors, torch.ones_like(weights), []
    for _ in range(6):
        before = (allocation * dense(factors.batch())).sum()
        factors = improve(fit, factors, allocation, radius, optimizer)
        matrix = dense(factors.batch())
        assert (allocation * matrix).sum() >= before - 1e-7
        used = (weights * (matrix - dense(fit.factors.batch())) ** 2).sum(2)
        assert (used.max() if contextual else used.sum()) <= radius.item() * (1 + 1e-6)
        if kind == "bounded":
            assert (factors.users.norm(dim=2) if contextual else matrix.abs()).max() <= 1 + 1e-6
        allocation = torch.zeros_like(weights)
        allocation[0][solve_market(matrix[0], 2, 2).allocation] = 1
        objective.append((allocation * matrix).sum().item())
    assert np.diff(objective).min() > -1e-7
    assert objective[-1] > objective[0] + 0.1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("optimizer", [Preconditioned(), Gradient(1), Gradient(6)])
def test_under_a_learnt_prior_the_update_fills_the_set_and_never_falls(seed, optimizer):
    policy = make_group("lr_ilap", (12, 9), 1, seed=seed, warm=0.3).policy
    fit, counts = policy.believe().fit, policy.history.counts
    factors, rng = fit.factors, np.random.default_rng(seed)
    for _ in range(4):
        allocation = torch.tensor(1.0 * (rng.random(counts.shape) < 0.2))
        before = dense(factors.batch())
        factors = raise_both(fit, factors, allocation, torch.full((1, 1, 1), 0.5).double(), optimizer)
        matrix = dense(factors.batch())
        assert (allocation * (matrix - before)).sum() > 0
        used = (counts * (matrix - dense(fit.factors.batch())) ** 2).sum()
        for block, rows, fitted in zip((fit.users, fit.items), factors, fit.factors, strict=True):
            used += (block.penalty.weights * (rows - fitted) ** 2).sum()
        assert used.item() == pytest.approx(0.5)
