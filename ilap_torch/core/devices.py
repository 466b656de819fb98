"""Choose a torch device, and cross between it and the host."""

import logging
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from math import prod
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ilap_torch.core.errors import InputError
from ilap_torch.core.fused import on_cuda
from ilap_torch.core.memory import host_memory, peak_host_memory

logger = logging.getLogger(__name__)
# From this many bytes, NumPy asks Linux for huge pages.
_HUGE = 2**22


class Placed(Protocol):
    """This is a tensor, or something made of them."""

    @property
    def dtype(self) -> torch.dtype: ...

    @property
    def device(self) -> torch.device: ...


def resolve_device(name: str | torch.device, gpu: int | None = None) -> torch.device:
    """Return the device called `name`: auto, cpu, gpu, cuda, cuda:K or mps. `gpu` is the K, where the name has none.

    `auto` is a CUDA GPU that works, or else the CPU. MPS solves a batch one matrix at a time, so it must be named.
    """
    name = str(name)
    present = {"cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available()), "cpu": 1}
    best = {"auto": "cpu", "gpu": "cuda"}
    if present["cuda"]:
        best["auto"] = "cuda"
    if present["mps"]:
        best["gpu"] = "mps"
    kind, _, number = best.get(name, name).partition(":")
    if kind not in present or (number and not number.isdigit()):
        raise InputError(f"Unknown device {name!r}. Use auto, cpu, gpu, cuda, cuda:K or mps.")
    index: int | None
    if number:
        index = int(number)
    elif kind == "cuda":
        index = gpu
    else:
        index = None
    if (index or 0) >= present[kind]:
        asked = name if gpu is None else f"cuda:{gpu}"
        raise InputError(
            f"Device {asked!r} is not available: torch {torch.__version__} sees "
            f"{present['cuda']} CUDA GPUs here. Choose cpu or auto, or install a build of torch for your GPU."
        )
    full_name = kind if index is None else f"{kind}:{index}"
    device = torch.device(full_name)
    if kind == "cpu":
        return device
    fault = kernel_fault(device)
    if not fault:
        return device
    cause = f"torch {torch.__version__} cannot compute on {device}: {fault}"
    if name != "auto":
        raise InputError(f"{cause}. Choose cpu, or install a build of torch for this GPU and its driver.")
    _warn_once(f"Using the CPU, since {cause}. `ilap doctor` says more.")
    return torch.device("cpu")


@cache
def kernel_fault(device: torch.device) -> str | None:
    """Say what goes wrong when the device factorises a small matrix, if anything.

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
def standard_settings() -> Iterator[None]:
    """Set aside a program's default device, and its TF32, bfloat16 or autocast: too coarse for Gram matrices."""
    with ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        if not torch.empty(0).is_cpu:
            stack.enter_context(torch.device("cpu"))
        stack.enter_context(_full_precision)
        yield


class _FullPrecision:
    """The precision of products belongs to the whole process, so the last thread to leave puts it back."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._undo = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            self._inside += 1
            if self._inside > 1:
                return
            # Newer versions of torch have a switch for each backend, all of which the older switch overwrites.
            backends: list[Any] = [
                getattr(each, "matmul", None) for each in (torch.backends.cuda, torch.backends.mkldnn)
            ]
            backends = [each for each in backends if hasattr(each, "fp32_precision")]
            for backend in backends:
                self._undo.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
            try:
                before = torch.get_float32_matmul_precision()
                if before != "highest":
                    torch.set_float32_matmul_precision("highest")
                    self._undo.callback(torch.set_float32_matmul_precision, before)
            except RuntimeError:
                # The older switch cannot be read once a program has set a newer one.
                for backend in backends:
                    backend.fp32_precision = "ieee"

    def __exit__(self, *details: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._undo.close()


_full_precision = _FullPrecision()


def suits_kernels(numbers: Placed) -> bool:
    """Say whether these numbers are of the kind that the compiled kernels take."""
    return numbers.device.type == "cpu" and numbers.dtype == torch.float32


def empty(like: Tensor, *shape: int) -> Tensor:
    """Return an uninitialised tensor of the type of `like`, on its device.

    On a CPU a large one is NumPy's, whose huge pages are four times as quick to fill.
    """
    if like.is_cpu and prod(shape) * like.itemsize >= _HUGE:
        return torch.from_numpy(np.empty(shape, like.new_empty(0).numpy().dtype))
    return like.new_empty(shape)


def zeros(like: Tensor, *shape: int) -> Tensor:
    """Return zeros of the type of `like`, on its device. On a CPU a large one takes memory only where it is written."""
    if like.is_cpu and prod(shape) * like.itemsize >= _HUGE:
        return torch.from_numpy(np.zeros(shape, like.new_empty(0).numpy().dtype))
    return like.new_zeros(shape)


def host_view(tensor: Tensor) -> np.ndarray:
    """Return a CPU's tensor as a kernel takes it. It is copied only if it is not contiguous."""
    return tensor.contiguous().numpy()


def device_memory(device: torch.device) -> int:
    """Return how many bytes work on this device may use."""
    if device.type == "cuda":
        # What this process holds already is counted by whoever asks.
        return torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device)
    if device.type == "mps":
        return torch.mps.recommended_max_memory()
    return host_memory()


def peak_memory(device: torch.device) -> int:
    """Return the most bytes that this process has held on the device. MPS only tells what it holds now."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    if device.type == "mps":
        return torch.mps.driver_allocated_memory()
    return peak_host_memory()


def with_float64(device: torch.device) -> torch.device:
    """Return this device, or the CPU if it has no float64."""
    if device.type == "cuda":
        return device
    return torch.device("cpu")


def to_host(tensor: Tensor) -> np.ndarray:
    """Read a tensor. On a GPU this waits for all queued work, so no loop over blocks does it."""
    return tensor.cpu().numpy()


def all_to_host(*tensors: Tensor) -> list[np.ndarray]:
    """Read several tensors of one device, with one wait for all of them."""
    if tensors[0].is_cpu:
        return [tensor.numpy() for tensor in tensors]
    # With the widest numbers first, each tensor's bytes are aligned for its type, and need no copy.
    order = sorted(range(len(tensors)), key=lambda place: -tensors[place].itemsize)
    flat = [tensors[place].contiguous().reshape(-1).view(torch.uint8) for place in order]
    parts = dict(zip(order, torch.cat(flat).cpu().split([len(each) for each in flat]), strict=True))
    return [parts[place].view(like.dtype).view(like.shape).numpy() for place, like in enumerate(tensors)]


def sent(tensor: Tensor, like: Placed) -> Tensor:
    """Send a tensor from the host to the device of `like`. CUDA stages a copy, so it need not wait for queued work."""
    return tensor.to(like.device, non_blocking=on_cuda(like))


def to_device(array: np.ndarray, like: Placed) -> Tensor:
    """Put an array beside `like`. Floats take its type first, since MPS has no float64."""
    # torch takes neither negative strides nor read-only memory.
    if not (array.flags.c_contiguous and array.flags.writeable):
        array = array.copy()
    tensor = torch.from_numpy(array)
    if tensor.is_floating_point():
        tensor = tensor.to(like.dtype)
    return sent(tensor, like)
