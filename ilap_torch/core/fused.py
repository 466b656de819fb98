"""Let a Triton kernel stand in for a function that is defined in torch, for float32 on a CUDA GPU.

A kernel is trusted on a device only once it has matched its definition there. This module loads neither torch nor
Triton until a kernel is wanted.
"""

import logging
import os
import threading
from collections.abc import Callable
from functools import update_wrapper
from importlib import import_module
from typing import Any, Generic, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

logger = logging.getLogger(__name__)
# The kind of device that takes the kernels. Checks without a GPU name their stand-in here.
CUDA = "cuda"
# The market of a first check. Its sides are odd, so that the last tile of each is partly empty.
_TRIAL_USERS = 301
_TRIAL_ITEMS = 77
# Float32 sums of some hundred terms differ by less than this in another order, and a wrong index by far more.
_TOLERANCE = 1e-3

# Threads that clear markets side by side must not compile a kernel twice. One kernel's trial may call another.
_checking = threading.RLock()


def on_cuda(numbers: Any) -> bool:
    """Say whether an array, a tensor, or something made of tensors is on a CUDA GPU."""
    return getattr(numbers.device, "type", None) == CUDA


class Fused(Generic[Arguments, Result]):
    """This pairs a `definition` with the function of this `name` in a `module` of Triton kernels.

    The first argument of a call says where its numbers are. A kernel returns `NotImplemented` for a call that does not
    suit it. The module's function `try_NAME(function, draws)` calls either of the two on random input, and returns the
    tensors in which they must agree.
    """

    def __init__(self, definition: Callable[Arguments, Result], module: str, name: str) -> None:
        update_wrapper(self, definition)
        self.definition = definition
        self.name = name
        self._module = module
        # For each device that has been tried, why the kernel stands aside there, or None if it is in use.
        self.faults: dict[Any, str | None] = {}

    def __call__(self, *arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        numbers: Any = arguments[0]
        if self.is_taken_for(numbers):
            from triton.errors import TritonError

            try:
                result = self.kernel(*arguments, **options)
                if result is not NotImplemented:
                    return result
            except TritonError as error:
                # Triton compiles again for other shapes, and that may fail. It does so before any input is changed.
                self._stand_aside(numbers.device, error)
        return self.definition(*arguments, **options)

    @property
    def kernel(self) -> Callable[Arguments, Result]:
        return getattr(import_module(self._module), self.name)

    def is_taken_for(self, numbers: Any) -> bool:
        """Say whether the kernel serves numbers of this type on this device."""
        if not on_cuda(numbers) or numbers.dtype.itemsize != 4 or os.environ.get("ILAP_KERNELS") == "0":
            return False
        if numbers.device not in self.faults:
            self.fault_on(numbers.device)
        return self.faults[numbers.device] is None

    def fault_on(self, device: Any) -> str | None:
        """Say why the kernel stands aside on this device, or return None. The first call tries it."""
        with _checking:
            if device not in self.faults:
                try:
                    self.compare(device, _TRIAL_USERS, _TRIAL_ITEMS)
                    self.faults[device] = None
                # Triton may be missing, lack a C compiler or not know this GPU, and each shows as another error.
                except Exception as error:
                    self._stand_aside(device, error)
        return self.faults[device]

    def compare(self, device: Any, users: int, items: int, seed: int = 0) -> None:
        """Raise `AssertionError` unless the kernel matches its definition in a random market of this size."""
        from torch.testing import assert_close

        expected = self.trial(self.definition, device, users, items, seed)
        actual = self.trial(self.kernel, device, users, items, seed)
        for ours, theirs in zip(actual, expected, strict=True):
            assert_close(ours.cpu(), theirs.cpu(), rtol=_TOLERANCE, atol=_TOLERANCE, equal_nan=True)

    def trial(self, function: Callable[..., Any], device: Any, users: int, items: int, seed: int = 0) -> list[Any]:
        """Call a function in this one's place, on random input."""
        from ilap_torch.core.launching import Draws

        return getattr(import_module(self._module), f"try_{self.name}")(function, Draws(device, users, items, seed))

    def _stand_aside(self, device: Any, error: Exception) -> None:
        reason = (str(error).strip() or repr(error)).partition("\n")[0]
        # One cause, such as a missing compiler, strikes every kernel and is told once.
        if all(reason not in other.faults.values() for other in FUSED):
            logger.warning("The kernel %s stands aside on %s for its slower definition: %s", self.name, device, reason)
        self.faults[device] = reason


# All the fused functions of the modules that have been imported.
FUSED: list[Fused] = []


def fused(module: str, name: str) -> Callable[[Callable[Arguments, Result]], Fused[Arguments, Result]]:
    """Return a decorator for a definition whose kernel has this name in this module."""

    def decorate(definition: Callable[Arguments, Result]) -> Fused[Arguments, Result]:
        function = Fused(definition, module, name)
        FUSED.append(function)
        return function

    return decorate
