import numpy as np
import pytest
import torch

from ilap_torch import InputError, Provider
from ilap_torch.market import Market
from ilap_torch.matrices import Pairs
from ilap_torch.policies import Agent, Algorithm, Belief, Cucb, Feedback, Policy, Problem, build_pricing
from ilap_torch.policies._pricing import Quote
from ilap_torch.simulation import MarketRule
from tests.support import dense, make_group, play


@pytest.mark.parametrize(("floor", "free_item"), [(0, 0), (None, -0.1 * 1.25**0.5)])
def test_the_papers_discount_by_hand(floor, free_item):
    pricing = build_pricing("paper", nu=0.1, floor=floor)
    initial = [[0.9, 0.1], [0.8, 0.2]]
    policy = Cucb(problem=Problem(2, 2, 1, pricing=pricing), gamma=1, exploration=0, initial_estimate=initial)
    policy.observe([Feedback(np.zeros(3, dtype=int), np.zeros(3, dtype=int), np.full(3, 0.9))])
    [offer], [width], _ = Agent(policy).offer([Market(np.array([1, 1]), np.array([1, 1]))])
    assert width == 1 / 4 + 1 / 1
    assert offer.prices == pytest.approx([0.6 - 0.1 * width**0.5, free_item])


@pytest.mark.parametrize(
    ("options", "changes", "discount"),
    [
        ({}, {}, 0.0326348),
        ({}, {"mean": np.array([0.9])}, 0),
        ({}, {"mean": np.array([0.5])}, 0.2),
        ({}, {"proven": True}, 0.2),
        ({}, {"mean": None, "deviation": None}, 0.2),
        ({"capped": False}, {}, 0.2),
        ({"nu": 0.15}, {}, 0.3),
    ],
)
def test_the_policys_own_discount_goes_no_further_than_rejections_call_for(options, changes, discount):
    """The normal quantile of 1% is 2.326348."""
    quote = Quote(np.array([0.5]), np.array([0.7]), np.array([0.1]), width=4, nu=0.1)._replace(**changes)
    assert build_pricing("paper", **options).discount(quote) == pytest.approx(discount, abs=1e-6)


@pytest.mark.parametrize("algorithm", ["cx_ilap", "lr_ilap", "lr_rwe", "cucb"])
def test_the_deviations_of_a_few_pairs_are_those_of_the_whole_matrix(algorithm):
    belief, keys = make_group(algorithm).policy.believe(), torch.arange(3, 600, 7)
    few = belief.deviation_at(Pairs(keys, (2, 20, 15)))
    assert few.numpy() == pytest.approx(dense(belief.deviation).flatten()[keys].numpy())


def test_a_provider_takes_off_nothing_from_sure_prices_unless_it_is_uncapped():
    def price(**options):
        provider = Provider(2, 2, "cx_ilap", item_features=np.eye(2), noise=0.05, max_reward=1, **options)
        provider.observe([0, 0, 1, 1] * 50, [0, 1, 0, 1] * 50, [0.9, 0.4, 0.8, 0.6] * 50)
        return provider.offer(1).prices[0]

    assert price() == price(pricing="equilibrium") > price(capped=False) + 0.01


def test_the_theorems_discount_is_never_capped():
    group = make_group("cx_ilap", instances=1, options={"radius": "theory", "horizon": 9})
    [offer], [width], _ = group.agent.offer([group.environments[0].market(1)])
    assert offer.prices == pytest.approx(
        (offer.equilibrium_prices - group.policy.explorer.theory.nu(9) * width**0.5).clip(0)
    )


def test_the_practical_nu():
    assert make_group("cx_ilap").policy.explorer.nu(0.04) == pytest.approx(0.6 * (3 * 0.04 / (20 * 15**2)) ** 0.25)
    assert make_group("lr_ilap").policy.explorer.nu(0.04) == pytest.approx(0.6 * (35 * 3 * 0.04 / 300**2) ** 0.25)


@pytest.mark.parametrize(("mean", "discount"), [(0.5, 0.1959964), (0.9, 0), (0.0, 0.5)])
def test_the_risk_discount_is_a_normal_quantile(mean, discount):
    quote = Quote(np.array([0.5]), np.array([mean]), np.array([0.1]), 0, 0)
    assert build_pricing("risk", risk=0.025).discount(quote) == pytest.approx(discount, abs=1e-6)


@pytest.mark.parametrize("algorithm", ["cx_bayes", "lr_bayes"])
@pytest.mark.slow
def test_risk_limits_rejections_in_a_tight_market(algorithm):
    def share_rejected(pricing):
        metrics = play(make_group(algorithm, (60, 10), 4, rule=MarketRule(capacities=2), pricing=pricing), 60)
        return metrics.rejections.sum() / metrics.offers.sum()

    assert share_rejected(build_pricing("risk", risk=0.02)) <= 0.04 < share_rejected(build_pricing("equilibrium"))


def test_risk_needs_an_uncertainty():
    class Certain(Policy):
        def believe(self):
            return Belief(self.history.means())

    policy = Algorithm(Problem(1, 1, 1, pricing=build_pricing("risk")), model=Certain())
    with pytest.raises(InputError, match="deviation"):
        Agent(policy).offer([Market(np.array([1]), np.array([1]))])
