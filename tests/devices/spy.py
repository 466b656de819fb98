"""Run a policy on the meta device, which has shapes but no data, as a stand-in for a GPU."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

aten = torch.ops.aten
# These read the device's memory or wait for it, without an explicit transfer.
WAITING = {aten._local_scalar_dense, aten._linalg_check_errors, aten._linalg_eigh, aten.is_nonzero, aten.equal}


class DeviceSpy(TorchDispatchMode):
    """Refuses to mix devices, counts crossings, and answers a read with made-up values."""

    def __init__(self):
        super().__init__()
        self.reads = self.writes = self.waits = self.operations = 0
        self.used, self.dtypes = set(), set()

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        options = options or {}
        tensors = [leaf for leaf in tree_leaves((arguments, options)) if isinstance(leaf, torch.Tensor)]
        on_device = any(tensor.is_meta for tensor in tensors)
        target = options.get("device")
        if operation is aten._to_copy.default and target is not None and (target.type == "meta") != on_device:
            if on_device:
                self.reads += 1
                return torch.rand(arguments[0].shape, dtype=arguments[0].dtype)
            self.writes += 1
        elif on_device:
            # Like CUDA, accept a host tensor only as a scalar.
            assert all(tensor.is_meta or tensor.ndim == 0 for tensor in tensors), f"{operation} mixes devices"
            self.operations += 1
            self.used.add(operation)
            self.dtypes.update(tensor.dtype for tensor in tensors)
            self.waits += operation.overloadpacket in WAITING
            if operation is aten._local_scalar_dense.default:
                return 1.0
        return operation(*arguments, **options)
