"""Deferred acceptance against brute force."""

from itertools import combinations, product

import numpy as np
import pytest
from scipy.sparse import csr_array

from ilap_torch.market import stable_matching


def drawn(seed):
    """Return the two sides' ranks, with 0 for a pair that is not accepted, and the capacities, demands and periods."""
    random = np.random.default_rng(seed)
    users, items = (4, 3) if seed % 2 else (3, 4)
    is_accepted = random.random((users, items)) < 0.9
    wishes = (random.random((users, items)).argsort(1) + 1) * is_accepted
    # Items that prefer those who like them least give markets with several stable matchings.
    priorities = (random.random((users, items)) - wishes * (seed % 3 > 0)).argsort(0).argsort(0) + 1
    capacities = random.choice([0, 1, 2], items, p=[0.1, 0.6, 0.3])
    demands = random.choice([0, 1, 2], users, p=[0.1, 0.6, 0.3])
    periods = random.integers(0, 2, items) if seed % 4 == 0 else np.arange(items)
    return wishes, priorities, capacities, demands, periods


def choice(user, items, wishes, demands, periods):
    """Return what the user would keep of these items."""
    kept = []
    for item in sorted(items, key=lambda item: wishes[user, item]):
        if len(kept) < demands[user] and periods[item] not in periods[kept]:
            kept.append(item)
    return set(kept)


def is_stable(pairs, wishes, priorities, capacities, demands, periods):
    own = [{item for each, item in pairs if each == user} for user in range(len(demands))]
    holders = [[user for user, each in pairs if each == item] for item in range(len(capacities))]
    if any(len(held) > most for held, most in zip(holders, capacities, strict=True)):
        return False
    if any(choice(user, items, wishes, demands, periods) != items for user, items in enumerate(own)):
        return False
    for user, item in set(zip(*np.nonzero(wishes), strict=True)) - pairs:
        has_room = len(holders[item]) < capacities[item]
        is_welcome = has_room or any(priorities[user, item] < priorities[other, item] for other in holders[item])
        if is_welcome and item in choice(user, own[user] | {item}, wishes, demands, periods):
            return False
    return True


def test_no_pair_blocks_and_no_stable_matching_is_better_for_any_user():
    several = 0
    for seed in range(60):
        wishes, priorities, capacities, demands, periods = market = drawn(seed)
        found = stable_matching(csr_array(wishes), priorities[wishes > 0], capacities, demands, periods)
        pairs = set(zip(*found, strict=True))
        accepted = list(zip(*np.nonzero(wishes), strict=True))
        sizes = range(min(capacities.sum(), demands.sum()) + 1)
        matchings = [set(each) for size in sizes for each in combinations(accepted, size)]
        stable = [each for each in matchings if is_stable(each, *market)]
        assert pairs in stable
        several += len(stable) > 1
        for other, user in product(stable, range(len(demands))):
            both = {item for each, item in pairs | other if each == user}
            assert choice(user, both, wishes, demands, periods) == {item for each, item in pairs if each == user}
    assert several >= 5


@pytest.mark.parametrize("seed", range(20))
def test_items_that_rank_alike_give_serial_dictatorship(seed):
    wishes, _, capacities, demands, periods = drawn(seed)
    turns = np.random.default_rng(seed).permutation(len(demands))
    left = capacities.copy()
    expected = set()
    for user in turns.argsort():
        for item in choice(user, np.flatnonzero(wishes[user] * left), wishes, demands, periods):
            left[item] -= 1
            expected.add((user, item))
    found = stable_matching(csr_array(wishes), turns[np.nonzero(wishes)[0]], capacities, demands, periods)
    assert set(zip(*found, strict=True)) == expected
