"""A policy's state for some users, from the states of policies that had them among others."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ilap_torch.learning import PairTable
from ilap_torch.policies._policy import Policy
from ilap_torch.storage.parts import Piece


def joined_state(policy: Policy, pieces: Sequence[Piece], prefix: str = "") -> dict[str, Any]:
    """The state for this `policy`, whose users are those of the `pieces`. All that is not theirs is the first piece's.

    Args:
        policy: gives the shapes, and is not changed.
        pieces: of state dictionaries.
        prefix: of the policy's names in them.

    Example:
        >>> whole, half = (CxRwe(problem=Problem(users, 1, 1, features=np.ones((1, 1, 1)))) for users in (2, 1))
        >>> whole.observe([Feedback(np.array([0, 1]), np.array([0, 0]), np.array([0.25, 0.75]))])
        >>> joined_state(half, [Piece(whole.state_dict(), 2, range(1, 2), 0)])["history.pair_sums"]
        tensor([0.7500])
    """
    state = dict(pieces[0].state)
    if len(pieces) == 1 and len(pieces[0].users) == pieces[0].size:
        return state
    for name in policy.user_buffers or ():
        rows = torch.cat([each.state[prefix + name][:, each.users.start : each.users.stop] for each in pieces], 1)
        # A policy with no users has one idle place.
        state[prefix + name] = rows if rows.shape[1] else policy.get_buffer(name).clone()
    for name, table in policy.named_modules(prefix=prefix.rstrip(".")):
        if isinstance(table, PairTable):
            names = [f"{name}.{column}" for column in table.names]
            columns = list(map(torch.cat, zip(*(_cut(each, names, table.shape) for each in pieces), strict=True)))
            order = columns[0].argsort(stable=True) if table.shape[0] > 1 else slice(None)
            state |= {name: column[order] for name, column in zip(names, columns, strict=True)}
    extra = f"{prefix}_extra_state"
    return state | {extra: policy.joined_extra_state([each.at(extra) for each in pieces])}


def _cut(piece: Piece, names: Sequence[str], shape: tuple[int, int, int]) -> list[Tensor]:
    """The keys, for a table of this `shape`, and the other columns of the piece's users."""
    (keys, *columns), (_, height, width), before = map(piece.state.__getitem__, names), shape, max(piece.size, 1)
    kept = piece.has(keys // width % before)
    keys = keys[kept]
    keys += (keys // (width * before) * (height - before) + piece.shift) * width
    return [keys, *(column[kept] for column in columns)]
