"""`solve_market` from cold on the kinds of market that organisers have, beside OR-Tools and POT. One thread each."""

from collections.abc import Callable
from time import process_time

import numpy as np
import torch
from scipy.sparse import csr_array
from threadpoolctl import threadpool_limits

from benchmarks.harness import Bench
from benchmarks.solvers import or_tools, pot
from ilap_torch import solve_market
from ilap_torch.core.seeding import stream
from ilap_torch.market import Market

Case = tuple[np.ndarray | csr_array, Market]
_RUNS, _SECONDS = 7, 3


def _listed(rng: np.random.Generator, items: int, worth: np.ndarray, seats: int, demand: int = 1, **terms) -> Case:
    """Each user lists as many items as `worth` has columns. An item's popularity falls with its number."""
    users, length = worth.shape
    popularity = np.arange(1, items + 1) ** -0.6
    chosen = [rng.choice(items, length, replace=False, p=popularity / popularity.sum()) for _ in range(users)]
    values = csr_array((worth.ravel().astype(float), np.ravel(chosen), length * np.arange(users + 1)), (users, items))
    values.sort_indices()
    return values, Market.checked(users, items, seats, demand, None, **terms)


def ranked(rng: np.random.Generator, users: int, items: int, length: int, seats: int, **terms) -> Case:
    return _listed(rng, items, np.tile(np.arange(length, 0, -1) / length, (users, 1)), seats, **terms)


def _full(values: np.ndarray, seats: int) -> Case:
    return values, Market.checked(*values.shape, seats, 1, None)


KINDS: dict[str, Callable[[np.random.Generator], Case]] = {
    "five ranked choices": lambda rng: ranked(rng, 800, 40, 5, 21),
    "ten ranked choices": lambda rng: ranked(rng, 60_000, 600, 10, 105),
    "the same, filled": lambda rng: ranked(rng, 60_000, 600, 10, 105, fill=True),
    "points from 1 to 100, demand 3": lambda rng: _listed(rng, 800, rng.integers(1, 101, (15_000, 12)), 50, 3),
    "yes or maybe, demand 4": lambda rng: _listed(rng, 3000, rng.integers(1, 3, (2500, 50)), 3, 4),
    "the same, with minimums": lambda rng: _listed(rng, 3000, rng.integers(1, 3, (2500, 50)), 4, 4, minimums=2),
    "availability": lambda rng: _listed(rng, 400, np.ones((24_000, 8)), 60),
    "listed real numbers": lambda rng: _listed(rng, 500, rng.random((20_000, 12)), 38),
    "stars": lambda rng: _full(rng.binomial(4, rng.uniform(0.2, 0.8, 250), (8000, 250)) + 1.0, 30),
    "thirty kinds of user": lambda rng: _full(rng.random((30, 400))[rng.integers(30, size=8000)], 18),
    "rank one": lambda rng: _full(np.outer(rng.uniform(1, 9, 3500), rng.uniform(1, 9, 250)), 13),
    "rank one, small": lambda rng: _full(np.outer(rng.uniform(1, 9, 1000), rng.uniform(1, 9, 300)), 3),
    "rank ten": lambda rng: _full(rng.random((8000, 10)) @ rng.random((10, 400)), 18),
    "rank ten, tiny": lambda rng: _full(rng.random((300, 10)) @ rng.random((10, 40)), 7),
}


def _timed(solve: Callable[..., float], *case: object) -> tuple[float, float]:
    """The welfare, and the median processor seconds after a first run."""
    welfare, seconds = solve(*case), []
    while len(seconds) < _RUNS and sum(seconds) < _SECONDS:
        started = process_time()
        solve(*case)
        seconds.append(process_time() - started)
    return welfare, float(np.median(seconds))


def _ours(values: np.ndarray | csr_array, market: Market) -> float:
    return solve_market(values, market.capacities, market.demands, minimums=market.minimums, fill=market.fill).welfare


def against_peers(bench: Bench) -> None:
    ratios, threads = [], torch.get_num_threads()
    torch.set_num_threads(1)
    with threadpool_limits(1):
        for name, make in KINDS.items():
            values, market = make(stream(0, 0, name))
            # POT takes a full table, in which a user may be given an item twice.
            solvers = {"ours": _ours, "OR-Tools": or_tools} | ({"POT": pot} if isinstance(values, np.ndarray) else {})
            results = {each: _timed(solve, values, market) for each, solve in solvers.items()}
            if np.ptp([welfare for welfare, _ in results.values()]) > 1e-6 * results["ours"][0]:
                raise RuntimeError(f"{name}: the optima differ: {results}")
            times = "; ".join(f"{each} {1000 * seconds:,.1f} ms" for each, (_, seconds) in results.items())
            print("{}, {:,} x {:,}: {}".format(name, *values.shape, times), flush=True)
            ratios.append(results["ours"][1] / results["OR-Tools"][1])
            bench.record(f"{name}: our time against OR-Tools", ratios[-1], at_most=1)
    torch.set_num_threads(threads)
    bench.record("geometric mean of our time against OR-Tools", np.exp(np.log(ratios).mean()), at_most=0.3)
