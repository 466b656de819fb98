"""Bring the content of an older provider or checkpoint up to the present format."""

from functools import reduce
from math import inf
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ilap_torch.storage._settings import settings_of_version_5

# Version 2's names, and version 3's.
_RENAMED = {"policy.watchman.": "policy.detector.", "known.pull": "known.weighted_residuals", ".doubt": ".variance"}
# The bins of an outlier filter's histogram in version 3.
_BINS = 3842


def migrate(content: dict[str, Any]) -> dict[str, Any]:
    """Return the content of a file of any version, as the present version has it."""
    # Version 5 only adds the parts that several processes write.
    if content["format_version"] < 4:
        content = _with_version_4_states(content)
    if content["format_version"] < 6:
        content = _from_version_5(content)
    # The index of a save in parts holds no state.
    if content["format_version"] < 7 and "parts" not in content:
        content = _from_version_6(content)
    if content["format_version"] < 8 and "parts" not in content:
        content = _from_version_7(content)
    return content


def _from_version_7(content: dict[str, Any]) -> dict[str, Any]:
    """Version 7 saved no pacer, and only a log that was all learnt. It forgot the ids of retracted events."""
    if content["kind"] == "checkpoint":
        return content | {"agents": list(map(_with_spread, content["agents"]))}
    timeline = content["timeline"]
    if timeline:
        marks = {"learnt": len(timeline["log"]["rows"]), "undone": inf, "waiting": False}
        checkpoints = [(time, state and _with_spread(state)) for time, state in timeline["checkpoints"]]
        timeline = timeline | {"log": timeline["log"] | marks | {"retracted": {}}, "checkpoints": checkpoints}
    return content | {"agent": _with_spread(content["agent"]), "timeline": timeline, "day": None}


def _with_spread(state: dict[str, Any]) -> dict[str, Any]:
    """Its Gibbs chains kept no deviations of their pairs, and looked for no fall or rise.

    So one on clicks or amounts was fitted at too high a level, or far worse, and starts afresh.
    """
    model = dict(state["model"])
    if "detector.users.odds" not in model:
        return state
    for name in ("detector.users.odds", "detector.items.odds"):
        model[name] = pad(model[name], (0, 2))
    model["model.spread.keys"] = model["history.keys"][:0]
    model["model.spread.deviations"] = model["history.pair_counts"][:0]
    extra = model["_extra_state"]
    if set(extra["links"]) - {"real"}:
        model["_extra_state"] = extra | {"links": []}
    return state | {"model": model}


def _from_version_6(content: dict[str, Any]) -> dict[str, Any]:
    """Version 6's policies were of one piece. What they stored is now their model's, under the same names."""
    if content["kind"] == "checkpoint":
        agents = [_agent_in_parts(state) for state in content["agents"]]
        return content | {"agents": agents, "callbacks": {}, "diagnostics_width": None}
    timeline = content["timeline"]
    if timeline:
        checkpoints = [(time, state and {"model": state, "explorer": {}}) for time, state in timeline["checkpoints"]]
        timeline = timeline | {"checkpoints": checkpoints}
    recipe = content["recipe"] | {"replaced": {}}
    return content | {"agent": _agent_in_parts(content["agent"]), "timeline": timeline, "recipe": recipe}


def _agent_in_parts(state: dict[str, Any]) -> dict[str, Any]:
    model = {name.removeprefix("policy."): value for name, value in state.items() if name.startswith("policy.")}
    # The prices were kept under the number of their LP in the round.
    return {"model": model, "explorer": {}, "prices": state["warm_starts._extra_state"].get(0)}


def _from_version_5(content: dict[str, Any]) -> dict[str, Any]:
    """Version 5's runs had no diagnostics, and its providers left some settings unsaid."""
    if content["kind"] == "checkpoint":
        return content | {"diagnostics": (0, 0)}
    if "recipe" not in content:
        return content
    recipe = content["recipe"]
    options, pricing = settings_of_version_5(recipe["options"], recipe["pricing"])
    return content | {"recipe": recipe | {"options": options, "pricing": pricing}}


def _with_version_4_states(content: dict[str, Any]) -> dict[str, Any]:
    version = content["format_version"]
    several = content["kind"] == "checkpoint"
    names = {1: ("policy", "policies"), 2: ("broker", "brokers"), 3: ("agent", "agents")}
    states = content.pop(names[version][several])
    if not several:
        states = [states]
    for step in (_from_version_1, _from_version_2, _from_version_3)[version - 1 :]:
        states = list(map(step, states))
    if several:
        return content | {"agents": states}
    return content | {"agent": states[0], "timeline": None}


def _from_version_3(state: dict[str, Any]) -> dict[str, Any]:
    """Version 3's outlier filters knew no common rewards beyond their fences."""
    extra = dict(state["policy._extra_state"])
    if "policy.detector.users.odds" in state:
        extra["filters"] = [each | {"common": [], "settled": False} for each in extra["filters"]]
    return state | {"policy._extra_state": extra}


def _from_version_2(state: dict[str, Any]) -> dict[str, Any]:
    """Version 2 had other names, and a sampler of its own for lr_bayes. The buffers of a user's policy keep theirs."""
    state = dict(state)
    extra = dict(state["policy._extra_state"])
    state["warm_starts._extra_state"] = state.pop("exchange._extra_state")
    if {"policy.model.users", "policy.model.average.known.pull"} <= state.keys():
        extra |= _lr_bayes(state)
    elif "screens" in extra:
        # A file without a swing holds a plain Gibbs chain.
        extra |= {"filters": extra.pop("screens"), "overrelaxation": extra.pop("swing", 0.0)}
    for name in [name for name in state if name.startswith(("policy.watchman.", "policy.model.average."))]:
        state[reduce(lambda name, pair: name.replace(*pair), _RENAMED.items(), name)] = state.pop(name)
    return state | {"policy._extra_state": extra}


def _lr_bayes(state: dict[str, Any]) -> dict[str, Any]:
    """Give its history and its chain the form of bayes's, in place. Returns what its extra state gains."""
    keys = state["policy.history.keys"]
    counts = state["policy.history.pair_counts"]
    sums = state["policy.history.pair_sums"]
    scatter = state["policy.history.scatter"]
    users = state.pop("policy.model.users")
    items = state.pop("policy.model.items")
    variances = state.pop("policy.model.variances")
    share = state.pop("policy.model.residual.share")
    # Only each instance's whole scatter was kept, so its repeated rewards share it.
    instances = keys // (users.shape[1] * items.shape[1])
    repeats = torch.zeros_like(scatter).index_add_(0, instances, counts - 1).clamp(min=1)
    columns = {
        "weights": counts,
        "zeros": 0 * counts,
        "totals": sums,
        "scatter": (counts - 1) * (scatter / repeats)[instances],
    }
    state |= {f"policy.history.pair_{name}": column.clone() for name, column in columns.items()}

    # The noise was not stored, but each pull is n (mean - entry) / (noise (1 + n share)).
    known = state["policy.model.average.known.keys"]
    entries = state["policy.model.average.known.entries"]
    pull = state["policy.model.average.known.pull"]
    places = torch.searchsorted(keys, known)
    counts = counts[places]
    sums = sums[places]
    instances = instances[places]
    noises = (sums - counts * entries) / (pull * (1 + counts * share.flatten()[instances]))
    noise = torch.stack([noises[instances == each].nanmedian() for each in range(len(users))]).view_as(share)
    # A chain that has not run has no links, and starts afresh.
    links = []
    if (noise > 0).all() and noise.isfinite().all():
        links = ["real"] * len(users)
    noise = noise.nan_to_num(1, 1, 1)
    state |= {"policy.model.noise": noise, "policy.model.residual": share * noise}
    for side, rows, prior in (("users", users, variances[0]), ("items", items, variances[1])):
        model = {"draw": rows, "mean": rows, "variances": prior[:, None]}
        cusum = dict.fromkeys(("odds", "variance"), 0 * rows[..., :1]) | dict.fromkeys(
            ("changes", "rewards", "recent_rate"), 0 * share
        )
        state |= {f"policy.model.{side}.{name}": tensor for name, tensor in model.items()}
        state |= {f"policy.detector.{side}.{name}": tensor for name, tensor in cusum.items()}
    empty = {"tensors": [keys.new_zeros(_BINS), keys[:0], keys[:0], keys[:0].double()], "zeros": 0, "successes": 0}
    return {"filters": [empty] * len(users), "links": links, "tentative": False, "overrelaxation": 0.0}


def _from_version_1(state: dict[str, Any]) -> dict[str, Any]:
    """Version 1 held a policy alone, with the solver's hints in it and dense arrays [B, N, M].

    Buffers that are not named here, such as those of a user's own policy, stay as they are.
    """
    state = dict(state)
    extra = dict(state["_extra_state"])
    hints = extra.pop("hints")
    counts = state.pop("history.counts")
    sums = state.pop("history.sums")
    scatter = state.pop("history.scatter")
    state |= _history("history", counts, sums, scatter)
    if {"turned_away", "user_factors"} <= state.keys():
        state |= _history("with_zeros", counts + state.pop("turned_away"), sums, scatter.clone())
    if {"model.pull", "model.mean", "model.level"} <= state.keys():
        state |= _average(state.pop("model.mean"), state.pop("model.pull"), state["history.keys"], state["model.users"])
    state["_extra_state"] = extra
    return {f"policy.{name}": value for name, value in state.items()} | {"exchange._extra_state": hints}


def _average(mean: Tensor, pull: Tensor, keys: Tensor, users: Tensor) -> dict[str, Tensor]:
    """Return lr_bayes's moving average: exact on the pairs with feedback, and its leading part elsewhere."""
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
