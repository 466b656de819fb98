"""Each random stream is named by what it is for.

No generator is carried from round to round. A draw depends on the seed, the instance, its purpose and
the round alone, so it is the same on any device, in any batch, and after a restart.
"""

import zlib

import numpy as np


def stream(seed: int, instance: int, purpose: str, round_number: int = 0) -> np.random.Generator:
    """Return a fresh generator, independent of those with other arguments."""
    key = (instance, zlib.crc32(purpose.encode()), round_number)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
