"""Refuse work that cannot fit, before anything is allocated."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import psutil

from ilap_torch.core.errors import InputError

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUP_TREE = Path("/sys/fs/cgroup")


class TooLargeError(InputError):
    """The work would not fit in memory."""


def host_memory() -> int:
    """Return the bytes of memory in this machine, or fewer if a container, Slurm or systemd limits this process."""
    return _least_limit(int(time.monotonic()))


@lru_cache(maxsize=1)
def _least_limit(second: int) -> int:
    """Read at most once a `second`: limits can change, but reading them is much of a small market's time."""
    limits = [psutil.virtual_memory().total]
    for file in _limit_files():
        with suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min(limits)


def _limit_files() -> Iterator[Path]:
    """A limit may sit on the process's own control group or on any above it, in either version of the tree."""
    try:
        memberships = [line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in memberships:
        if not controllers or "memory" in controllers.split(","):
            own = Path(path.lstrip("/"))
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            yield from (_GROUP_TREE / controllers / group / name for group in (own, *own.parents))


def peak_host_memory() -> int:
    """Return the most bytes of the host's memory that this process has held at once."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    if sys.platform == "linux":
        # Here `getrusage` would include the peak of the parent process.
        status = Path("/proc/self/status").read_text()
        return 1024 * int(status.partition("VmHWM:")[2].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def prefer_huge_pages() -> None:
    """Have torch ask Linux for them, as NumPy does. Otherwise a large new tensor costs more than the work on it.

    torch reads the setting when it makes its first tensor. Children inherit it, so it is for a command to call.
    """
    with suppress(OSError):
        if "[madvise]" in Path("/sys/kernel/mm/transparent_hugepage/enabled").read_text():
            os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")


def require_memory(needed: float, what: str, cure: str, available: int | None = None) -> None:
    """Raise unless `needed` bytes fit in `available`, by default the host's memory."""
    if available is None:
        available = host_memory()
    if needed > available:
        raise TooLargeError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and there are {available / 1e9:,.1f} GB. {cure}"
        )
