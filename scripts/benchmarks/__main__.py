import argparse
import os
import platform
import sys
import tempfile
from pathlib import Path

import torch

from benchmarks import business, kinds, large, launches, live, processes, readers, rounds, rules, service, solvers
from benchmarks.harness import Bench
from ilap_torch import InputError
from ilap_torch.data import Matrix, MovieLens

SECTIONS = {
    "large": large.markets,
    "million": large.largest_markets,
    "processes": processes.two_against_one,
    "ten-million": processes.ten_million,
    "constraints": large.constraints,
    "launches": launches.counts,
    "rounds": rounds.against_the_dense_lp,
    "solver": solvers.against_peers,
    "kinds": kinds.against_peers,
    "rules": rules.markets,
    "presets": rounds.presets,
    "scipy": rounds.scipy_in_a_large_market,
    "scaling": rounds.scaling,
    "demands": rounds.demands,
    "events": live.events,
    "pacing": live.pacing,
    "business": business.numbers,
    "service": service.both_databases,
    "shoppers": service.weeks,
    "readers": readers.tables,
    "yelp": readers.yelp,
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description="Measure speed and memory.")
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)} (default: all)")
    parser.add_argument(
        "--movielens",
        default=os.environ.get("ILAP_MOVIELENS_DIR"),
        help="ml-100k, or a 650 x 450 .npy of mean rewards (default: ILAP_MOVIELENS_DIR, or a download)",
    )
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no such section: {unknown.pop()}")

    def movielens() -> Matrix | MovieLens:
        path = options.movielens
        return Matrix(path) if path and path.endswith(".npy") else MovieLens(path, users=650, items=450)

    print(f"{platform.machine()}, {os.cpu_count()} cores, torch {torch.__version__}")
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch), movielens)
        for name in options.sections or SECTIONS:
            print(f"\n== {name}", flush=True)
            try:
                SECTIONS[name](bench)
            except InputError as error:
                bench.skip(name, f"{error} Here the option is --movielens.")
    print("\n== targets", *bench.lines, sep="\n")
    return int(bench.missed)


if __name__ == "__main__":
    sys.exit(main())
