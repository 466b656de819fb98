"""This module runs one Hydra job: it settles the config and the folder, and then simulates."""

import itertools
import logging
import sys
from collections.abc import Collection
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from ilap_torch.cli import load, show_notes
from ilap_torch.cli._failures import JobError, noted
from ilap_torch.cli._launchers import Refused, hide_unreserved_gpus
from ilap_torch.cli._objective import check_objective, cumulative_mean
from ilap_torch.cli._processes import local_rank
from ilap_torch.cli._resuming import resumed_config
from ilap_torch.core.errors import InputError, check_choice
from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.storage.run_folder import RunFolder, keys_under, summary_table

logger = logging.getLogger(__name__)

PATH_KEYS = ("out", "resume", "dataset.path", "dataset.features")


class Sweep(NamedTuple):
    """A sweep stops by making its `stop_file`. `varied` are the names on its command line that have several values."""

    stop_file: Path | None = None
    varied: Collection[str] = ()

    def is_called_off(self) -> bool:
        return self.stop_file is not None and self.stop_file.exists()


def job(composed: DictConfig, sweep: Sweep, shards: Shards) -> float | None:
    """This is Hydra's task, which may run on another machine. In a sweep it returns the objective."""
    show_notes(shards.is_first)
    hydra = HydraConfig.get()
    if hydra.mode == RunMode.MULTIRUN:
        return _swept(composed, hydra, sweep)
    try:
        _refuse_what_needs_a_sweep(hydra)
        folder, summary = _simulate(composed, hydra, sweep, shards)
    except InputError as error:
        raise Refused(error) from None
    if shards.is_first:
        print(f"{summary_table({folder.path.name: summary})}\nResults are in {folder.path}", flush=True)
    return None


def _swept(composed: DictConfig, hydra: Any, sweep: Sweep) -> float | None:
    """Return the job's objective. One that did not finish has none, which only a sweeper that searches will miss."""
    searching = hydra.runtime.choices["hydra/sweeper"] != "basic"
    if not sweep.is_called_off():
        hide_unreserved_gpus(hydra.launcher)
        try:
            folder, summary = _simulate(composed, hydra, sweep, ALONE)
        except Exception as error:
            raise noted(error, hydra.job.num, sweep.stop_file) from None
        if summary:
            print(f"Done: {folder.path}", flush=True)
            return cumulative_mean(folder, composed.objective)
    if not searching:
        return None
    if sweep.is_called_off():
        raise JobError("The sweep was stopped.")
    unfinished = InputError("It stopped before its last round, and so has no objective to compare.")
    raise noted(unfinished, hydra.job.num, sweep.stop_file)


def _refuse_what_needs_a_sweep(hydra: Any) -> None:
    for group in ("sweeper", "launcher"):
        choice = hydra.runtime.choices.get(group)
        if choice:
            raise InputError(f"{group}={choice} has no effect on a single run. Add -m, or leave it out.")


def _simulate(
    composed: DictConfig, hydra: Any, sweep: Sweep, shards: Shards
) -> tuple[RunFolder, dict[str, Any] | None]:
    """Return the run's folder, and its summary if it has finished."""
    home = Path(hydra.runtime.cwd)
    sweeping = hydra.mode == RunMode.MULTIRUN
    _make_paths_absolute(composed, home)
    config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    out = config.pop("out")
    resume = config.pop("resume")
    usual = "resume" if sweeping else "refuse"
    existing = check_choice("existing", config.pop("existing") or usual, ("refuse", "resume"))
    names = [override.partition("=")[0].lstrip("+~") for override in hydra.overrides.task]
    typed = keys_under([name for name in names if name not in hydra.runtime.choices], config)
    if sweeping:
        shared = set(typed) - set(sweep.varied)
    else:
        shared = set()

    if resume:
        if out not in (None, resume):
            raise InputError("A resumed run stays in its folder. Leave out `out`, or copy the folder first.")
        folder = RunFolder(Path(resume))
        config = resumed_config(folder, config, names)
    else:
        folder = RunFolder(Path(out or _default_folder(hydra, config["algorithm"]["name"], shards)))
        resume = existing == "resume" and shards.any(folder.config.exists())
        if resume:
            config = resumed_config(folder, config, None)
    check_objective(config)
    if resume and folder.read_config()["rounds"] == config["rounds"]:
        summary = folder.read_summary(config["rounds"])
        if summary:
            logger.info("%s had finished already.", folder.path)
            return folder, summary

    # Imported late: torch and Lightning take seconds, and a finished run needs neither.
    run = load("ilap_torch.simulation").run

    # As under `python -m`, a policy's module may lie in the working directory.
    if str(home) not in sys.path:
        sys.path.append(str(home))
    if sweeping:
        number = hydra.job.num
    else:
        number = local_rank(shards)
    return folder, run(config, folder, bool(resume), number, typed, shared, sweep.is_called_off, shards)


def _make_paths_absolute(composed: DictConfig, home: Path) -> None:
    """Resolve the config's paths against `home`, so that the run can be resumed from anywhere."""
    for key in (*PATH_KEYS, "algorithm.initial_estimate"):
        value = OmegaConf.select(composed, key)
        if isinstance(value, str) or (key in PATH_KEYS and value is not None):
            OmegaConf.update(composed, key, str(home / Path(str(value)).expanduser()))


def _default_folder(hydra: Any, algorithm: str, shards: Shards) -> str:
    """Return the folder of a run that has no `out`: Hydra's if it has chosen one, and otherwise a new one."""
    if hydra.mode == RunMode.MULTIRUN or hydra.run.dir != ".":
        return hydra.runtime.output_dir
    own = Path(hydra.runtime.cwd) / fresh_folder(algorithm)
    # The processes' clocks would give different names, so all take the first one's.
    return shards.gather_list([str(own)])[0]


def fresh_folder(name: str) -> Path:
    """Return a name under runs/ that is not in use."""
    stem = f"runs/{datetime.now():%Y-%m-%d_%H-%M-%S}_{name}"
    names = (Path(stem if count == 1 else f"{stem}_{count}") for count in itertools.count(1))
    return next(path for path in names if not path.exists())
