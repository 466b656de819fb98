"""The samples that stand for a table, whatever the order of its rows."""

import numpy as np
import pytest

from ilap_torch.core.seeding import spread_sample
from ilap_torch.market import Market
from ilap_torch.market.estimate import Candidates


@pytest.mark.parametrize("count", [0, 1, 255, 256, 257, 1000, 10**7])
def test_a_sample_has_distinct_places_and_misses_no_long_stretch(count):
    places = spread_sample(count, 256)
    assert len(places) == min(count, 256)
    gaps = np.diff([-1, *places, count])
    assert gaps.min() > 0
    assert gaps.max() <= 2 * np.ceil(count / 256) + 1


@pytest.mark.parametrize("period", [2, 3, 4, 7])
def test_a_sample_meets_each_kind_of_row_in_a_pattern_that_repeats(period):
    kinds = spread_sample(1000 * period, 1000) % period
    assert np.bincount(kinds) / 1000 == pytest.approx(np.full(period, 1 / period), abs=0.05)


def test_the_scale_of_the_values_is_found_where_every_other_user_is_indifferent():
    rng = np.random.default_rng(0)
    values = rng.random((1010, 60))
    values[::2] = 0
    candidates = Candidates(values, Market(np.full(60, 10), np.ones(1010, int)), rng, "cpu")
    assert candidates.scale[0] == pytest.approx(1, abs=0.05)
