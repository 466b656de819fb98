"""Run every algorithm in the paper's four settings, then write the report.

Run it again to go on: finished runs are skipped, and broken ones resume from their checkpoints.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

from ilap_torch import InputError
from ilap_torch.core.signals import handling, leave
from ilap_torch.data import fetch_movielens

ALGORITHMS = "cx_ilap,lr_ilap,bayes,cx_bayes,lr_bayes,cx_rwe,lr_rwe,cx_ir,lr_ir,cucb"
SETTINGS = ("synthetic_static", "synthetic_dynamic", "movielens", "yelp")


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/reproduce", description=__doc__)
    add = parser.add_argument
    add("overrides", nargs="*", metavar="KEY=VALUE", help="passed to every run")
    add("--quick", action="store_true", help="2 instances of 30 rounds, in place of 20 of 400")
    add("--out", type=Path, help="default: runs/reproduce, or runs/reproduce-quick")
    add("--launcher", choices=("basic", "joblib", "ray", "slurm"), default="basic")
    add("--settings", type=lambda names: names.split(","), default=SETTINGS, help=f"some of {','.join(SETTINGS)}")
    add("--movielens", default=os.environ.get("ILAP_MOVIELENS_DIR"), help="default: ILAP_MOVIELENS_DIR, or a download")
    add("--yelp", default=os.environ.get("ILAP_YELP_DIR"), help="the Yelp Open Dataset (default: ILAP_YELP_DIR)")
    return parser.parse_intermixed_args()


def data_overrides(setting: str, options: argparse.Namespace) -> list[str]:
    """Where the setting's data is. Raises InputError if it is absent."""
    if setting not in ("movielens", "yelp"):
        return []
    path = getattr(options, setting)
    if path is None and setting == "movielens":
        fetch_movielens("ml-100k")
        return []
    if path is None or not Path(path).exists():
        raise InputError(f"Found nothing at {path}." if path else "Yelp offers it as a manual download.")
    return [f"dataset.path={path}"]


def ilap(*arguments: str) -> int:
    """Exits, once the runs have saved, if a signal stops the command."""
    received = []

    def pass_on(number: int, frame: object) -> None:
        received.append(number)
        process.send_signal(number)

    with subprocess.Popen([sys.executable, "-m", "ilap_torch", *arguments]) as process, handling(pass_on):
        status = process.wait()
    if received:
        leave(received[0])
    return status


def main() -> int:
    options, started = parse(), time.monotonic()
    out = options.out or Path("runs/reproduce-quick" if options.quick else "runs/reproduce")
    shared = ["instances=2", "rounds=30"] if options.quick else ["instances=20"]
    shared += [] if options.launcher == "basic" else [f"launcher={options.launcher}"]
    shared += ["hydra.sweep.subdir=${algorithm.name}", *options.overrides]
    if not any(override.startswith("algorithm=") for override in shared):
        shared.append(f"algorithm={ALGORITHMS}")

    remarks, failed = [], False
    for setting in options.settings:
        try:
            data = data_overrides(setting, options)
        except InputError as error:
            remarks.append(f"Skipped {setting}: its data set is absent. {error} Here the option is --{setting}.")
            continue
        print(f"\n== {setting}", flush=True)
        if ilap("run", "-m", f"experiment={setting}", *data, *shared, f"out={out / setting}"):
            remarks.append(f"{setting} did not finish. Run this command again to go on.")
            failed = True
    failed |= bool(ilap("report", str(out)))
    print(*remarks, f"Took {(time.monotonic() - started) / 60:.1f} minutes.", sep="\n")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
