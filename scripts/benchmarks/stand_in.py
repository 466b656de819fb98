"""A stand-in for a GPU: tensors that say they are on the meta device, and keep their numbers out of reach."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes, _get_current_dispatch_mode

aten = torch.ops.aten
# These read the device's memory or wait for it, without an explicit transfer.
WAITING = {aten._local_scalar_dense, aten._linalg_check_errors, aten._linalg_eigh, aten.is_nonzero, aten.equal}
# These wait to learn the size of their result. So does indexing by a mask.
SIZED = {aten.nonzero, aten.unique_consecutive, aten._unique2, aten.masked_select, aten.bincount}
INDEXING = {aten.index, aten.index_put, aten.index_put_}
# These give the device no work, and neither do views.
IDLE = {aten.empty, aten.empty_like, aten.empty_strided, aten.new_empty, aten.new_empty_strided, aten._unsafe_view}


def refused_by_cuda(operation: Any, tensors: list[torch.Tensor]) -> set[str]:
    if operation is aten.bmm and tensors[0].shape[2] == 1:
        return {"a batch of outer products, without a C compiler"}
    if operation is aten.cumsum and tensors[0].is_floating_point():
        return {"a running sum of floats, in deterministic mode"}
    return set()


def mapped(function: Callable[[torch.Tensor], Any], value: Any) -> Any:
    """Apply a function to each tensor in a nest of lists. torch's own `tree_map` would take most of the time."""
    if isinstance(value, list | tuple):
        return type(value)([mapped(function, each) for each in value])
    return function(value) if isinstance(value, torch.Tensor) else value


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, numbers: torch.Tensor) -> "Remote":
        layout = {"strides": numbers.stride(), "storage_offset": numbers.storage_offset()}
        remote = cls._make_wrapper_subclass(cls, numbers.shape, **layout, dtype=numbers.dtype, device="meta")
        remote.numbers = numbers
        return remote

    @classmethod
    def __torch_dispatch__(cls, operation: Any, *_: Any, **__: Any) -> None:
        raise AssertionError(f"{operation} ran outside a DeviceSpy")


class DeviceSpy(TorchDispatchMode):
    """It does the device's work on the CPU, refuses to mix devices, and counts.

    Attributes:
        reads, writes: the numbers in each transfer from the device, and to it.
        crossed: the bytes of them all.
        waits, sizings: how often an operation waited for the device, as `WAITING` and `SIZED` do.
        stalls: how many of the writes waited for it, as those do that are not marked `non_blocking`.
        launches: how many operations gave it work. A Triton kernel is one, and so is a transfer.
    """

    def __init__(self) -> None:
        super().__init__()
        self.reads, self.writes = [], []
        self.crossed = self.waits = self.sizings = self.stalls = self.launches = 0
        self.used, self.dtypes, self.refused = set(), set(), set()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Nothing here is compiled, and guarding each operation against that is slow."""
        return False

    def totals(self) -> np.ndarray:
        """Return the operations, the waits of every kind, and the bytes that have crossed."""
        return np.array([self.launches, len(self.reads) + self.waits + self.sizings + self.stalls, self.crossed])

    def __torch_dispatch__(self, operation: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        tensors = []

        def on_host(tensor: torch.Tensor) -> torch.Tensor:
            tensors.append(tensor)
            return tensor.numbers if isinstance(tensor, Remote) else tensor

        arguments = mapped(on_host, arguments)
        options = {name: mapped(on_host, each) for name, each in (options or {}).items()}
        starts = any(tensor.is_meta for tensor in tensors)
        ends = starts if options.get("device") is None else options["device"].type == "meta"
        if not (starts or ends):
            return operation(*arguments, **options)
        self.launches += not (operation.is_view or operation.overloadpacket in IDLE)
        if operation is aten._to_copy.default and starts != ends:
            (self.writes if ends else self.reads).append(arguments[0].numel())
            self.crossed += arguments[0].nbytes
            self.stalls += ends and not options.get("non_blocking")
        else:
            self._note(operation, arguments, tensors)
        if options.get("device") is not None:
            options["device"] = torch.device("cpu")
        result = operation(*arguments, **options)
        if not ends:
            return result
        mutable = tensors if operation._schema.is_mutable else []
        changed = {id(each.numbers): each for each in mutable if isinstance(each, Remote)}
        return mapped(lambda each: changed[id(each)] if id(each) in changed else Remote(each), result)

    def _note(self, operation: Any, arguments: Any, tensors: list[torch.Tensor]) -> None:
        # Like CUDA, accept a host tensor only as a scalar.
        assert all(tensor.is_meta or tensor.ndim == 0 for tensor in tensors), f"{operation} mixes devices"
        kind = operation.overloadpacket
        self.used.add(operation)
        self.refused |= refused_by_cuda(kind, tensors)
        self.dtypes.update(tensor.dtype for tensor in tensors)
        self.waits += kind in WAITING
        is_masked = kind in INDEXING and any(each is not None and each.dtype == torch.bool for each in arguments[1])
        self.sizings += kind in SIZED or is_masked


@contextmanager
def as_cuda(tile: int) -> Iterator[None]:
    """Let the stand-in take CUDA's ways, with its kernels run by Triton's interpreter in tiles of so many numbers.

    TRITON_INTERPRET=1 must have been set before Triton was imported.
    """
    with (
        mock.patch("ilap_torch.core.fused.CUDA", "meta"),
        mock.patch("ilap_torch.core.launching.TILE", tile),
        mock.patch("ilap_torch.core.launching._run", _interpret),
    ):
        yield


def _interpret(kernel: Any, grid: int, arguments: tuple[Any, ...], constants: dict[str, Any]) -> None:
    _get_current_dispatch_mode().launches += 1
    # A GPU says nothing of the arithmetic on infinities in lanes that are masked off.
    with _disable_current_modes(), np.errstate(all="ignore"):
        kernel[(grid,)](*mapped(lambda tensor: tensor.numbers, arguments), **constants)
