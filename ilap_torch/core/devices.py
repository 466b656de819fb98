"""Choose a torch device, and cross between it and the host."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ilap_torch.core.errors import InputError
from ilap_torch.core.memory import host_memory, prefer_huge_pages

logger = logging.getLogger(__name__)
prefer_huge_pages()


class Placed(Protocol):
    """A tensor, or something made of them."""

    @property
    def dtype(self) -> torch.dtype: ...

    @property
    def device(self) -> torch.device: ...


def resolve_device(name: str | torch.device, gpu: int | None = None) -> torch.device:
    """The device called `name`: auto, cpu, gpu, cuda, cuda:K or mps. `gpu` is the K, where the name has none.

    `auto` is a CUDA GPU that works, or else the CPU. MPS solves a batch one matrix at a time, so it must be named.
    """
    name = str(name)
    present = {"cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available()), "cpu": 1}
    best = {"auto": "cuda" if present["cuda"] else "cpu", "gpu": "mps" if present["mps"] else "cuda"}
    kind, _, number = best.get(name, name).partition(":")
    if kind not in present or (number and not number.isdigit()):
        raise InputError(f"Unknown device {name!r}. Use auto, cpu, gpu, cuda, cuda:K or mps.")
    index = int(number) if number else gpu if kind == "cuda" else None
    if (index or 0) >= present[kind]:
        raise InputError(
            f"Device {name if gpu is None else f'cuda:{gpu}'!r} is not available: torch {torch.__version__} sees "
            f"{present['cuda']} CUDA GPUs here. Choose cpu or auto, or install a build of torch for your GPU."
        )
    device = torch.device(kind if index is None else f"{kind}:{index}")
    if kind == "cpu" or not (fault := kernel_fault(device)):
        return device
    cause = f"torch {torch.__version__} cannot compute on {device}: {fault}"
    if name != "auto":
        raise InputError(f"{cause}. Choose cpu, or install a build of torch for this GPU and its driver.")
    _warn_once(f"Using the CPU, since {cause}. `ilap doctor` says more.")
    return torch.device("cpu")


@cache
def kernel_fault(device: torch.device) -> str | None:
    """What goes wrong when the device factorises a small matrix, if anything.

    torch counts a GPU that it has no kernels or driver for. And CUDA loads its linear algebra on first use,
    which crashes if two threads race to it, so this must come before any pool.
    """
    try:
        matrices = 2 * torch.eye(2, device=device).expand(2, 2, 2)
        factors = torch.linalg.cholesky_ex(matrices @ matrices).L
        trace = torch.linalg.solve_triangular(factors, matrices, upper=False).sum().item()
    except Exception as error:
        return (str(error).strip() or repr(error)).partition("\n")[0].rstrip(".")
    return None if abs(trace - 4) < 0.1 else "its arithmetic is wrong"


@cache
def _warn_once(message: str) -> None:
    logger.warning(message)


@contextmanager
def full_precision() -> Iterator[None]:
    """Set aside a program's choice of TF32, bfloat16 or autocast, which are too coarse for Gram matrices."""
    with ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        try:
            if (before := torch.get_float32_matmul_precision()) != "highest":
                torch.set_float32_matmul_precision("highest")
                stack.callback(torch.set_float32_matmul_precision, before)
        except RuntimeError:
            # The program has used torch's newer switches, one for each backend.
            for backend in (getattr(torch.backends, name).matmul for name in ("cuda", "mkldnn")):
                stack.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
                backend.fp32_precision = "ieee"
        yield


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
