"""Refuse work that cannot fit, before anything is allocated."""

import os
from contextlib import suppress
from pathlib import Path

import psutil

from ilap_torch.core.errors import InputError

_CONTAINER_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))


def host_memory() -> int:
    """Bytes of memory in this machine, or in its container if that has less."""
    limits = [path.read_text().strip() for path in _CONTAINER_LIMITS if path.exists()]
    return min([psutil.virtual_memory().total, *(int(limit) for limit in limits if limit.isdigit())])


def prefer_huge_pages() -> None:
    """Have torch ask Linux for them, as NumPy does. Otherwise a large new tensor costs more than the work on it.

    torch reads the setting when it makes its first tensor.
    """
    with suppress(OSError):
        if "[madvise]" in Path("/sys/kernel/mm/transparent_hugepage/enabled").read_text():
            os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")


def require_memory(needed: float, what: str, cure: str, available: int | None = None) -> None:
    """Raise unless `needed` bytes fit in `available`, by default the host's memory."""
    available = host_memory() if available is None else available
    if needed > available:
        raise InputError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and there are {available / 1e9:,.1f} GB. {cure}"
        )
