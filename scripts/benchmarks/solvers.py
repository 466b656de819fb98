"""Our solver beside its peers, on the matrices that a run hands it. Every solver gets one thread."""

from collections import defaultdict
from time import perf_counter
from typing import Any
from unittest import mock

import numpy as np
import torch
from ortools.graph.python.min_cost_flow import SimpleMinCostFlow
from ot import emd
from scipy.optimize import linprog
from scipy.sparse import coo_array, csr_array, eye, kron, vstack
from threadpoolctl import threadpool_limits

from benchmarks.harness import Bench
from ilap_torch.core.seeding import stream
from ilap_torch.data import Dataset, Matrix, Synthetic
from ilap_torch.market import Cleared, Market, clear
from ilap_torch.matrices import Dense, LazyMatrix
from ilap_torch.policies import CxIlap, Problem
from ilap_torch.simulation import Environment, Group, MarketRule

# OR-Tools needs whole costs.
_COST_SCALE = 1e7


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


def pot(values: np.ndarray, market: Market) -> float:
    """A spare user takes the unsold seats, and a spare item the users who get nothing."""
    costs = np.pad(-values.astype(np.float64), (0, 1))
    supply = np.append(market.demands, market.capacities.sum()).astype(float)
    demand = np.append(market.capacities, market.demands.sum()).astype(float)
    return float(-(emd(supply, demand, costs - costs.min(), numItermax=10**8) * costs).sum())


def or_tools(values: np.ndarray | csr_array, market: Market) -> float:
    """Values that are sixtieths go in as such, since its time grows with the costs' digits."""
    pairs, (users, items), flow = coo_array(values), values.shape, SimpleMinCostFlow()
    scale = 60 if np.allclose(60 * pairs.data[:1000], np.rint(60 * pairs.data[:1000]), rtol=1e-12) else _COST_SCALE
    costs, sink = np.rint(-scale * pairs.data.astype(np.float64)).astype(np.int64), users + items
    least = 0 * market.capacities if market.minimums is None else market.minimums
    arcs = flow.add_arcs_with_capacity_and_unit_cost(pairs.row, users + pairs.col, np.ones_like(costs), costs)
    # Under fill, going without costs more than any chain of moves could gain.
    penalties = np.repeat([market.fill * (items + 1) * -costs.min(), 0], [users, items])
    limits = np.append(market.demands, market.capacities - least)
    flow.add_arcs_with_capacity_and_unit_cost(np.arange(sink), np.full(sink, sink), limits, penalties)
    supplies = np.concatenate([market.demands, -least, [least.sum() - market.demands.sum()]])
    flow.set_nodes_supplies(np.arange(sink + 1), supplies)
    if flow.solve() != flow.OPTIMAL:
        raise RuntimeError("OR-Tools found no optimum.")
    return float(flow.flows(arcs) @ pairs.data.astype(np.float64))


def race(dataset: Dataset, rounds: int, every: int, with_dense: bool) -> float:
    """Time all solvers on every so many LPs of a cx_ilap run; return the faster peer's time over ours."""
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
            for name, peer in {"POT": pot, "OR-Tools": or_tools, **({"linprog": dense} if sampled else {})}.items():
                started = perf_counter()
                theirs = peer(values, market)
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
    return min(means["POT"], means["OR-Tools"]) / means["ours, with prices"]


def against_peers(bench: Bench) -> None:
    bench.record(
        "5,000 x 500: our solver's speed against the faster peer", race(Synthetic(5000, 500, 20), 100, 10, False), 1
    )
    bench.record(
        "movielens: our solver's speed against the faster peer", race(Matrix(str(bench.movielens())), 400, 8, True), 2
    )
