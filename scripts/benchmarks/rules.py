"""`solve_market` under rules, beside the same market without them."""

import tracemalloc
from time import perf_counter
from typing import Any

import numpy as np
from scipy.sparse import diags_array

from benchmarks.harness import Bench
from benchmarks.kinds import ranked
from ilap_torch import Limit, LowRank, solve_market
from ilap_torch.core.seeding import stream


def _measured(label: str, *market: Any, **rules: Any) -> tuple[float, float, float]:
    """Return the seconds of a second run, the peak megabytes of the first one's arrays, and the gap."""
    tracemalloc.start()
    solve_market(*market, **rules)
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    started = perf_counter()
    gap = solve_market(*market, **rules).gap
    seconds = perf_counter() - started
    print(f"{label:<60}{seconds:6.2f} s {megabytes:6.0f} MB   gap {gap:g}", flush=True)
    return seconds, megabytes, gap


def _couples(bench: Bench, rng: np.random.Generator) -> None:
    """Stop an integer search long before its end. Couples list the same six items, and must get the same one."""
    values = ranked(rng, 15_000, 300, 6, 0)[0][np.arange(30_000) // 2]
    most = len(solve_market(values, 101).users)
    started = perf_counter()
    placed = len(solve_market(values, 101, together=np.arange(30_000).reshape(-1, 2).tolist(), time_limit=1).users)
    seconds = perf_counter() - started
    print(f"30,000 x 300 in couples, limit 1 s: {placed:,} placed in {seconds:.1f} s, and {most:,} with no rule")
    bench.record("30,000 users in couples: share placed of those with no rule", placed / most, at_least=0.97)
    bench.record("30,000 users in couples: seconds beyond the limit", seconds - 1, at_most=3)


def markets(bench: Bench) -> None:
    rng = stream(0, 0, "rules")
    solve_market(LowRank(np.ones((2000, 1)), np.ones((500, 1))), 1, pinned=(0, 0))

    # One user in twenty never answered.
    listed = diags_array(1.0 * (np.arange(80_000) % 20 > 0)) @ ranked(rng, 80_000, 700, 12, 0)[0]
    listed.sort_indices()
    plain = _measured("80,000 x 700, twelve choices", listed, 116)[1]
    for name, rules in (("unlisted", {"unlisted": 0.01}), ("unlisted and fill", {"unlisted": 0, "fill": True})):
        bench.record(
            f"{name}: memory against plain", _measured(f"  {name}", listed, 116, **rules)[1] / plain, at_most=2
        )
    _measured("  fair", listed, 116, fair=True)
    _measured("  caps on groups of five", listed, 150, limits=[Limit(items=np.arange(700) // 5, at_most=560)])
    _measured("  demand 4, one in each period", listed, 450, 4, limits=[Limit("each", np.arange(700) % 4, at_most=1)])

    factors = LowRank(rng.random((20_000, 10)), rng.random((500, 10)))
    plain = _measured("20,000 x 500, rank ten", factors, 36)[0]
    caps = {"limits": [Limit(items=np.arange(500) // 5, at_most=180)]}
    weights = {"weights": rng.integers(1, 4, 20_000)}
    for name, seats, rules in (("caps on groups of five", 50, caps), ("weights", 36, weights)):
        seconds = _measured(f"  {name}", factors, seats, **rules)[0]
        bench.record(f"rank ten, {name}: time against plain", seconds / plain, at_most=2)
    _measured("  demand 4, one in each period", factors, 150, 4, limits=[Limit("each", np.arange(500) % 4, at_most=1)])
    _measured("  fair", factors, 36, fair=True)
    _couples(bench, rng)

    clashes = Limit("each", [[slot, slot + 1] for slot in rng.integers(8, size=60).tolist()], at_most=1)
    for name, values in (("ten choices", ranked(rng, 300, 60, 10, 0)[0]), ("all rated", rng.random((300, 60)))):
        label = f"300 x 60, {name}, overlapping clashes and closable"
        seconds, _, gap = _measured(label, values, 20, 3, minimums=12, closable=True, limits=[clashes], time_limit=30)
        bench.record(f"{label}: seconds", np.inf if gap else seconds, at_most=30)
