"""This module chooses a run's device, and splits its instances to fit."""

from dataclasses import dataclass
from math import ceil
from typing import Any

import torch

from ilap_torch.core.devices import device_memory, resolve_device
from ilap_torch.core.errors import InputError, check_choice, check_whole
from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.policies import Footprint

_DTYPES = {"32": torch.float32, "32-true": torch.float32, "64": torch.float64, "64-true": torch.float64}
# On a CPU, larger batches make fewer calls, for which threads contend, but gain nothing once they outgrow the cache.
_CPU_PAIRS = 1_000_000
# While one group's LPs run on the host, the other keeps the device busy.
_IN_FLIGHT = 2
# The rest is left to the allocator and to libraries' workspaces.
_USABLE = 0.8


def choose_device(accelerator: str, devices: Any, job: int) -> torch.device:
    """Return one device, never several copies of a run. The jobs of a sweep take the allowed GPUs in turn."""
    gpu = None
    count = torch.cuda.device_count()
    if count and accelerator in ("auto", "gpu", "cuda"):
        if devices in ("auto", -1):
            devices = count
        allowed: list[int] | range
        if isinstance(devices, list) and devices:
            allowed = devices
        else:
            allowed = range(check_whole("trainer.devices", devices))
        indices = [check_whole("trainer.devices", index, 0) for index in allowed]
        # One that is absent is refused in every job, and only the job's own is woken.
        if max(indices) < count:
            gpu = indices[job % len(indices)]
        else:
            gpu = max(indices)
    try:
        return resolve_device(accelerator, gpu)
    except InputError as error:
        raise InputError(f"trainer.accelerator={accelerator}: {error}") from None


def choose_dtype(precision: Any, device: torch.device) -> torch.dtype:
    """Half precision cannot carry the Cholesky solves."""
    dtype = _DTYPES[check_choice("trainer.precision", str(precision), _DTYPES)]
    if dtype == torch.float64 and device.type == "mps":
        raise InputError("MPS has no float64. Use trainer.precision=32-true or trainer.accelerator=cpu.")
    return dtype


@dataclass(frozen=True)
class Placement:
    """This says how many instances make a batch, how many batches work together, and whether idle ones are `parked` on
    the host.

    `clearers` threads clear a batch's instances. On a CPU whole batches run side by side instead.
    """

    group_size: int
    in_flight: int
    parked: bool
    clearers: int = 1


def place(
    size: Footprint,
    truth: int,
    instances: int,
    device: torch.device,
    workers: int,
    group_size: int | None,
    shards: Shards = ALONE,
) -> Placement:
    """Fit instances of this `size`, each with a `truth` of so many numbers, into memory, or refuse.

    The group size does not depend on `workers`.
    """
    users = size.users
    items = size.items
    on_host = device.type == "cpu"
    # The truth is held in the policy's precision, and in float64.
    state = size.state + truth * (size.itemsize + 8)
    working = size.working(device)
    room = int(device_memory(device) * _USABLE)
    if group_size is None:
        if on_host:
            largest = _CPU_PAIRS // (users * items)
        else:
            largest = room // (_IN_FLIGHT * (state + working))
        groups = max(ceil(instances / max(largest, 1)), _IN_FLIGHT)
        group_size = -shards.max(-ceil(instances / groups))
    group_size = min(check_whole("group_size", group_size), instances)

    # The host holds a second copy of the state while it writes a checkpoint.
    held = instances * (state + size.state)
    each = group_size * working
    cure = "Use fewer instances, users, items or rounds, or a smaller warm_start or group_size."
    shards.require_memory(held + each * on_host, f"{instances:,} instances of {size},", cure)
    if on_host:
        return Placement(group_size, max(min(workers, (room - held) // each), 1), parked=False)
    each = group_size * (state + working)
    what = f"On {device}, a group of {group_size:,} instances of {size},"
    shards.require_memory(each, what, cure, room, str(device))
    # MPS crashes when two threads drive it, and clearing is device work too. Collective calls have one order.
    if device.type == "mps" or shards.size > 1:
        in_flight = 1
        clearers = 1
    else:
        in_flight = min(_IN_FLIGHT, room // each)
        clearers = workers
    return Placement(group_size, in_flight, instances * state + in_flight * group_size * working > room, clearers)
