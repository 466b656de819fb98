"""This module holds the number that a job returns to its sweeper, and what a search made of those numbers."""

from pathlib import Path
from typing import Any

import yaml

from ilap_torch.core.errors import check_choice
from ilap_torch.storage.run_folder import COLUMNS, SALES, RunFolder

_KEYS = "instance", "round"
_MORE_IS_BETTER = "optimal_welfare", "welfare", "offers", *SALES


def check_objective(config: dict[str, Any]) -> None:
    """Refuse an objective that is no column of this run's metrics."""
    columns = COLUMNS + SALES * (config["rewards"] == "purchases")
    check_choice("objective", config["objective"], [name for name in columns if name not in _KEYS])


def cumulative_mean(folder: RunFolder, objective: str) -> float:
    """Return the column's sum over the rounds, as a mean over the instances."""
    metrics = folder.read_metrics(folder.read_config()["instances"], [*_KEYS, objective])
    return float(metrics.groupby("instance")[objective].sum().mean())


def direction(objective: str) -> str:
    """Say in Optuna's words which way the objective gets better."""
    return "maximize" if objective in _MORE_IS_BETTER else "minimize"


def best_trial(sweep: Path) -> str | None:
    """Describe the best trial, if Optuna's sweeper has left one in this folder."""
    file = sweep / "optimization_results.yaml"
    if file.is_file():
        results = yaml.safe_load(file.read_bytes())
    else:
        results = {}
    if "best_params" not in results:
        return None
    settings = " ".join(f"{key}={value}" for key, value in results["best_params"].items())
    return f"The best objective is {results['best_value']:,.6g}, with: {settings}"
