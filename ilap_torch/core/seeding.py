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


def spread_sample(count: int, most: int) -> np.ndarray:
    """Return at `most` so many places below `count`, in order, and the same ones each time.

    One is drawn from each of so many equal stretches. Even intervals could meet only one kind of row in a table that
    repeats a pattern, and a plain draw could miss a kind that stands together.
    """
    if count <= most:
        return np.arange(count)
    edges = np.arange(most + 1) * count // most
    return stream(0, 0, "sample").integers(edges[:-1], edges[1:])
