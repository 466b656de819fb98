import numpy as np
import pytest

from ilap_torch.market import Allocation, Market, Metrics, PricedAllocation, as_matrix
from ilap_torch.simulation import Environment, MarketRule

VALUES = np.array([[0.9, 0.2, 0.5], [0.6, 0.3, 0.1]])


def test_a_round_by_hand():
    # The optimum is 0.9 + 0.3. The offer gives 0.2 and 0.6, and user 0 finds item 1 too dear.
    market = Market(np.array([1, 1, 0]), np.array([1, 1]))
    offer = PricedAllocation(
        Allocation(np.array([0, 1]), np.array([1, 0])), np.array([0.4, 0.25, 1]), np.array([0.5, 0.35, 1])
    )
    score = Environment(VALUES, MarketRule(), 0).score(market, offer)
    expected = {
        "optimal_welfare": 1.2,
        "welfare": 0.8,
        "regret": 0.4,
        "regret_with_rejections": 0.6,
        "instability": (0.4 + 0.15) + (0.1 - 0.1),
        "instability_with_rejections": (0.5 - 0) + (0.2 - 0.2),
        "rejections": 1,
    }
    assert {name: score[name] for name in expected} == pytest.approx(expected)


def test_instability_counts_each_users_demand_and_only_eligible_items():
    nothing, free = Allocation(np.zeros(0, dtype=int), np.zeros(0, dtype=int)), np.zeros(3)
    capacities = np.ones(3, dtype=int)
    for market, best in (
        (Market(capacities, np.array([2, 0])), 1.4),
        (Market(capacities, np.array([2, 9]), VALUES < 0.9), 1.7),
    ):
        assert Metrics(as_matrix(VALUES), market, nothing).instabilities(free, free) == pytest.approx((best, best))
