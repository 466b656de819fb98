"""Upper estimates of a policy's memory, in bytes for one instance."""

import torch

from ilap_torch.market import BYTES_PER_PAIR


def state_bytes(users: int, items: int, dtype: torch.dtype) -> int:
    """What stays from round to round: up to five numbers a pair."""
    return 5 * users * items * dtype.itemsize


def working_bytes(users: int, items: int, rank: int, dtype: torch.dtype) -> int:
    """What a round needs on the device besides: temporaries for each pair and each Gram matrix."""
    return (12 * users * items + 8 * (users + items) * (rank + 1) ** 2) * dtype.itemsize


def solver_bytes(users: int, items: int, solver: str) -> int:
    """What a round needs on the host."""
    return users * items * BYTES_PER_PAIR[solver]
