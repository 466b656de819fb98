"""Run a user's own class so that its work repeats. It may draw from the global generators, which ours never do."""

import random
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import numpy as np
import torch

# All threads share the global generators, so they must take turns.
_TURN = threading.RLock()


def running(owner: object, source: Callable[[], np.random.Generator]) -> AbstractContextManager[None]:
    """Return the context for calls of the `owner`: `seeded` from the `source` if its class is a user's."""
    if type(owner).__module__.startswith("ilap_torch."):
        return nullcontext()
    return seeded(source())


@contextmanager
def seeded(source: np.random.Generator) -> Iterator[None]:
    """Within this, autograd is on and the generators of torch, NumPy and Python follow the `source`.

    Afterwards they go on as they were, so the calling program's own draws are not disturbed.
    """
    seed = int(source.integers(2**32))
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with _TURN, torch.random.fork_rng(gpus), torch.inference_mode(False), torch.enable_grad():
        of_numpy = np.random.get_state()  # noqa: NPY002
        of_python = random.getstate()
        torch.manual_seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        random.seed(seed)
        try:
            yield
        finally:
            np.random.set_state(of_numpy)  # noqa: NPY002
            random.setstate(of_python)
