"""This module makes the content of summary.json."""

import platform
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import torch

from ilap_torch import __version__
from ilap_torch.core.shards import Shards
from ilap_torch.simulation._group import PHASES
from ilap_torch.simulation._module import Simulation
from ilap_torch.storage.run_folder import TOTALS

_PACKAGES = ("torch", "numpy", "scipy", "numba", "pytorch-lightning", "hydra-core")
# So many rounds, evenly spaced in their logarithm, draw the bound as a smooth curve.
_BOUND_POINTS = 40


def versions() -> dict[str, str]:
    own = {"ilap-torch": __version__, "python": platform.python_version()}
    return own | {package: version(package) for package in _PACKAGES}


def summarise(simulation: Simulation, metrics: pd.DataFrame, device: torch.device, shards: Shards) -> dict[str, Any]:
    rounds = simulation.round
    totals = metrics.groupby("instance")[["optimal_welfare", "welfare", *TOTALS, "offers"]].sum()
    if len(totals) > 1:
        deviation = totals.std()
    else:
        deviation = totals.std(ddof=0)
    summary = {
        "rounds": rounds,
        "instances": len(totals),
        "cumulative": {name: {"mean": totals[name].mean(), "std": deviation[name]} for name in totals},
        "seconds_per_round": simulation.seconds["total"] / rounds,
        "thread_seconds_per_round": {phase: simulation.seconds[phase] / rounds for phase in PHASES},
        "device": str(device),
        "processes": shards.size,
        "versions": versions(),
    }
    explorer = simulation.groups[0].policy.explorer
    if explorer.regret_bound(1) is not None:
        horizons = np.unique(np.geomspace(1, rounds, _BOUND_POINTS).round().astype(int)).tolist()
        summary["bound"] = {
            "round": horizons,
            "regret": [explorer.regret_bound(horizon) for horizon in horizons],
            "regret_with_rejections": [explorer.regret_bound(horizon, rejections=True) for horizon in horizons],
        }
    return summary
