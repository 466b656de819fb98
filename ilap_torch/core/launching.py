"""The Triton kernels share these things: the size of a tile, the launch, and random input for a trial."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

# A program works on about this many numbers at once, which is 16 in the registers of each of its threads.
TILE = 2**12
_NUMBERS_PER_WARP = 2**9
# No program holds a longer row.
WIDEST = 2**14
# Nearly every user's list is shorter than this.
_PAIRS_AT_ONCE = 16
# A tile of users takes as long as its longest list.
_MOST_USERS = 2048
# With fewer warps the kernels spill their registers, and with more a thread would have less than 128.
_LEAST_WARPS = 8
_MOST_WARPS = 16


def padded(size: int, least: int = 1) -> int:
    """Round a size up to a power of two, as each side of a tile must be."""
    return 1 << (max(size, least) - 1).bit_length()


def rows_in_tile(width: int, least: int = 1) -> int:
    """Return how many rows of this padded width make a tile."""
    return max(TILE // width, least)


def by_user(size: int) -> tuple[int, dict[str, int]]:
    """Return the programs and the constants of a kernel that goes through so many users' pairs.

    A program takes a `tile` of users, and so many `lanes` of each one's pairs at a time.
    """
    # Such a kernel holds about four times as many tensors as the others.
    tile = min(rows_in_tile(4 * _PAIRS_AT_ONCE), _MOST_USERS)
    return programs(size, tile), {"tile": tile, "lanes": _PAIRS_AT_ONCE}


def programs(count: int, each: int) -> int:
    """Return how many programs cover so many rows, if each takes so many."""
    return -(-count // each)


def warps_for(numbers: int) -> int:
    """Return how many warps a program needs to hold so many numbers."""
    return min(max(numbers // _NUMBERS_PER_WARP, _LEAST_WARPS), _MOST_WARPS)


def launch(kernel: Any, grid: int, *arguments: Any, **constants: Any) -> None:
    """Run a kernel in so many programs, on the GPU of its first argument. All its tensors must be contiguous."""
    assert all(each.is_contiguous() for each in arguments if isinstance(each, Tensor))
    # Triton takes none of NumPy's numbers.
    arguments = tuple(each.item() if isinstance(each, np.generic) else each for each in arguments)
    if grid:
        _run(kernel, grid, arguments, {"num_warps": _LEAST_WARPS} | constants)


def _run(kernel: Any, grid: int, arguments: tuple[Any, ...], constants: dict[str, Any]) -> None:
    """Checks without a GPU replace this function."""
    # Triton launches on the current GPU, wherever the tensors are.
    with torch.cuda.device(arguments[0].device):
        kernel[(grid,)](*arguments, **constants)


class Draws:
    """This draws seeded random tensors on a `device`, for a market of so many `users` and `items`."""

    def __init__(self, device: torch.device, users: int, items: int, seed: int) -> None:
        self.device = device
        self.users = users
        self.items = items
        self.generator = np.random.default_rng(seed)

    def placed(self, array: np.ndarray) -> Tensor:
        """Put an array on the device, with its floats as float32."""
        if array.dtype.kind == "f":
            array = array.astype(np.float32)
        return torch.from_numpy(array).to(self.device)

    def uniform(self, *shape: int) -> Tensor:
        """Draw numbers from 0 to 1."""
        return self.placed(self.generator.random(shape, np.float32))

    def whole(self, end: int, *shape: int) -> Tensor:
        """Draw whole numbers from 0 up to `end`."""
        return self.placed(self.generator.integers(end, size=shape))

    def keys(self, each: int) -> np.ndarray:
        """Draw the ascending flat keys of about so many pairs for each user. Some users have none."""
        count = self.users * each
        users = self.generator.choice(self.generator.integers(self.users, size=self.users * 3), count)
        return np.unique(users * self.items + self.generator.integers(self.items, size=count))
