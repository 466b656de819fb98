"""`ilap run`: hand the command line to Hydra, and its errors to the user."""

import logging
import os
import re
import sys
from argparse import Namespace
from pathlib import Path

import hydra
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from ilap_torch.cli._job import PATH_KEYS, fresh_folder, job
from ilap_torch.cli._launchers import Refused
from ilap_torch.cli._sweep import stoppable, stopped_earlier
from ilap_torch.core.errors import InputError
from ilap_torch.storage.files import writing
from ilap_torch.storage.run_folder import RunFolder, summary_table

logger = logging.getLogger(__name__)

_EXTRAS = {"joblib": "joblib", "ray": "ray", "submitit": "slurm"}


def execute(options: Namespace) -> None:
    overrides = [_adapted(override, options.multirun) for override in options.overrides]
    if any(override.startswith("resume=") for override in overrides):
        # The run's own data set has this key, though the default one does not.
        overrides = [f"++{each}" if each.startswith("dataset.path=") else each for each in overrides]
    flags = ["--multirun"] * options.multirun + ["--resolve"] * options.resolve
    for flag, value in (("--cfg", options.cfg), ("--config-dir", options.config_dir)):
        flags += [flag, value] if value else []
    if not options.multirun or options.cfg:
        _launch([*overrides, *flags])
        return

    given = dict(override.partition("=")[::2] for override in options.overrides)
    sweep = given.get("hydra.sweep.dir") or given.get("out", "")
    # An `out` that differs from job to job names each job's own folder.
    named = bool(sweep) and not re.search(r"\$\{|,", sweep)
    if named:
        folder = Path(sweep.strip("'\"")).expanduser()
    elif earlier := stopped_earlier(options.overrides):
        logger.info("Going on with the sweep that was stopped in %s. To start afresh, give an `out`.", earlier)
        folder = earlier
    else:
        folder = fresh_folder("sweep")
    if "hydra.sweep.dir" not in given:
        overrides = [override for override in overrides if not (named and override.startswith("out="))]
        overrides.append(f"hydra.sweep.dir={_quoted(str(folder.resolve()))}")
    try:
        with writing(folder), stoppable(folder, options.overrides) as stop_file:
            _launch([*overrides, *flags], stop_file)
    finally:
        if runs := RunFolder.below(folder):
            summaries = {run.path.name: run.read_summary(run.read_config()["rounds"]) for run in runs}
            print(f"\n{summary_table(summaries)}\nCompare them with: ilap report {folder}")


def _adapted(override: str, multirun: bool) -> str:
    """Spare the user two of Hydra's rules: quotes around paths, and `+` for Lightning's arguments."""
    key, _, value = override.partition("=")
    literal = value and value != "null" and value[0] not in "'\"" and "${" not in value
    if key in PATH_KEYS and literal and not (multirun and "," in value and not Path(value).exists()):
        return f"{key}={_quoted(value)}"
    return f"++{override}" if key.startswith("trainer.") else override


def _quoted(text: str) -> str:
    return "'" + re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), text) + "'"


def _launch(arguments: list[str], stop_file: Path | None = None) -> None:
    @hydra.main("pkg://ilap_torch.conf", "config", version_base="1.3")
    def application(config: DictConfig) -> None:
        job(config, stop_file)

    # Hydra reads sys.argv, and unless told otherwise prints errors its own way and exits.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    own_arguments, sys.argv = sys.argv, ["ilap", *arguments]
    try:
        application()
    except Refused as refusal:
        raise refusal.args[0] from None
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(_explained(error)) from None
    finally:
        sys.argv = own_arguments


def _explained(error: Exception) -> str:
    message = str(error).split("\nConfig search path")[0].strip()
    if isinstance(error, MissingConfigException):
        missing = error.missing_cfg_file or ""
        for launcher, extra in _EXTRAS.items():
            if missing.startswith(f"hydra/launcher/{launcher}"):
                return f"The {launcher} launcher is not installed. Install ilap-torch with its `{extra}` extra."
        if error.options:
            group, _, name = missing.rpartition("/")
            return f"Unknown {group} {name!r}. Choose from {', '.join(error.options)}."
    if unknown := re.match(r"Could not override '([^']+)'", message):
        return f"Unknown config key {unknown[1]!r}. Add `--cfg job` to the command's other settings to list the keys."
    return " ".join(message.split())
