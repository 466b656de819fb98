"""Load the runs below a folder, group them by scenario, and name each by what sets it apart."""

import logging
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from ilap_torch.core.errors import InputError
from ilap_torch.storage.run_folder import COLUMNS, OPERATIONAL, SALES, RunFolder, flattened

logger = logging.getLogger(__name__)
_SCENARIO = (
    "dataset.name",
    "dataset.path",
    "dataset.users",
    "dataset.items",
    "market.dynamic",
    "rewards",
    "drift.every",
)
# Runs that agree on these face the same markets in each instance of a seed, so those can be paired.
_WORLD = ("dataset.", "market.", "drift.", "noise", "rewards", "typos", "warm_start")
# A longer number comes from a search, and is rounded in labels.
_LONGEST_NUMBER = 12
# Keys that follow another unless the user sets them.
_FOLLOWERS = {
    "algorithm.rank": "rank",
    "dataset.rank": "rank",
    "algorithm.noise": "noise",
    "algorithm.horizon": "rounds",
}


@dataclass
class Run:
    """A run may pool those of several seeds. Its `metrics` name each instance by its seed too.

    `config` is what was used and `asked` what was asked for, both under dotted keys. `summary` is None while the run
    is unfinished.
    """

    name: str
    config: dict[str, Any]
    metrics: pd.DataFrame
    summary: dict[str, Any] | None
    prices: pd.DataFrame | None
    asked: dict[str, Any] = field(default_factory=dict)
    label: str = ""

    @property
    def algorithm(self) -> str:
        return str(self.config["algorithm.name"])

    @property
    def rounds(self) -> int:
        return int(self.metrics["round"].max())

    @property
    def world(self) -> str:
        return repr(sorted((key, value) for key, value in self.config.items() if key.startswith(_WORLD)))

    def by_round(self, metric: str, window: int = 1) -> pd.DataFrame:
        """Return a table with rounds down and instances across, as a moving average over `window` rounds."""
        table = self.metrics.pivot(index="round", columns="instance", values=metric)
        if window > 1:
            return table.rolling(window, min_periods=1).mean()
        return table


@dataclass
class Scenario:
    title: str
    slug: str
    runs: list[Run]


def load_scenarios(root: Path) -> tuple[list[Scenario], list[str]]:
    """Return the scenarios, and why any run was left out."""
    if not root.is_dir():
        raise InputError(f"{root} is not a folder. Give the folder that holds your runs.")
    grouped = defaultdict(list)
    skipped = []
    for folder in RunFolder.below(root):
        try:
            run = _load(folder, root)
            grouped[repr([run.config.get(key) for key in _SCENARIO])].append(run)
        except InputError as error:
            skipped.append(str(error))
    if not grouped:
        if skipped:
            raise InputError(skipped[0])
        raise InputError(f"There are no runs below {root}. Make some with `ilap run`.")
    for reason in skipped:
        logger.warning("Left out: %s", reason)

    scenarios = []
    slugs = Counter[str]()
    for runs in map(_pooled, grouped.values()):
        _label(runs)
        title = _title(runs[0].config)
        slug = re.sub(r"[^a-z0-9]+", "-", title.lower()).strip("-")[:80]
        slugs[slug] += 1
        own_slug = slug if slugs[slug] == 1 else f"{slug}-{slugs[slug]}"
        scenarios.append(Scenario(title, own_slug, runs))
    return scenarios, skipped


def _load(folder: RunFolder, root: Path) -> Run:
    config = flattened(folder.read_config())
    metrics = folder.read_metrics(config["instances"], COLUMNS + SALES * (config["rewards"] == "purchases"))
    if metrics.empty:
        raise InputError(f"{folder.path} is unfinished, and has not played a round yet.")
    metrics = metrics.assign(instance=f"{config['seed']}/" + metrics["instance"].astype(str))
    try:
        prices = pd.read_csv(folder.prices, usecols=["true_price", "equilibrium_price"], dtype=float)
    except (OSError, ValueError):
        prices = None
    if folder.path != root:
        name = folder.path.relative_to(root).as_posix()
    else:
        name = root.resolve().name
    return Run(name, config, metrics, folder.read_summary(config["rounds"]), prices, flattened(folder.read_request()))


def _pooled(runs: list[Run]) -> list[Run]:
    """Join the runs that differ only in their seed, and have come equally far."""
    pools = defaultdict(list)
    copies = Counter[str]()
    for run in runs:
        settings = [item for item in run.config.items() if not item[0].startswith((*OPERATIONAL, "instances", "seed"))]
        kind = repr((sorted(settings), run.rounds, run.summary is None))
        # A second run of one seed repeats the first, so it adds no evidence and stays apart.
        same = f"{kind} {run.config['seed']}"
        copies[same] += 1
        pools[kind, copies[same]].append(run)
    return [_joined(pool) for pool in pools.values()]


def _joined(runs: list[Run]) -> Run:
    seeds = ",".join(map(str, sorted(run.config["seed"] for run in runs)))
    prices = [run.prices for run in runs if run.prices is not None]
    all_prices = None
    if prices:
        all_prices = pd.concat(prices, ignore_index=True)
    return Run(
        name=" + ".join(run.name for run in runs),
        config=runs[0].config | {"seed": seeds},
        metrics=pd.concat([run.metrics for run in runs], ignore_index=True),
        summary=runs[0].summary,
        prices=all_prices,
        asked=runs[0].asked | {"seed": seeds},
    )


def _title(config: dict[str, Any]) -> str:
    name, path, users, items, dynamic, rewards, season = (config.get(key) for key in _SCENARIO)
    data_set = name
    if path:
        data_set = f"{name} ({Path(path).name})"
    pace = "dynamic" if dynamic else "static"
    parts = [data_set, pace]
    if rewards != "gaussian":
        parts.append(f"{rewards} rewards")
    if season is not None:
        parts.append(f"changing every {season}")
    if users and items:
        parts.append(f"{users} x {items}")
    return ", ".join(map(str, parts))


def _label(runs: list[Run]) -> None:
    for run in runs:
        swept = [_named(key, value) for key, value in run.config.items() if _sets_apart(key, run, runs)]
        run.label = " ".join([run.algorithm, *swept])
    copies = Counter(run.label for run in runs)
    for run in runs:
        if copies[run.label] > 1:
            run.label += f" [{run.name}]"
        if run.summary is None:
            run.label += f" (unfinished: {run.rounds} of {run.config['rounds']} rounds)"


def _sets_apart(key: str, run: Run, runs: list[Run]) -> bool:
    # A pricing rule's name says which class it has.
    if key.startswith((*OPERATIONAL, "instances", "pricing._target_")):
        return False
    # Algorithms differ in their options anyway, so those are compared within one algorithm.
    is_own = key.startswith(("algorithm.", "pricing."))
    peers = [peer for peer in runs if not is_own or peer.algorithm == run.algorithm]
    if key in _FOLLOWERS and all(peer.config.get(key) == peer.config[_FOLLOWERS[key]] for peer in peers):
        return False
    # A setting that was only settled by another, as gamma is by the radius, says nothing more.
    if all(peer.asked.get(key) == run.asked.get(key) for peer in peers):
        return False
    value = run.config[key]
    # A part that a peer does not replace is a difference. An option that a peer lacks is none.
    absent = None if key.endswith("._target_") else value
    return any(peer.config.get(key, absent) != value for peer in peers)


def _named(key: str, value: Any) -> str:
    if key.endswith("._target_"):
        key = key.removesuffix("._target_")
        value = str(value).rpartition(".")[2]
    if isinstance(value, float) and len(str(value)) > _LONGEST_NUMBER:
        text = f"{value:.4g}"
    else:
        text = str(value)
    return f"{key.removeprefix('algorithm.').removesuffix('.name')}={text[:40]}"
