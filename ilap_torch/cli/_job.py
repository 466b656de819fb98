"""One Hydra job: settle its config and its folder, then simulate."""

import itertools
import logging
import sys
from collections.abc import Callable
from copy import deepcopy
from datetime import datetime
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from ilap_torch.cli import load, show_notes
from ilap_torch.cli._launchers import Refused, hide_unreserved_gpus
from ilap_torch.cli._processes import local_rank
from ilap_torch.core.errors import InputError, check_choice
from ilap_torch.core.shards import shards
from ilap_torch.storage.run_folder import OPERATIONAL, RunFolder, flattened, summary_table

logger = logging.getLogger(__name__)

PATH_KEYS = ("out", "resume", "dataset.path", "dataset.features")
RANK_KEYS = ("rank", "algorithm.rank", "dataset.rank")


def job(composed: DictConfig, stop_file: Path | None) -> None:
    """Hydra's task. It may run in another process, or on another machine. A sweep stops by making `stop_file`."""
    show_notes()
    hydra = HydraConfig.get()
    sweeping, called_off = hydra.mode == RunMode.MULTIRUN, lambda: stop_file is not None and stop_file.exists()
    if called_off():
        return
    if sweeping:
        hide_unreserved_gpus(hydra.launcher)
    try:
        folder, summary = _simulate(composed, hydra, called_off)
    except InputError as error:
        raise (InputError(f"Job {hydra.job.num}: {error}") if sweeping else Refused(error)) from None
    if not sweeping and shards().is_first:
        print(f"{summary_table({folder.path.name: summary})}\nResults are in {folder.path}", flush=True)
    elif sweeping and summary:
        print(f"Done: {folder.path}", flush=True)


def _simulate(
    composed: DictConfig, hydra: Any, called_off: Callable[[], bool]
) -> tuple[RunFolder, dict[str, Any] | None]:
    """Returns the run's folder, and its summary if it has finished."""
    home, sweeping = Path(hydra.runtime.cwd), hydra.mode == RunMode.MULTIRUN
    # Absolute, so that the run can be resumed from anywhere.
    for key in (*PATH_KEYS, "algorithm.initial_estimate"):
        value = OmegaConf.select(composed, key)
        if isinstance(value, str) or (key in PATH_KEYS and value is not None):
            OmegaConf.update(composed, key, str(home / Path(str(value)).expanduser()))
    config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    # The preset's values are in the keys that refer to it.
    del config["preset"]
    out, resume, existing = (config.pop(key) for key in ("out", "resume", "existing"))
    existing = check_choice("existing", existing or ("resume" if sweeping else "refuse"), ("refuse", "resume"))
    keys, data_may_move = _overridden(config, hydra.overrides.task), bool(resume)
    fit_rank = not set(RANK_KEYS) & set(keys)

    if resume:
        if out not in (None, resume):
            raise InputError("A resumed run stays in its folder. Leave out `out`, or copy the folder first.")
        folder = RunFolder(Path(resume))
    else:
        if out is None and (sweeping or hydra.run.dir != "."):
            out = hydra.runtime.output_dir
        # The processes' clocks would give different names.
        out = out or shards().gather_list([str(home / fresh_folder(config["algorithm"]["name"]))])[0]
        folder = RunFolder(Path(out))
        resume = existing == "resume" and shards().any(folder.config.exists())
        keys = [key for key in flattened(config) if not (fit_rank and key in RANK_KEYS)]
    if resume:
        stored = folder.read_config()
        config = _resumed(folder, stored, config, keys, data_may_move)
        if stored["rounds"] == config["rounds"] and (summary := folder.read_summary(stored["rounds"])):
            logger.info("%s had finished already.", folder.path)
            return folder, summary

    # Imported late: torch and Lightning take seconds, and a finished run needs neither.
    run = load("ilap_torch.simulation").run

    # As under `python -m`, a policy's module may lie in the working directory.
    if str(home) not in sys.path:
        sys.path.append(str(home))
    return folder, run(config, folder, bool(resume), hydra.job.num if sweeping else local_rank(), fit_rank, called_off)


def fresh_folder(name: str) -> Path:
    """A name under runs/ that is not in use."""
    stem = f"runs/{datetime.now():%Y-%m-%d_%H-%M-%S}_{name}"
    names = (Path(stem if count == 1 else f"{stem}_{count}") for count in itertools.count(1))
    return next(path for path in names if not path.exists())


def _overridden(config: dict[str, Any], overrides: list[str]) -> list[str]:
    """The dotted keys that the command line sets. A group is known by the keys that tell its choices apart."""
    marks = {
        "algorithm": ["algorithm.name"],
        "dataset": ["dataset.name"],
        "pricing": ["pricing.name"],
        "market": ["market.dynamic"],
        "preset": ["solver", "algorithm.optimizer", "algorithm.search"],
        "experiment": ["dataset.name", "market.dynamic"],
    }
    given = [override.partition("=")[0].lstrip("+~") for override in overrides]
    names = [key for name in given for key in marks.get(name, [name])]
    return [key for name in names for key in flattened(config) if f"{key}.".startswith(f"{name}.")]


def _resumed(
    folder: RunFolder, stored: dict[str, Any], wanted: dict[str, Any], keys: list[str], data_may_move: bool
) -> dict[str, Any]:
    """The run's `stored` config, with those of `keys` that can change midway."""
    config = deepcopy(stored)
    before, after = flattened(config), flattened(wanted)
    for key in keys:
        if (key, after[key]) in (("group_size", None), ("algorithm.horizon", after["rounds"])):
            continue  # Left to follow the machine or `rounds`, and settled when the run began.
        if key.startswith("trainer."):
            name = key.split(".")[1]
            config["trainer"][name] = wanted["trainer"][name]
        elif key.startswith(OPERATIONAL) and key != "group_size":
            config[key] = after[key]
        elif key == "dataset.path" and data_may_move and folder.checkpoint.exists():
            config["dataset"]["path"] = after[key]  # The checkpoint shows whether it is the same data.
        elif after[key] != before.get(key):
            raise InputError(
                f"{folder.path} was run with {key}={before.get(key)}, not {after[key]}. "
                "A run can change only its rounds and where it runs; start another with a new `out`."
            )
    return config
