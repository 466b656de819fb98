"""This module puts together a policy's state for some users, from policies that had them among others."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ilap_torch.learning import PairTable
from ilap_torch.policies._algorithm import Algorithm
from ilap_torch.policies._part import Part
from ilap_torch.storage.parts import Piece

_EXTRA = "_extra_state"


def joined_state(policy: Algorithm, pieces: Sequence[Piece]) -> dict[str, Any]:
    """Return the state for a policy whose users are those of the pieces. All that is not theirs is the first piece's.

    Args:
        policy: gives the shapes, and is not changed.
        pieces: of what policies have `stored`.
    """
    if len(pieces) == 1 and len(pieces[0].users) == pieces[0].size:
        return pieces[0].state
    state = {role: _joined(part, [each.at(role) for each in pieces]) for role, part in policy.parts.items()}
    state["model"][_EXTRA] = policy.model.joined_extra_state([each.at("model", _EXTRA) for each in pieces])
    return state


def _joined(part: Part, pieces: Sequence[Piece]) -> dict[str, Any]:
    state = dict(pieces[0].state)
    for attribute in part.user_buffers or ():
        name = part.stored_name(attribute)
        rows = torch.cat([each.state[name][:, each.users.start : each.users.stop] for each in pieces], 1)
        # A policy with no users has one idle place.
        if rows.shape[1]:
            state[name] = rows
        else:
            state[name] = part.get_buffer(attribute).clone()
    for attribute, table in part.named_modules():
        if isinstance(table, PairTable):
            names = [part.stored_name(f"{attribute}.{column}") for column in table.names]
            by_piece = [_cut(each, names, table.shape) for each in pieces]
            columns = [torch.cat(column) for column in zip(*by_piece, strict=True)]
            order: torch.Tensor | slice
            if table.shape[0] > 1:
                order = columns[0].argsort(stable=True)
            else:
                order = slice(None)
            state |= {name: column[order] for name, column in zip(names, columns, strict=True)}
    return state


def _cut(piece: Piece, names: Sequence[str], shape: tuple[int, int, int]) -> list[Tensor]:
    """Return the keys, for a table of this `shape`, and the other columns of the piece's users."""
    keys, *columns = (piece.state[name] for name in names)
    _, height, width = shape
    old_height = max(piece.size, 1)
    kept = piece.has(keys // width % old_height)
    keys = keys[kept]
    keys += (keys // (width * old_height) * (height - old_height) + piece.shift) * width
    return [keys, *(column[kept] for column in columns)]
