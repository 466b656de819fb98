"""What event ids, late events and purchases cost, and how quickly and how well a pacer serves."""

import io
import tracemalloc
from time import perf_counter
from typing import Any

import numpy as np

from benchmarks.harness import Bench
from ilap_torch import Provider, solve_market

_USERS, _ITEMS, _EVENTS, _DAYS = 20_000, 1000, 400_000, 40


def _seconds(work: Any, *arguments: Any, **options: Any) -> float:
    started = perf_counter()
    work(*arguments, **options)
    return perf_counter() - started


def events(bench: Bench) -> None:
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(_USERS, 5)), rng.normal(size=(_ITEMS, 5))
    users, items, days = (rng.integers(count, size=_EVENTS) for count in (_USERS, _ITEMS, _DAYS))
    rewards = 0.5 + 0.05 * np.einsum("kr,kr->k", factors[0][users], factors[1][items]) + rng.normal(0, 0.1, _EVENTS)
    prices, ids = rng.uniform(0.3, 0.7, _EVENTS), np.char.add("order-", np.arange(_EVENTS).astype(str))
    last = days == _DAYS - 1
    for label, extra in (("plain", {}), ("times", {"times": days}), ("times, ids", {"times": days, "event_ids": ids})):
        provider = Provider(_USERS, _ITEMS, "bayes", rank=10)

        def observe(rows: np.ndarray, provider: Provider = provider, extra: dict = extra) -> None:
            provider.observe(users[rows], items[rows], rewards[rows], **{k: v[rows] for k, v in extra.items()})

        first = _seconds(observe, ~last) + _seconds(provider.offer, 20)
        later = _seconds(observe, last) + _seconds(provider.offer, 20)
        provider.save(file := io.BytesIO())
        print(
            f"{label:<11} first {first:.2f} s, a day more {later:.2f} s, saved {file.tell() / 1e6:.0f} MB", flush=True
        )
    tracemalloc.start()
    (other := Provider(_USERS, _ITEMS, "bayes", rank=10)).observe(users, items, rewards, times=days, event_ids=ids)
    print(f"a log with ids holds {tracemalloc.get_traced_memory()[0] / _EVENTS:.0f} bytes an event")
    tracemalloc.stop()
    del other
    print(f"all again: {_seconds(observe, days >= 0) + _seconds(provider.offer, 20):.2f} s")
    for name, event in zip(("a first", "a second"), ids[last], strict=False):
        print(f"{name} retraction: {_seconds(provider.retract, event) + _seconds(provider.offer, 20):.2f} s")
    provider = Provider(_USERS, _ITEMS, "bayes", rank=10)
    seconds = [
        _seconds(provider.observe_purchases, users[rows], items[rows], prices[rows], (rewards >= prices)[rows])
        + _seconds(provider.offer, 20)
        for rows in (~last, last)
    ]
    print("purchases   first {:.2f} s, a day more {:.2f} s".format(*seconds))


def pacing(bench: Bench) -> None:
    rng, medians = np.random.default_rng(0), []
    for users in (2000, 200_000):
        provider = Provider(users, _ITEMS, "bayes", rank=10)
        provider.observe(np.arange(5 * users) % users, rng.integers(_ITEMS, size=5 * users), rng.random(5 * users))
        first, second = (_seconds(provider.predict, 0, 0) for _ in range(2))
        bench.record(f"{users:,} x {_ITEMS:,}: a second predict against the first", second / first, at_most=0.01)
        pacer = provider.pacer(10, 20_000)
        seconds = [_seconds(pacer.serve, k) for k in rng.integers(users, size=5000).tolist()]
        medians.append(1e6 * np.median(seconds))
        print(f"{users:,} x {_ITEMS:,}: {medians[-1]:.0f} microseconds a request, {max(seconds):.2f} s at most")
    bench.record("a request: a hundred times the users, time", medians[1] / medians[0], at_most=1.5)

    shares = np.zeros((5, 3, 3))
    for seed, table in enumerate(shares):
        rng = np.random.default_rng(seed)
        means = 0.5 + 0.04 * rng.normal(size=(500, 5)) @ rng.normal(size=(5, 60)) + 0.05 * rng.normal(size=60)
        provider, seats = Provider(500, 60, "bayes"), rng.integers(1, 100, 60)
        provider.observe(*np.indices(means.shape).reshape(2, -1), rng.normal(means, 0.02).ravel())
        for row, count in zip(table, (5000, 6667, 3333), strict=True):
            queue, left = rng.integers(500, size=count), seats.copy()
            times = np.sort(rng.random(count)).tolist()
            for column, clock in enumerate(({"opens": 0, "closes": 1}, {})):
                pacer = provider.pacer(seats, 5000, **clock)
                for user, time in zip(queue, times, strict=True):
                    row[column] += means[user, served.item] if (served := pacer.serve(user, time=time)) else 0
            for user in queue[: seats.sum()]:
                left[item := np.where(left > 0, means[user], -1).argmax()] -= 1
                row[2] += means[user, item]
            row /= solve_market(means[queue], seats).welfare
    for label, row in zip(("as expected", "a third more", "a third fewer"), shares.mean(0), strict=True):
        print("{:<14} with a clock {:.1%}, with none {:.1%}, first come first served {:.1%}".format(label, *row))
