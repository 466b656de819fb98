"""Choose a torch device, and cross between it and the host."""

from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ilap_torch.core.errors import InputError
from ilap_torch.core.memory import host_memory, prefer_huge_pages

prefer_huge_pages()


class Placed(Protocol):
    """A tensor, or something made of them."""

    @property
    def dtype(self) -> torch.dtype: ...

    @property
    def device(self) -> torch.device: ...


def resolve_device(name: str | torch.device) -> torch.device:
    """The device called `name`: auto, cpu, gpu, cuda, cuda:K or mps. It must be present."""
    name = str(name)
    present = {"cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available()), "cpu": 1}
    if name in ("auto", "gpu"):
        best = next(kind for kind, count in present.items() if count)
        if name == "auto" or best != "cpu":
            return torch.device(best)
    kind, _, index = name.partition(":")
    if kind not in (*present, "gpu") or (index and not index.isdigit()):
        raise InputError(f"Unknown device {name!r}. Use auto, cpu, gpu, cuda, cuda:K or mps.")
    if int(index or 0) >= present.get(kind, 0):
        raise InputError(
            f"Device {name!r} is not available: torch {torch.__version__} sees {present['cuda']} CUDA GPUs "
            "here. Choose cpu or auto, or install a build of torch for your GPU."
        )
    return torch.device(name)


def device_memory(device: torch.device) -> int:
    """Bytes that work on this device may use."""
    if device.type == "cuda":
        # What this process holds already is counted by whoever asks.
        return torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device)
    return torch.mps.recommended_max_memory() if device.type == "mps" else host_memory()


def with_float64(device: torch.device) -> torch.device:
    """This device, or the CPU if it has no float64."""
    return device if device.type == "cuda" else torch.device("cpu")


def to_host(tensor: Tensor) -> np.ndarray:
    """Read a tensor. On a GPU this waits for all queued work, so no loop over blocks does it."""
    return tensor.cpu().numpy()


def to_device(array: np.ndarray, like: Placed) -> Tensor:
    """Put an array beside `like`. Floats take its type first, since MPS has no float64."""
    # torch takes neither negative strides nor read-only memory.
    tensor = torch.from_numpy(array if array.flags.c_contiguous and array.flags.writeable else array.copy())
    return (tensor.to(like.dtype) if tensor.is_floating_point() else tensor).to(like.device)
