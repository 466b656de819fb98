from math import e, log, sqrt

import pytest
import torch

from ilap_torch.learning.ilap import ContextualTheory, LowRankTheory
from tests.support import dense, make_group, play

CONSTANTS = {"users": 4, "items": 9, "rank": 2, "noise": 0.5, "gamma": 1, "initial_error": 3, "max_active": 2}
CONSTANTS |= {"delta": 0.1, "alpha": 0.01}


def test_contextual_formulas_by_hand():
    theory = ContextualTheory(**CONSTANTS)
    rho = 4 * log(12_000) + 36 + 0.6 * (8 + sqrt(2 * log(144_000)))
    kappa = 32 * rho * log(11)
    assert theory.radius(10) == pytest.approx(rho)
    assert theory.nu(10) == pytest.approx((4 * rho / 162) ** 0.25)
    assert theory.bound(10) == pytest.approx(sqrt(kappa * 180))
    assert theory.bound(10, rejections=True) == pytest.approx(sqrt(kappa * 180) + kappa**0.25 * 180**0.75)


def test_low_rank_formulas_by_hand():
    theory = LowRankTheory(**CONSTANTS)
    beta = 2 * (28 * log(5400) + log(10, e)) + 36 + 1.2 * (8 + sqrt(2 * log(144_000)))
    assert theory.log_covering_number() == pytest.approx(28 * log(5400))
    assert theory.radius(10) == pytest.approx(beta)
    assert theory.nu(10) == pytest.approx((4 * beta / 1296) ** 0.25)
    assert theory.bound(10) == pytest.approx(sqrt(8 * beta * log(11) * 360))


def share_always_covered(algorithm, **options):
    group = make_group(algorithm, (8, 6), instances=30, true_rank=2, options={"horizon": 40, **options})
    policy, covered = group.policy, torch.ones(30, dtype=torch.bool)
    truth = torch.stack([world.truth.dense() for world in group.environments])
    for _ in range(40):
        belief = policy.believe()
        used = ((policy.history.counts + policy.model.gamma) * (truth - dense(belief.mean)) ** 2).sum(2)
        distance = used.amax(1) if policy.model.needs_features else used.sum(1)
        covered &= distance <= policy.explorer.squared_radius(belief.noise_variance).flatten()
        play(group, 1)
    return covered.float().mean()


@pytest.mark.parametrize("way", [{}, {"optimizer": "gradient", "search": "alternate"}], ids=["fast", "default"])
@pytest.mark.parametrize("algorithm", ["cx_ilap", "lr_ilap"])
@pytest.mark.slow
def test_the_set_holds_the_truth_as_often_as_the_lemma_says(algorithm, way):
    assert share_always_covered(algorithm, radius="theory", delta=0.05, **way) >= 1 - 2 * 0.05
    # The practical set makes no such promise, which also shows that this check can fail.
    assert share_always_covered(algorithm, gamma=0.1, **way) < 0.5


@pytest.mark.parametrize("algorithm", ["cx_ilap", "lr_ilap"])
def test_regret_stays_below_the_theorems_bound(algorithm):
    group = make_group(algorithm, (6, 4), true_rank=2, options={"radius": "theory", "horizon": 150})
    policy, totals = group.policy, play(group, 150).groupby("instance").sum().max()
    assert (policy.model.gamma, policy.explorer.nu(0.04)) == (1, policy.explorer.theory.nu(150))
    assert 0 < max(totals.regret, totals.instability) <= policy.explorer.theory.bound(150)
    assert max(totals.regret_with_rejections, totals.instability_with_rejections) <= policy.explorer.theory.bound(
        150, True
    )
