"""Time one algorithm's live rounds in a large market on the best device, and profile one more round.

python -m benchmarks.profiled ALGORITHM
"""

import sys

import torch
from torch.profiler import profile

from benchmarks.large import LATER_ROUNDS, World
from ilap_torch.core.devices import peak_memory, resolve_device
from ilap_torch.core.stopwatch import Stopwatch

_USERS = 200_000
_ITEMS = 1000
_OPERATIONS_SHOWN = 15


def main(algorithm: str) -> None:
    device = resolve_device("auto")
    world = World(_USERS, _ITEMS, algorithm, ratings=20, demand=1)
    first, *later = (world.round_seconds() for _ in range(1 + LATER_ROUNDS))
    print(f"{_USERS:,} x {_ITEMS:,}, {algorithm} on {device}, with {torch.get_num_threads()} threads")
    print(f"First round {first:.2f} s; later {', '.join(f'{each:.2f}' for each in later)} s")
    print(f"Peak memory {peak_memory(device) / 2**30:.2f} GiB; mean reward {world.means.mean():.3f}")

    watch = Stopwatch()
    with profile() as profiler, watch.profiling(), watch("learning and the rest"):
        world.round_seconds()
    print("\nA profiled round:", ", ".join(f"{phase} {seconds:.2f} s" for phase, seconds in watch.seconds.items()))
    order = "self_cpu_time_total" if device.type == "cpu" else "self_device_time_total"
    print(profiler.key_averages().table(sort_by=order, row_limit=_OPERATIONS_SHOWN))


if __name__ == "__main__":
    main(*sys.argv[1:])
