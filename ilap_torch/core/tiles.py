"""A Triton program goes through the pairs of a tile of users, as `launching.by_user` lays it out."""

import triton
import triton.language as tl


@triton.jit
def tile_of_users(
    starts: tl.tensor, size: tl.tensor, tile: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """Return this program's users [tile, 1], which of them exist, where their pairs start, and how many they have."""
    users = tl.program_id(0) * tile + tl.arange(0, tile)[:, None]
    is_user = users < size
    first = tl.load(starts + users, is_user, 0)
    return users, is_user, first, tl.load(starts + users + 1, is_user, 0) - first


@triton.jit
def next_pairs(
    order: tl.tensor, first: tl.tensor, count: tl.tensor, turn: tl.tensor, lanes: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Return the places [tile, lanes] of the users' pairs from this turn on, and which of those exist."""
    turns = turn + tl.arange(0, lanes)[None, :]
    is_pair = turns < count
    return tl.load(order + first + turns, is_pair, 0), is_pair
