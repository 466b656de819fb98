"""Our solver beside its peers, on the matrices that a run hands it. Every solver gets one thread."""

from collections import defaultdict
from functools import partial
from time import perf_counter
from typing import Any
from unittest import mock

import numpy as np
import torch
from scipy.optimize import linprog
from scipy.sparse import eye, kron, vstack
from threadpoolctl import threadpool_limits

from benchmarks.harness import Bench
from benchmarks.peers import PEERS
from ilap_torch.core.seeding import stream
from ilap_torch.data import Dataset, Matrix, Synthetic
from ilap_torch.market import Cleared, Market, clear
from ilap_torch.matrices import Dense, LazyMatrix
from ilap_torch.policies import CxIlap, Problem
from ilap_torch.simulation import Environment, Group, MarketRule


def dense(values: np.ndarray, market: Market) -> float:
    """The unit of the speed table: the whole LP, by HiGHS without presolve."""
    users, items = values.shape
    sums = vstack([kron(eye(users), np.ones((1, items))), kron(np.ones((1, users)), eye(items))], format="csr")
    limits = np.concatenate([market.demands, market.capacities])
    return -linprog(-values.ravel(), sums, limits, bounds=(0, 1), method="highs", options={"presolve": False}).fun


def dense_seconds(means: np.ndarray) -> float:
    market, times = Environment(means, MarketRule(), 0).market(0), []
    for _ in range(3):
        started = perf_counter()
        dense(means, market)
        times.append(perf_counter() - started)
    return float(np.median(times))


def race(dataset: Dataset, rounds: int, every: int, with_dense: bool) -> float:
    """Time all solvers on every so many LPs of a cx_ilap run; return the quickest peer's time over ours."""
    truth = dataset.truth(20, stream(0, 0, "truth"))
    policy = CxIlap(problem=Problem(*dataset.shape, 20, 0.2, truth.features[None]))
    group, times = Group(policy, [Environment(truth.means, MarketRule(), 0.2)]), defaultdict(list)

    def timed(matrix: LazyMatrix, market: Market, *options: Any) -> Cleared:
        scores = Dense(matrix.dense())
        started = perf_counter()
        cleared = clear(scores, market, *options)
        if policy.model.round % every == 0:
            times["ours, with prices"].append(perf_counter() - started)
            values = scores.values.numpy()
            ours = values[cleared.allocation].sum(dtype=np.float64)
            sampled = with_dense and policy.model.round % (rounds // 2) == 0
            solvers = {name: peer(values, market) for name, peer in PEERS.items()}
            if sampled:
                solvers["linprog"] = partial(dense, values, market)
            for name, solve in solvers.items():
                assert solve is not None
                started = perf_counter()
                theirs = solve()
                times[name].append(perf_counter() - started)
                if abs(theirs - ours) > 1e-6 * ours:
                    raise RuntimeError(f"In round {policy.model.round + 1}, {name} finds {theirs} and we find {ours}.")
        return cleared

    group.warm_start(0.06)
    torch.set_num_threads(1)
    with threadpool_limits(1), mock.patch("ilap_torch.market._rounds.clear", timed):
        for round_number in range(1, rounds + 1):
            group.play(round_number)
    means = {name: float(np.mean(each)) for name, each in times.items()}
    print("{} x {}:".format(*dataset.shape), "; ".join(f"{name} {1000 * each:.1f} ms" for name, each in means.items()))
    return min(means[name] for name in PEERS) / means["ours, with prices"]


def against_peers(bench: Bench) -> None:
    bench.record(
        "5,000 x 500: our solver's speed against the quickest peer", race(Synthetic(5000, 500, 20), 100, 10, False), 1
    )
    bench.record(
        "movielens: our solver's speed against the quickest peer", race(Matrix(str(bench.movielens())), 400, 8, True), 2
    )
