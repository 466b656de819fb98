"""Bring the content of an older provider or checkpoint up to the present format."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad


def migrate(content: dict[str, Any]) -> dict[str, Any]:
    if content["format_version"] == 1:
        if content["kind"] == "checkpoint":
            content["brokers"] = [_from_version_1(state) for state in content.pop("policies")]
        else:
            content["broker"] = _from_version_1(content.pop("policy"))
    return content


def _from_version_1(state: dict[str, Any]) -> dict[str, Any]:
    """Version 1 held a policy alone, with the solver's hints in it and dense arrays [B, N, M].

    Buffers that are not named here, such as those of a user's own policy, stay as they are.
    """
    state, extra = dict(state), dict(state["_extra_state"])
    hints = extra.pop("hints")
    counts, sums, scatter = (state.pop(f"history.{name}") for name in ("counts", "sums", "scatter"))
    state |= _history("history", counts, sums, scatter)
    if {"turned_away", "user_factors"} <= state.keys():
        state |= _history("with_zeros", counts + state.pop("turned_away"), sums, scatter.clone())
    if {"model.pull", "model.mean", "model.level"} <= state.keys():
        state |= _average(state.pop("model.mean"), state.pop("model.pull"), state["history.keys"], state["model.users"])
    state["_extra_state"] = extra
    return {f"policy.{name}": value for name, value in state.items()} | {"exchange._extra_state": hints}


def _average(mean: Tensor, pull: Tensor, keys: Tensor, users: Tensor) -> dict[str, Tensor]:
    """lr_bayes's moving average: exact on the pairs with feedback, and its leading part elsewhere."""
    rank = users.shape[2] + 1
    left, singular, right = torch.linalg.svd(mean, full_matrices=False)
    sides = {"users": left * singular[:, None], "items": right.mT}
    parts = {name: pad(side, (0, rank))[..., :rank] for name, side in sides.items()}
    parts |= {"known.keys": keys, "known.entries": mean.flatten()[keys], "known.pull": pull.flatten()[keys]}
    return {f"model.average.{name}": tensor for name, tensor in parts.items()}


def _history(name: str, counts: Tensor, sums: Tensor, scatter: Tensor) -> dict[str, Tensor]:
    keys = counts.flatten().nonzero()[:, 0]
    parts = {"keys": keys, "pair_counts": counts.flatten()[keys], "pair_sums": sums.flatten()[keys], "scatter": scatter}
    return {f"{name}.{part}": tensor for part, tensor in parts.items()}
