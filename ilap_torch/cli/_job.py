"""One Hydra job: settle its config and its folder, then simulate."""

import itertools
import sys
from datetime import datetime
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from ilap_torch.cli import show_notes
from ilap_torch.core.errors import InputError, check_choice
from ilap_torch.storage.run_folder import OPERATIONAL, RunFolder, flattened, summary_table

PATH_KEYS = ("out", "resume", "dataset.path", "dataset.features")
RANK_KEYS = ("rank", "algorithm.rank", "dataset.rank")


class Refused(BaseException):
    """Carries a single run's `InputError` past Hydra, which would add a message of its own."""


def job(composed: DictConfig) -> None:
    """Hydra's task function. It may run in another process, or on another machine."""
    show_notes()
    hydra = HydraConfig.get()
    try:
        _simulate(composed, hydra)
    except InputError as error:
        if hydra.mode == RunMode.MULTIRUN:
            raise InputError(f"Job {hydra.job.num}: {error}") from None
        raise Refused(error) from None


def _simulate(composed: DictConfig, hydra: Any) -> None:
    home, sweeping = Path(hydra.runtime.cwd), hydra.mode == RunMode.MULTIRUN
    # Absolute, so that the run can be resumed from anywhere.
    for key in (*PATH_KEYS, "algorithm.initial_estimate"):
        value = OmegaConf.select(composed, key)
        if isinstance(value, str) or (key in PATH_KEYS and value is not None):
            OmegaConf.update(composed, key, str(home / Path(str(value)).expanduser()))
    config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    out, resume, existing = (config.pop(key) for key in ("out", "resume", "existing"))
    check_choice("existing", existing, ("refuse", "resume"))
    fit_rank = not set(RANK_KEYS) & set(_overridden(config, hydra.overrides.task))

    if resume:
        if out not in (None, resume):
            raise InputError("A resumed run stays in its folder. Leave out `out`, or copy the folder first.")
        folder = RunFolder(Path(resume))
        config = _resumed(folder, config, _overridden(config, hydra.overrides.task), data_may_move=True)
    else:
        if out is None and (sweeping or hydra.run.dir != "."):
            out = hydra.runtime.output_dir
        folder = RunFolder(Path(out) if out else home / fresh_folder(config["algorithm"]["name"]))
        resume = existing == "resume" and folder.config.exists()
        if resume:
            config = _resumed(
                folder,
                config,
                [key for key in flattened(config) if not (fit_rank and key in RANK_KEYS)],
                data_may_move=False,
            )

    if not (resume and folder.read_config()["rounds"] == config["rounds"] and folder.read_summary()):
        # Imported late: torch and Lightning take seconds, and a finished run needs neither.
        from ilap_torch.simulation import run

        # As under `python -m`, a policy's module may lie in the working directory.
        if str(home) not in sys.path:
            sys.path.append(str(home))
        run(config, folder, bool(resume), hydra.job.num if sweeping else 0, fit_rank)
    print(
        f"Done: {folder.path}" if sweeping else f"{summary_table([folder])}\nResults are in {folder.path}", flush=True
    )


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
        "experiment": ["dataset.name", "market.dynamic"],
    }
    given = [override.partition("=")[0].lstrip("+~") for override in overrides]
    return [key for name in given for key in marks.get(name, [name]) if key in flattened(config)]


def _resumed(folder: RunFolder, wanted: dict[str, Any], keys: list[str], data_may_move: bool) -> dict[str, Any]:
    """The run's own config, with those of `keys` that can change midway."""
    config = folder.read_config()
    before, after = flattened(config), flattened(wanted)
    for key in keys:
        if (key, after[key]) in (("group_size", None), ("algorithm.horizon", after["rounds"])):
            continue  # Left to follow the machine or `rounds`, and settled when the run began.
        if key.startswith(OPERATIONAL) and key != "group_size":
            section, _, name = key.rpartition(".")
            (config[section] if section else config)[name] = after[key]
        elif key == "dataset.path" and data_may_move and folder.checkpoint.exists():
            config["dataset"]["path"] = after[key]  # The checkpoint shows whether it is the same data.
        elif after[key] != before.get(key):
            raise InputError(
                f"{folder.path} was run with {key}={before.get(key)}, not {after[key]}. "
                "A run can change only its rounds and where it runs; start another with a new `out`."
            )
    return config
