"""This module runs `ilap run`: it hands the command line to Hydra, and its errors to the user."""

import logging
import os
import re
import sys
from argparse import Namespace
from pathlib import Path

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ilap_torch.cli._failures import reporting_failures
from ilap_torch.cli._job import PATH_KEYS, Sweep, fresh_folder, job
from ilap_torch.cli._launchers import Refused
from ilap_torch.cli._objective import best_trial, direction
from ilap_torch.cli._sweep import stoppable, stopped_earlier
from ilap_torch.core.errors import InputError
from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.storage.files import writing
from ilap_torch.storage.run_folder import RunFolder, summary_table

logger = logging.getLogger(__name__)

# The start of the name of a plugin's config, and the extra that installs it.
_EXTRAS = {
    "hydra/launcher/joblib": "joblib",
    "hydra/launcher/ray": "ray",
    "hydra/launcher/submitit": "slurm",
    "hydra/sweeper/optuna": "optuna",
}
_OUR_CONFIGS = "pkg://ilap_torch.conf"


def execute(options: Namespace) -> None:
    overrides = [_adapted(override, options.multirun) for override in options.overrides]
    if any(override.startswith("resume=") for override in overrides):
        # The run's own data set has this key, though the default one does not.
        overrides = [f"++{each}" if each.startswith("dataset.path=") else each for each in overrides]
    if options.config_path:
        overrides.append(f"hydra.searchpath=[{_OUR_CONFIGS}]")
    only_shows = options.cfg or options.info or options.hydra_help
    if options.multirun and not only_shows:
        _sweep(options, overrides)
    else:
        _launch([*overrides, *_flags(options)], Sweep(), options.shards)


def _flags(options: Namespace) -> list[str]:
    """Return Hydra's own flags, but for --multirun."""
    for flag, value in (("--resolve", options.resolve), ("--package", options.package)):
        if value and not options.cfg:
            raise InputError(f"{flag} has no effect without --cfg. Add `--cfg job`, or leave it out.")
    if options.cfg and options.info:
        raise InputError("Give either --cfg or --info.")
    values = {
        "--cfg": options.cfg,
        "--package": options.package,
        "--info": options.info,
        "--config-dir": options.config_dir,
        "--config-name": options.config_name,
        # Hydra would look for it beside this file.
        "--config-path": options.config_path and Path(options.config_path).resolve(),
    }
    flags = [f"{flag}={value}" for flag, value in values.items() if value]
    if options.resolve:
        flags.append("--resolve")
    if options.hydra_help:
        flags.append("--hydra-help")
    return flags


def _sweep(options: Namespace, overrides: list[str]) -> None:
    flags = ["--multirun", *_flags(options)]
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
        with writing(folder), stoppable(folder, options.overrides) as stop_file, reporting_failures(stop_file):
            _launch([*overrides, *flags], Sweep(stop_file, _varied(overrides)), ALONE)
    finally:
        runs = RunFolder.below(folder)
        if runs:
            summaries = {run.path.name: run.read_summary(run.read_config()["rounds"]) for run in runs}
            print(f"\n{summary_table(summaries)}\nCompare them with: ilap report {folder}")
    best = best_trial(folder)
    if best:
        print(best)


def _varied(overrides: list[str]) -> list[str]:
    """Return the names that have several values."""
    try:
        parsed = OverridesParser.create().parse_overrides(overrides)
    except HydraException as error:
        raise InputError(_explained(error)) from None
    return [each.key_or_group for each in parsed if each.is_sweep_override()]


def _adapted(override: str, multirun: bool) -> str:
    """Spare the user two of Hydra's rules: quotes around paths, and `+` for Lightning's and a pricing rule's keys."""
    key, _, value = override.partition("=")
    literal = value and value != "null" and value[0] not in "'\"" and "${" not in value
    if key in PATH_KEYS and literal and not (multirun and "," in value and not Path(value).exists()):
        return f"{key}={_quoted(value)}"
    if key.startswith(("trainer.", "pricing.")):
        return f"++{override}"
    return override


def _quoted(text: str) -> str:
    # Backslashes are doubled where they come before a quote, which includes the closing one.
    text = re.sub(r"(\\+)(?='|$)", r"\1\1", text)
    return "'" + text.replace("'", "\\'") + "'"


def _launch(arguments: list[str], sweep: Sweep, shards: Shards) -> None:
    @hydra.main(_OUR_CONFIGS, "config", version_base="1.3")
    def application(config: DictConfig) -> float | None:
        return job(config, sweep, shards)

    OmegaConf.register_new_resolver("ilap.direction", direction, replace=True)
    # Hydra reads sys.argv, and unless told otherwise prints errors its own way and exits.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    own_arguments = sys.argv
    sys.argv = ["ilap", *arguments]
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
        for plugin, extra in _EXTRAS.items():
            if missing.startswith(plugin):
                _, kind, name = plugin.split("/")
                return f"The {name} {kind} is not installed. Install ilap-torch with its `{extra}` extra."
        if error.options:
            group, _, name = missing.rpartition("/")
            return f"Unknown {group} {name!r}. Choose from {', '.join(error.options)}."
    unknown = re.match(r"Could not override '([^']+)'", message)
    if unknown:
        return f"Unknown config key {unknown[1]!r}. Add `--cfg job` to the command's other settings to list the keys."
    return " ".join(message.split())
