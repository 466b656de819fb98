"""A stand-in for a GPU: tensors that say they are on the meta device, and keep their numbers out of reach."""

import torch

from tests.support import Watcher

aten = torch.ops.aten
# These read the device's memory or wait for it, without an explicit transfer.
WAITING = {aten._local_scalar_dense, aten._linalg_check_errors, aten._linalg_eigh, aten.is_nonzero, aten.equal}
# These wait to learn the size of their result.
SIZED = {aten.nonzero, aten.unique_consecutive, aten._unique2, aten.masked_select}


def refused_by_cuda(operation, tensors):
    if operation is aten.bmm and tensors[0].shape[2] == 1:
        return {"a batch of outer products, without a C compiler"}
    if operation is aten.cumsum and tensors[0].is_floating_point():
        return {"a running sum of floats, in deterministic mode"}
    return set()


def mapped(function, value):
    """Of each tensor in an operation's arguments or results. torch's own `tree_map` would take most of the time."""
    if isinstance(value, list | tuple):
        return type(value)([mapped(function, each) for each in value])
    return function(value) if isinstance(value, torch.Tensor) else value


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, numbers):
        layout = {"strides": numbers.stride(), "storage_offset": numbers.storage_offset()}
        remote = cls._make_wrapper_subclass(cls, numbers.shape, **layout, dtype=numbers.dtype, device="meta")
        remote.numbers = numbers
        return remote

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), options=None):
        raise AssertionError(f"{operation} ran outside a DeviceSpy")


class DeviceSpy(Watcher):
    """Does the device's work on the CPU. It refuses to mix devices, and notes the size of each crossing."""

    def __init__(self):
        super().__init__()
        self.reads, self.writes, self.waits, self.sizings = [], [], 0, 0
        self.used, self.dtypes, self.refused = set(), set(), set()

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        tensors = []

        def on_host(tensor):
            tensors.append(tensor)
            return tensor.numbers if isinstance(tensor, Remote) else tensor

        arguments = mapped(on_host, arguments)
        options = {name: mapped(on_host, each) for name, each in (options or {}).items()}
        starts = any(tensor.is_meta for tensor in tensors)
        ends = starts if options.get("device") is None else options["device"].type == "meta"
        if not (starts or ends):
            return operation(*arguments, **options)
        if operation is aten._to_copy.default and starts != ends:
            (self.writes if ends else self.reads).append(arguments[0].numel())
        else:
            # Like CUDA, accept a host tensor only as a scalar.
            assert all(tensor.is_meta or tensor.ndim == 0 for tensor in tensors), f"{operation} mixes devices"
            self.used.add(operation)
            self.refused |= refused_by_cuda(operation.overloadpacket, tensors)
            self.dtypes.update(tensor.dtype for tensor in tensors)
            self.waits += operation.overloadpacket in WAITING
            self.sizings += operation.overloadpacket in SIZED
        if options.get("device") is not None:
            options["device"] = torch.device("cpu")
        result = operation(*arguments, **options)
        if not ends:
            return result
        mutable = tensors if operation._schema.is_mutable else []
        changed = {id(each.numbers): each for each in mutable if isinstance(each, Remote)}
        return mapped(lambda each: changed[id(each)] if id(each) in changed else Remote(each), result)
