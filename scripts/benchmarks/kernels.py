"""Time each Triton kernel against its definition in torch, and against the time that its bytes take to copy.

python -m benchmarks.kernels
"""

from collections.abc import Callable
from typing import Any
from unittest import mock

import torch

from benchmarks.harness import clock
from ilap_torch.core import launching
from ilap_torch.core.devices import resolve_device
from ilap_torch.core.fused import Fused
from ilap_torch.simulation import fused_functions

# These make one block on a GPU.
_USERS = 33_000
_ITEMS = 1000
_REPEATS = 5
# A copy of so many bytes is far larger than any card's cache.
_COPIED = 2**30


def seconds(work: Callable[[], object], device: torch.device) -> float:
    """Return the least time of some repeats. The first may compile."""
    times = []
    for _ in range(_REPEATS):
        started = clock(device)
        work()
        times.append(clock(device) - started)
    return min(times)


def measure(function: Fused, device: torch.device, users: int, items: int) -> tuple[float, float, int]:
    """Return the seconds of a trial with the kernel and with the definition, and the bytes that the launches take."""
    ours, theirs, sizes = [], [], []
    run = launching._run

    def sized(kernel: Any, grid: int, arguments: tuple[Any, ...], constants: dict[str, Any]) -> None:
        sizes.extend({id(each): each.nbytes for each in arguments if isinstance(each, torch.Tensor)}.values())
        run(kernel, grid, arguments, constants)

    def timed(*arguments: Any) -> Any:
        with mock.patch.object(launching, "_run", sized):
            result = function.kernel(*arguments)
        ours.append(seconds(lambda: function.kernel(*arguments), device))
        # A definition may call other fused functions, which must take their definitions too.
        with mock.patch.object(Fused, "is_taken_for", return_value=False):
            theirs.append(seconds(lambda: function.definition(*arguments), device))
        return result

    function.trial(timed, device, users, items)
    return sum(ours), sum(theirs), sum(sizes)


def main(device: torch.device, users: int = _USERS, items: int = _ITEMS, copied: int = _COPIED) -> None:
    source = torch.zeros(copied, dtype=torch.uint8, device=device)
    target = torch.empty_like(source)
    bandwidth = 2 * copied / seconds(lambda: target.copy_(source), device)
    print(f"A copy reads and writes {bandwidth / 1e9:,.0f} GB a second. The trials have {users:,} x {items:,}.")
    print(f"{'kernel':<18}{'ms':>9}{'in torch':>10}{'MB':>8}{'share of the bandwidth':>24}")
    for function in fused_functions():
        function.compare(device, users // 10, items)
        ours, theirs, size = measure(function, device, users, items)
        times = f"{1000 * ours:>9.3f}{1000 * theirs:>10.3f}"
        print(f"{function.name:<18}{times}{size / 1e6:>8.0f}{size / ours / bandwidth:>24.2f}", flush=True)


if __name__ == "__main__":
    main(resolve_device("cuda:0"))
