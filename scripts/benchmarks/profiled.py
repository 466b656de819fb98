"""Time one algorithm's live rounds in a large market on the best device, and on a GPU profile one more.

python -m benchmarks.profiled ALGORITHM USERS
"""

import argparse
from functools import partial

import torch
from torch.profiler import profile

from benchmarks.harness import clock
from benchmarks.large import LATER_ROUNDS, World
from ilap_torch.core.devices import peak_memory, resolve_device
from ilap_torch.core.stopwatch import Stopwatch

_ITEMS = 1000
_OPERATIONS_SHOWN = 15


def main(algorithm: str, users: int, ratings: int, later: int) -> None:
    device = resolve_device("auto")
    world = World(users, _ITEMS, algorithm, ratings, demand=1)
    first, *others = (world.round_seconds() for _ in range(1 + later))
    print(f"{users:,} x {_ITEMS:,}, {ratings} ratings each, {algorithm} on {device}, {torch.get_num_threads()} threads")
    print(f"First round {first:.2f} s; later {', '.join(f'{each:.3f}' for each in others)} s")
    print(f"Peak memory {peak_memory(device) / 2**30:.2f} GiB; mean reward {world.means.mean():.3f}")
    if device.type != "cpu":
        _profile_a_round(world, device)


def _profile_a_round(world: World, device: torch.device) -> None:
    watch = Stopwatch(partial(clock, device))
    with profile() as profiler, watch.profiling(), watch("the rest"):
        world.round_seconds()
    print("\nA profiled round:", ", ".join(f"{phase} {seconds:.3f} s" for phase, seconds in watch.seconds.items()))
    print(profiler.key_averages().table(sort_by="self_device_time_total", row_limit=_OPERATIONS_SHOWN))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algorithm")
    parser.add_argument("users", type=int)
    parser.add_argument("--ratings", type=int, default=20, help="each user's, before the first round")
    parser.add_argument("--later", type=int, default=LATER_ROUNDS, help="the rounds to time after the first")
    main(**vars(parser.parse_args()))
