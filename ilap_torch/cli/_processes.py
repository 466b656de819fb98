"""Join the other processes that torchrun or Slurm has started for the same command."""

import os
import socket
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

import psutil

from ilap_torch.core.errors import InputError, LostProcessError
from ilap_torch.core.processes import shards_of
from ilap_torch.core.shards import ALONE, Shards

if TYPE_CHECKING:
    import torch

# Each launcher's names for the number of processes, this one's rank, and its rank on its machine.
_TORCHRUN = "WORLD_SIZE", "RANK", "LOCAL_RANK"
_SLURM = "SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "SLURM_LOCALID"
# Another machine is taken for dead when its kernel has not answered for so long.
_SILENT_SECONDS = 40


def _launcher() -> tuple[str, str, str] | None:
    """Slurm may start torchrun, so that comes first."""
    names = next((each for each in (_TORCHRUN, _SLURM) if each[0] in os.environ and each[1] in os.environ), None)
    if names and os.environ[names[0]] != "1" and os.environ.get("ILAP_RENDEZVOUS") != "none":
        return names
    return None


@contextmanager
def joined(options: Namespace) -> Iterator[Shards]:
    """Yield the processes that share the market of `ilap offer` or `ilap run`."""
    names = _launcher()
    sweeping = getattr(options, "multirun", False)
    if not names or options.command not in ("offer", "run") or (sweeping and names == _SLURM):
        yield ALONE
        return
    import torch.distributed as dist

    from ilap_torch.cli import _rendezvous

    method = _rendezvous.address()
    try:
        _rendezvous.join(method, int(os.environ[names[0]]), int(os.environ[names[1]]))
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(
            f"Could not join the other processes at {method}: {error}. To run each alone, set ILAP_RENDEZVOUS=none."
        ) from None
    try:
        _keep_alive()
        group = shards_of(dist.group.WORLD)
        with group.entered():
            # Slurm's tasks may well be separate runs.
            together = names == _TORCHRUN or len(set(group.gather_list([repr(options)]))) == 1
            if together:
                group.require_same("their command lines", options)
                if sweeping:
                    group.refuse("A sweep")
                yield group
    except RuntimeError as error:
        # Lightning makes a few calls of its own.
        if "gloo" not in str(error) and not isinstance(error, dist.DistError):
            raise
        raise LostProcessError(error) from error
    finally:
        if dist.is_initialized():
            dist.destroy_process_group()
    if not together:
        yield ALONE


def _keep_alive() -> None:
    """A machine that dies closes no connection, so its peers would wait for half an hour. Linux can probe for that."""
    if sys.platform != "linux":
        return
    for connection in psutil.Process().net_connections("tcp"):
        with suppress(OSError), socket.socket(fileno=os.dup(connection.fd)) as link:
            link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for option, value in (("KEEPIDLE", 10), ("KEEPINTVL", 5), ("USER_TIMEOUT", 1000 * _SILENT_SECONDS)):
                link.setsockopt(socket.IPPROTO_TCP, getattr(socket, f"TCP_{option}"), value)


def local_rank(shards: Shards) -> int:
    """Return this process's number among those of its market on its machine."""
    names = _launcher()
    if shards.size == 1 or not names:
        return 0
    return int(os.environ.get(names[2], 0))


def own_device(name: str, shards: Shards) -> "torch.device":
    """Return the device with this name. The processes on a machine take its GPUs in turn."""
    import torch

    from ilap_torch.core.devices import resolve_device

    count = torch.cuda.device_count()
    gpu = None
    if count and shards.size > 1:
        gpu = local_rank(shards) % count
    device = resolve_device(name, gpu)
    shards.use_gpu(device)
    return device
