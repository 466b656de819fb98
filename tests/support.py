"""Small simulations and independent checks that several test modules use."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from ilap_torch.core.seeding import stream
from ilap_torch.data import Synthetic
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
    group = Group(ALGORITHMS[algorithm].build(problem, options or {}), worlds)
    group.warm_start(warm)
    return group


def play(group, rounds):
    """The metrics of the group's next rounds."""
    first = group.policy.round + 1
    return pd.DataFrame(row for number in range(first, first + rounds) for row in group.play(number).rows)


def assert_feasible(allocation, market):
    chosen = np.zeros((len(market.demands), len(market.capacities)), dtype=int)
    np.add.at(chosen, allocation, 1)
    assert chosen.max(initial=0) <= 1
    assert (chosen.sum(axis=0) <= market.capacities).all()
    assert (chosen.sum(axis=1) <= market.demands).all()
    assert market.eligible is None or not chosen[~market.eligible].any()
