"""Random streams named by what they are for.

No generator is carried from round to round. A draw depends on the seed, the instance, its purpose and
the round alone, so it is the same on any device, in any batch, and after a restart.
"""

import zlib
from collections.abc import Sequence

import numpy as np

from ilap_torch.core.threads import in_parallel, shares

# A long draw is split into shares of at least so many rows, and into at most so many.
_SHARE, _MOST_SHARES = 2**13, 32


def stream(seed: int, instance: int, purpose: str, round_number: int = 0) -> np.random.Generator:
    """A fresh generator, independent of those with other arguments."""
    key = (instance, zlib.crc32(purpose.encode()), round_number)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def standard_normals(generators: Sequence[np.random.Generator], rows: int, columns: int) -> np.ndarray:
    """Each generator's [rows, columns], in float32. Threads share a long draw, and their number does not change it."""
    drawn, tasks = np.empty((len(generators), rows, columns), np.float32), []
    count = min(1 << (rows // (2 * _SHARE)).bit_length(), _MOST_SHARES)
    for generator, out in zip(generators, drawn, strict=True):
        sources = zip([generator, *generator.spawn(count - 1)], shares(rows, count), strict=True)
        tasks += [(source, out[start:end]) for source, (start, end) in sources]
    # A normal takes as long as reading some thirty numbers.
    in_parallel(lambda task: task[0].standard_normal(dtype=np.float32, out=task[1]), tasks, 32 * drawn.size)
    return drawn
