"""Small simulations and independent checks that several test modules use."""

import sys
import tracemalloc
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from ilap_torch import Provider
from ilap_torch.core.seeding import stream
from ilap_torch.data import Synthetic
from ilap_torch.market import Positions, build_market
from ilap_torch.matrices import Batch, OnPairs, Pairs
from ilap_torch.policies import ALGORITHMS, Problem
from ilap_torch.simulation import Environment, Group, MarketRule

ROOT = Path(__file__).parent.parent
ILAP = [sys.executable, "-m", "ilap_torch"]
TINY = ["dataset.users=12", "dataset.items=8", "rank=2", "instances=2", "rounds=6", "trainer.accelerator=cpu"]


def make_group(algorithm, shape=(20, 15), instances=2, true_rank=3, rule=None, warm=0.1, options=None, **problem):
    problem = {"rank": true_rank, "noise": 0.2, "seed": 0, "dtype": torch.float64} | problem
    dataset = Synthetic(*shape, true_rank)
    truths = [dataset.truth(problem["rank"], stream(problem["seed"], k, "truth")) for k in range(instances)]
    worlds = [
        Environment(truth.means, rule or MarketRule(), 0.2, seed=problem["seed"], instance=k)
        for k, truth in enumerate(truths)
    ]
    features = np.stack([truth.features for truth in truths])
    problem = Problem(*shape, features=features, instances=range(instances), **problem)
    group = Group(ALGORITHMS[algorithm](problem, **options or {}), worlds)
    group.warm_start(warm)
    return group


def play(group, rounds):
    """The metrics of the group's next rounds."""
    first = group.policy.model.round + 1
    return pd.DataFrame(row for number in range(first, first + rounds) for row in group.play(number).rows)


def dense(values):
    """A belief's mean or deviation, or a policy's scores, as a tensor."""
    return Batch.of(values).dense()


def on_pairs(weights):
    """A dense tensor [B, N, M] as numbers on all its pairs."""
    return OnPairs(Pairs(torch.arange(weights.numel(), device=weights.device), weights.shape), weights.flatten())


def masked(values, market):
    return values if market.eligible is None else np.where(market.eligible, values, -np.inf)


def built(users, items, *terms, **rules):
    """The market of so many users and items under these keywords of `solve_market`."""
    return build_market(Positions("user", range(users)), Positions("item", range(items)), *terms, **rules)


def streamed(monkeypatch, block, spare):
    """Make a small market clear as a large one does, with blocks of so many numbers and short lists."""
    for kind in ("CPU", "GPU"):
        monkeypatch.setattr(f"ilap_torch.matrices._matrix._{kind}_BLOCK", block)
    for limit in (
        "estimate._candidates._TINY",
        "estimate._candidates._SMALL",
        "estimate._search._FEW_PAIRS",
        "_rounds._LARGE",
    ):
        monkeypatch.setattr(f"ilap_torch.market.{limit}", 0)
    monkeypatch.setattr("ilap_torch.market.estimate._candidates._SPARE", spare)
    monkeypatch.setattr("ilap_torch.market.estimate._candidates._LEAST_BIDDERS", 1)
    monkeypatch.setattr("ilap_torch.market._expected._LISTINGS", 0)


class Watcher(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls):
        """Nothing here is compiled, and guarding each operation against that is slow."""
        return False


class LargestArray(Watcher):
    """The largest storage that torch makes, and the most that NumPy and Python hold at once."""

    tensor_bytes = host_bytes = 0

    def __enter__(self):
        tracemalloc.start()
        return super().__enter__()

    def __exit__(self, *details):
        self.host_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return super().__exit__(*details)

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        result = operation(*arguments, **options or {})
        for each in result if isinstance(result, tuple | list) else [result]:
            if isinstance(each, torch.Tensor) and each.layout == torch.strided:
                self.tensor_bytes = max(self.tensor_bytes, each.untyped_storage().nbytes())
        return result


def assert_feasible(allocation, market):
    chosen = np.zeros((len(market.demands), len(market.capacities)), dtype=int)
    np.add.at(chosen, allocation, 1)
    assert chosen.max(initial=0) <= 1
    assert (chosen.sum(axis=0) <= market.capacities).all()
    assert (chosen.sum(axis=1) <= market.demands).all()
    assert market.eligible is None or not chosen[~market.eligible].any()


def offers_on(device, algorithm, rounds, demand=1, **options):
    """A provider's offers in a small market. Its feedback does not depend on them, so all devices get the same."""
    rng, users, items = np.random.default_rng(0), 150, 13
    tastes, features = rng.random((users, 3)), rng.random((items, 3)) / 2
    capacities = rng.integers(1, 2 * demand * users // items - 2, items)
    with mock.patch("ilap_torch.provider._provider.resolve_device", return_value=torch.device(device)):
        provider = Provider(users, items, algorithm, 3, features if algorithm.startswith("cx") else None, **options)
    offers = []
    for count in [6 * users] + [users] * (rounds - 1):
        pairs = rng.integers(users, size=count), rng.integers(items, size=count)
        provider.observe(*pairs, (tastes @ features.T)[pairs] + 0.1 * rng.normal(size=count))
        offers.append(provider.offer(capacities, demand))
    return offers
