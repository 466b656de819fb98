"""Run a user's own class so that its work repeats. It may draw from the global generators, which ours never do."""

import random
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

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
    with _TURN, torch.inference_mode(False), torch.enable_grad(), ExitStack() as restoring:
        # `torch.manual_seed` would take longer than a small round's work, and would seed GPUs that start later.
        for generator in (torch.default_generator, *torch.cuda.default_generators):
            restoring.callback(generator.set_state, generator.get_state())
            generator.manual_seed(seed)
        if torch.backends.mps.is_available():
            restoring.callback(torch.mps.set_rng_state, torch.mps.get_rng_state())
            torch.mps.manual_seed(seed)
        restoring.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        np.random.seed(seed)  # noqa: NPY002
        restoring.callback(random.setstate, random.getstate())
        random.seed(seed)
        yield
