"""`solve_market` from cold on the kinds of market that organisers have, beside its peers. Each gets one thread."""

from collections.abc import Callable
from functools import partial
from time import process_time

import numpy as np
import torch
from scipy.sparse import csr_array
from threadpoolctl import threadpool_limits

from benchmarks.harness import Bench
from benchmarks.peers import PEERS, Solve
from ilap_torch import solve_market
from ilap_torch.core.seeding import stream
from ilap_torch.market import Market, Positions, build_market

Case = tuple[np.ndarray | csr_array, Market]
# A solver is timed so many times, or until it has taken so many seconds.
_RUNS = 15
_SECONDS = 3


def _market(users: int, items: int, seats: int, demand: int, **terms) -> Market:
    return build_market(Positions("user", range(users)), Positions("item", range(items)), seats, demand, **terms)


def _listed(rng: np.random.Generator, items: int, worth: np.ndarray, seats: int, demand: int = 1, **terms) -> Case:
    """Each user lists as many items as `worth` has columns. An item's popularity falls with its number."""
    users, length = worth.shape
    popularity = np.arange(1, items + 1) ** -0.6
    chosen = [rng.choice(items, length, replace=False, p=popularity / popularity.sum()) for _ in range(users)]
    values = csr_array((worth.ravel().astype(float), np.ravel(chosen), length * np.arange(users + 1)), (users, items))
    values.sort_indices()
    return values, _market(users, items, seats, demand, **terms)


def ranked(rng: np.random.Generator, users: int, items: int, length: int, seats: int, **terms) -> Case:
    return _listed(rng, items, np.tile(np.arange(length, 0, -1) / length, (users, 1)), seats, **terms)


def _full(values: np.ndarray, seats: int) -> Case:
    return values, _market(*values.shape, seats, 1)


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


def _timed(solve: Solve) -> tuple[float, float]:
    """Return the welfare, and the median processor seconds after a first run."""
    welfare = solve()
    seconds: list[float] = []
    while len(seconds) < _RUNS and sum(seconds) < _SECONDS:
        started = process_time()
        solve()
        seconds.append(process_time() - started)
    return welfare, float(np.median(seconds))


def _ours(values: np.ndarray | csr_array, market: Market) -> float:
    return solve_market(values, market.capacities, market.demands, minimums=market.minimums, fill=market.fill).welfare


def _against_the_quickest(name: str, values: np.ndarray | csr_array, market: Market) -> float:
    """Print every solver's time, and return ours over the quickest peer's."""
    welfare, ours = _timed(partial(_ours, values, market))
    times = {}
    for peer, prepare in PEERS.items():
        if solve := prepare(values, market):
            theirs, times[peer] = _timed(solve)
            if abs(theirs - welfare) > 1e-6 * welfare:
                raise RuntimeError(f"{name}: {peer} finds {theirs} and we find {welfare}.")
    figures = "; ".join(f"{each} {1000 * seconds:,.1f} ms" for each, seconds in ({"ours": ours} | times).items())
    print("{}, {:,} x {:,}: {}".format(name, *values.shape, figures), flush=True)
    return ours / min(times.values())


def against_peers(bench: Bench) -> None:
    ratios = []
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    with threadpool_limits(1):
        for name, make in KINDS.items():
            ratios.append(_against_the_quickest(name, *make(stream(0, 0, name))))
            bench.record(f"{name}: our time against the quickest peer's", ratios[-1], at_most=1)
    torch.set_num_threads(threads)
    bench.record("geometric mean of our time against the quickest peer's", np.exp(np.log(ratios).mean()), at_most=0.35)
