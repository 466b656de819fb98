"""Refuse work that cannot fit, before anything is allocated."""

from pathlib import Path

import psutil

from ilap_torch.core.errors import InputError

_CONTAINER_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))


def host_memory() -> int:
    """Bytes of memory in this machine, or in its container if that has less."""
    limits = [path.read_text().strip() for path in _CONTAINER_LIMITS if path.exists()]
    return min([psutil.virtual_memory().total, *(int(limit) for limit in limits if limit.isdigit())])


def require_memory(needed: float, what: str, cure: str, available: int | None = None) -> None:
    """Raise unless `needed` bytes fit in `available`, by default the host's memory."""
    available = host_memory() if available is None else available
    if needed > available:
        raise InputError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and there are {available / 1e9:,.1f} GB. {cure}"
        )
