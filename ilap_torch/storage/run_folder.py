"""This module holds the files of a run, for the code that writes them and the code that reads them."""

import io
import json
from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from ilap_torch.core.errors import InputError
from ilap_torch.storage._settings import config_of_version_6, request_of_version_6, settings_of_version_5
from ilap_torch.storage.files import FORMAT_VERSION, check_version, write_atomically

# The metrics that are summed over rounds, with their headings in tables.
TOTALS = {
    "regret": "regret",
    "instability": "instability",
    "regret_with_rejections": "regret (rej.)",
    "instability_with_rejections": "instability (rej.)",
    "rejections": "rejections",
}
COLUMNS = (
    *("instance", "round", "optimal_welfare", "welfare", *TOTALS),
    *("offers", "offered_price", "equilibrium_price", "true_price"),
)
# A run on purchases has these too.
SALES = "sales", "revenue"
# Prefixes of the config keys that say how long and where a run goes on, rather than what it simulates.
OPERATIONAL = (
    *("rounds", "objective", "checkpoint_every", "diagnostics_every"),
    *("workers", "threads", "group_size", "trainer."),
)
_SECTIONS = ("algorithm", "dataset", "market", "pricing", "trainer")
# Keys that older runs lack, with the values that those runs had in effect.
_LATER_KEYS = {
    "objective": "regret",
    "diagnostics_every": None,
    "typos": 0.0,
    "features": None,
    "feature_share": 1.0,
    "drift": {"every": None, "items": 0.5, "users": 0.0},
}


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def config(self) -> Path:
        return self.path / "config.yaml"

    @property
    def request(self) -> Path:
        return self.path / "request.yaml"

    @property
    def metrics(self) -> Path:
        return self.path / "metrics.csv"

    @property
    def diagnostics(self) -> Path:
        return self.path / "diagnostics.csv"

    @property
    def prices(self) -> Path:
        return self.path / "prices.csv"

    @property
    def summary(self) -> Path:
        return self.path / "summary.json"

    @property
    def checkpoint(self) -> Path:
        return self.path / "checkpoint.ckpt"

    @property
    def events(self) -> Path:
        return self.path / "events.out.tfevents.0.ilap"

    @property
    def hparams(self) -> Path:
        """TensorBoard reads files in the order of their names, and keeps the first settings that it finds."""
        return self.path / "events.out.tfevents.0.hparams"

    @classmethod
    def below(cls, root: Path) -> list["RunFolder"]:
        """Return every run at or under `root`."""
        folders = (cls(metrics.parent) for metrics in sorted(root.rglob("metrics.csv")))
        return [folder for folder in folders if folder.config.is_file()]

    def is_taken(self) -> bool:
        files = self.config, self.metrics, self.diagnostics, self.prices, self.summary, self.checkpoint
        return any(file.exists() for file in files)

    def write_config(self, config: dict[str, Any]) -> None:
        _write_yaml(self.config, config)

    def write_request(self, config: dict[str, Any]) -> None:
        """Keep the config as it was asked for, before the run filled in or settled any of it."""
        _write_yaml(self.request, config)

    def read_request(self) -> dict[str, Any]:
        """Return the config as it was asked for, by which a command that is given again knows its run."""
        if self.request.is_file():
            return _read_yaml(self.request)
        return request_of_version_6(self.read_config())

    def read_config(self) -> dict[str, Any]:
        if not self.config.is_file():
            raise InputError(f"{self.path} is not a run's folder: it has no config.yaml. Check the path.")
        return _read_yaml(self.config)

    def write_summary(self, summary: dict[str, Any]) -> None:
        text = json.dumps({"format_version": FORMAT_VERSION, **summary}, indent=2)
        write_atomically(self.summary, f"{text}\n".encode())

    def read_summary(self, rounds: int) -> dict[str, Any] | None:
        """Return the summary, or None if the run has yet to reach the `rounds` of its config."""
        try:
            summary = json.loads(self.summary.read_bytes())
            version = summary["format_version"]
            played = summary["rounds"]
        except (OSError, ValueError, KeyError, TypeError):
            return None
        check_version(self.summary, version)
        return summary if played == rounds else None

    def read_metrics(self, instances: int, columns: Sequence[str] = COLUMNS) -> pd.DataFrame:
        """Return the rounds that all instances have finished. A live or killed run may end in half a row."""
        try:
            content = self.metrics.read_bytes()
            rows = io.BytesIO(content[: content.rfind(b"\n") + 1])
            metrics = pd.read_csv(rows, usecols=list(columns), dtype=float, na_filter=False)
        except (OSError, ValueError) as error:
            raise InputError(f"{self.metrics} is damaged ({error}). Restore it from a copy.") from error
        metrics = metrics.astype({"instance": int, "round": int})
        return metrics[metrics.groupby("round")["round"].transform("size") == instances]


def _write_yaml(path: Path, config: dict[str, Any]) -> None:
    text = yaml.safe_dump({"format_version": FORMAT_VERSION, **config}, sort_keys=False, allow_unicode=True)
    write_atomically(path, text.encode())


def _read_yaml(path: Path) -> dict[str, Any]:
    """Return a config of any format version, as the present version has it."""
    try:
        config = yaml.safe_load(path.read_bytes())
        whole = (
            all(isinstance(config[key], dict) for key in _SECTIONS) and min(config["rounds"], config["instances"]) > 0
        )
        version = config.pop("format_version")
    except (OSError, yaml.YAMLError, KeyError, TypeError):
        whole = False
    if not whole:
        raise InputError(f"{path} is damaged, or is not a run's config. Restore it from a copy.")
    check_version(path, version)
    if version < 6:
        config["algorithm"], config["pricing"] = settings_of_version_5(config["algorithm"], config["pricing"])
    if version < 7:
        config = config_of_version_6(config)
    return config | {key: deepcopy(value) for key, value in _LATER_KEYS.items() if key not in config}


def summary_table(summaries: Mapping[str, dict[str, Any] | None]) -> str:
    """Return a line for each run, with cumulative figures as mean +- standard deviation over the instances."""
    rows = {}
    for name, summary in summaries.items():
        if summary is None:
            rows[f"{name} (unfinished)"] = dict.fromkeys([*TOTALS.values(), "s/round"], "")
        else:
            totals = summary["cumulative"]
            rows[name] = {head: "{mean:,.0f} +- {std:,.0f}".format(**totals[key]) for key, head in TOTALS.items()}
            rows[name]["s/round"] = f"{summary['seconds_per_round']:.4f}"
    return pd.DataFrame.from_dict(rows, orient="index").to_string()


def keys_under(names: Iterable[str], config: dict[str, Any]) -> list[str]:
    """Return the config's dotted keys that have one of these names, or lie in a section that has."""
    return [key for name in names for key in flattened(config) if f"{key}.".startswith(f"{name}.")]


def flattened(config: dict[str, Any]) -> dict[str, Any]:
    """Return the config under its dotted keys."""
    flat = {}
    for key, value in config.items():
        if isinstance(value, dict):
            flat.update({f"{key}.{inner}": each for inner, each in flattened(value).items()})
        else:
            flat[key] = value
    return flat
