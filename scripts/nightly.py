"""A restaurant's tables, offered night after night. The diners and their tastes are invented."""

import tempfile
from pathlib import Path

import numpy as np

from ilap_torch import Provider, solve_market

rng = np.random.default_rng(0)
tables = ["window", "terrace", "booth", "bar", "kitchen", "garden"]
diners = [f"diner-{number:02}" for number in range(40)]
# The truth, in stars. The provider never sees it.
liking = np.clip(3 + 0.7 * rng.normal(size=(40, 2)) @ rng.normal(size=(2, 6)), 1, 5)

with tempfile.TemporaryDirectory() as folder:
    state = Path(folder, "restaurant.ilap")
    Provider(diners[:30], tables, algorithm="bayes", max_reward=5).save(state)

    served = possible = 0.0
    for night in range(1, 61):
        provider = Provider.load(state)
        if night == 21:
            provider.add_users(diners[30:])
        seats = rng.integers(1, 4, len(tables))
        coming = rng.random(len(provider.users)) < 0.5
        offer = provider.offer(capacities=seats, demands=coming)

        true_stars = liking[list(map(diners.index, offer.users)), list(map(tables.index, offer.items))]
        provider.observe(offer.users, offer.items, true_stars + rng.normal(0, 0.5, len(true_stars)))
        provider.save(state)

        served += true_stars.sum()
        possible += solve_market(liking[: len(coming)], seats, coming).welfare
        if night % 10 == 0:
            print(f"nights {night - 9} to {night}: {served / possible:.0%} of the best possible welfare")
            served = possible = 0.0

diner, table = offer.users[0], offer.items[0]
[stars], [doubt] = provider.predict(diner, table)
print(f"{diner} got {table} at {offer.prices[tables.index(table)]:.2f}, expected {stars:.1f} +- {doubt:.1f} stars")
