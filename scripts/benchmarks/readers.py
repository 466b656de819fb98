"""The table reader and the Yelp reader, on invented files."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import Bench, isolated, measured
from ilap_torch.data import Yelp
from ilap_torch.data.tables import read_ratings

# Yelp's reviews take about 750 bytes each; it has a user for every 3.5 of them and a business for every 47.
_REVIEW_TEXT = "An invented review, as long as a real one. " * 13


def _read_table(path: Path) -> tuple[float, float]:
    return measured(lambda: read_ratings(path))


def _read_yelp(folder: Path) -> tuple[float, float]:
    os.environ["ILAP_CACHE_DIR"] = str(folder.parent / "cache")
    return measured(lambda: Yelp(str(folder), 700, 300))


def _show(label: str, seconds: float, megabytes: float, path: Path) -> None:
    print(f"{label:<26}{path.stat().st_size / 1e6:>6.0f} MB on disk {seconds:>6.2f} s {megabytes:>6.0f} MB", flush=True)


def tables(bench: Bench) -> None:
    writers = {
        "csv": lambda table, path: table.to_csv(path, index=False),
        "csv.gz": lambda table, path: table.to_csv(path, index=False),
        "parquet": lambda table, path: table.to_parquet(path),
        "jsonl": lambda table, path: table.to_json(path, orient="records", lines=True),
    }
    seconds, rng = {}, np.random.default_rng(0)
    for rows, extensions in ((10**5, ["csv"]), (10**6, writers)):
        columns = {"user": rows // 50, "item": 4000, "rating": 5, "timestamp": 10**9}
        table = pd.DataFrame({name: 1 + rng.integers(top, size=rows) for name, top in columns.items()})
        for extension in extensions:
            path = bench.scratch / f"ratings.{extension}"
            writers[extension](table, path)
            seconds[rows, extension], megabytes = isolated(_read_table, path)
            _show(f"{rows:,} rows, {extension}", seconds[rows, extension], megabytes, path)
    bench.record("a million ratings in the slowest of those formats, seconds", max(seconds.values()), at_most=5)
    bench.record("a table: ten times the rows, time", seconds[10**6, "csv"] / seconds[10**5, "csv"], at_most=12)
    _wide_sheets(bench)


def _wide_sheets(bench: Bench) -> None:
    costs, path = [], bench.scratch / "wide.csv"
    for users in (2000, 20_000):
        stars = np.random.default_rng(0).integers(1, 6, (users, 500))
        pd.DataFrame(stars).add_prefix("item ").rename_axis("user").to_csv(path)
        costs.append(isolated(_read_table, path))
        _show(f"a sheet of {users:,} x 500", *costs[-1], path)
    for cost, small, large in zip(("time", "memory"), *costs, strict=True):
        bench.record(f"a wide sheet: ten times the cells, {cost}", large / small, at_most=12)


def yelp(bench: Bench) -> None:
    results = []
    for reviews in (275_000, 2_750_000):
        folder = bench.scratch / f"yelp-{reviews}"
        path = _invent_yelp(folder, reviews)
        results.append(isolated(_read_yelp, folder))
        _show(f"{reviews:,} reviews", *results[-1], path)
        path.unlink()
    bench.record("a 2 GB Yelp review file, MB beyond start-up", results[1][1], at_most=1000)
    bench.record("Yelp: ten times the rows, time", results[1][0] / results[0][0], at_most=12)


def _invent_yelp(folder: Path, reviews: int) -> Path:
    """Every business is a restaurant, which is the worst case for memory."""
    folder.mkdir()
    rng, users, businesses = np.random.default_rng(0), int(reviews / 3.5), reviews // 47
    with (folder / "yelp_academic_dataset_business.json").open("w") as file:
        for number in range(businesses):
            print(json.dumps({"business_id": f"{number:022}", "categories": "Restaurants, Pizza"}), file=file)
    path = folder / "yelp_academic_dataset_review.json"
    draws = [(count * rng.random(reviews) ** 3).astype(int).tolist() for count in (users, businesses, 5)]
    with path.open("w") as file:
        for number, (user, business, stars) in enumerate(zip(*draws, strict=True)):
            file.write(
                f'{{"review_id":"{number:022}","user_id":"{user:022}","business_id":"{business:022}",'
                f'"stars":{5 - stars}.0,"useful":0,"text":"{_REVIEW_TEXT}","date":"2020-01-01 12:00:00"}}\n'
            )
    return path
