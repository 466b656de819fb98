"""This module holds Lightning's Trainer, set up for a loop of rounds on one device in each process."""

import inspect
import logging
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint, ProgressBar, TQDMProgressBar
from pytorch_lightning.loggers import Logger
from pytorch_lightning.loggers.logger import DummyLogger
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.profilers import AdvancedProfiler, PyTorchProfiler, SimpleProfiler
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from ilap_torch.core.errors import InputError, check_choice
from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.simulation._strategy import ShardedUsers
from ilap_torch.simulation._targets import build, is_target

# The run reads these keys itself.
_TAKEN = ("accelerator", "devices", "precision", "logger", "callbacks", "enable_checkpointing", "enable_progress_bar")
_FIXED = ("plugins", "strategy", "num_nodes", "max_epochs", "min_epochs", "max_steps", "min_steps")
# Keys for an optimizer, with the values that ask nothing of it.
_FOR_OPTIMIZERS = {"gradient_clip_val": (None, 0), "accumulate_grad_batches": (1,)}
_PROFILERS = {"simple": SimpleProfiler, "advanced": AdvancedProfiler, "pytorch": PyTorchProfiler}


class Rounds:
    """Round numbers as a loader. Lightning would take a range for a collection of loaders."""

    def __init__(self, first: int, last: int) -> None:
        self._numbers = range(first, last + 1)

    def __len__(self) -> int:
        return len(self._numbers)

    def __iter__(self) -> Iterator[int]:
        return iter(self._numbers)


class _RoundBar(TQDMProgressBar):
    def on_train_epoch_start(self, trainer: Trainer, *args: Any) -> None:
        super().on_train_epoch_start(trainer, *args)
        self.train_progress_bar.set_description("Rounds")


class _EmptyRound(LightningModule):
    """This is one empty round."""

    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = self.played = False

    def configure_optimizers(self) -> None:
        return None

    def training_step(self, round_number: int, batch_index: int) -> None:
        self.trainer.should_stop = self.played = True


def check_trainer(options: dict[str, Any], rounds: Rounds) -> None:
    """Refuse any of the `trainer.*` keys that would fail. Lightning checks many only once its loop has begun."""
    extras = {key: value for key, value in options.items() if key not in _TAKEN}
    for key, value in extras.items():
        if key in _FIXED:
            raise InputError(
                f"trainer.{key} cannot be set: torchrun or Slurm starts the processes, and the length is `rounds`."
            )
        if value not in _FOR_OPTIMIZERS.get(key, (value,)):
            raise InputError(
                f"trainer.{key} cannot be set: the policies take their own steps, and Lightning has no optimizer."
            )
        if key not in inspect.signature(Trainer).parameters:
            raise InputError(f"Unknown config key trainer.{key}: Lightning's Trainer has no such argument.")
    if not extras:
        return
    quiet = {"enable_progress_bar": False, "default_root_dir": None}
    with tempfile.TemporaryDirectory() as scratch:
        try:
            loggers: list[Logger] = [DummyLogger()] if options["logger"] else []
            trainer = build_trainer(options | quiet, torch.device("cpu"), Path(scratch), loggers, [], ALONE)
            rehearsal = _EmptyRound()
            trainer.fit(rehearsal, rounds)
            if not rehearsal.played:
                raise ValueError("No round would be played.")
        except InputError:
            raise
        except Exception as error:
            given = " ".join(f"trainer.{key}={value}" for key, value in extras.items())
            raise InputError(f"Lightning refuses {given}: {' '.join(str(error).split())}") from None


def build_each(key: str, given: Any, base: type) -> list[Any]:
    """Build the loggers or the callbacks at this key: one section, a list of them, or a mapping of named ones."""
    if not given:
        return []
    if is_target(given):
        return [build(key, given, base)]
    if not isinstance(given, dict | list):
        raise InputError(f"{key} must be a section with a _target_, or a list of them; not {given!r}.")
    members: Any
    if isinstance(given, dict):
        members = given.items()
    else:
        members = enumerate(given)
    return [each for name, member in members for each in build_each(f"{key}.{name}", member, base)]


def build_trainer(
    options: dict[str, Any],
    device: torch.device,
    folder: Path,
    loggers: list[Logger],
    callbacks: list[Callback],
    shards: Shards,
) -> Trainer:
    """`options` are the `trainer.*` keys, and `folder` is the run's."""
    if options["enable_progress_bar"] is None:
        show_bar = sys.stdout.isatty()
    else:
        show_bar = options["enable_progress_bar"]
    show_bar = show_bar and not options.get("barebones")
    has_bar = any(isinstance(each, ProgressBar) for each in callbacks)
    log_every = 0 if options.get("barebones") else 1
    passed: dict[str, Any] = {"enable_model_summary": False, "log_every_n_steps": log_every}
    passed |= {key: value for key, value in options.items() if key not in _TAKEN}
    profiles = passed.pop("default_root_dir", None) or folder
    if passed.get("profiler") is not None:
        kind = _PROFILERS[check_choice("trainer.profiler", str(passed["profiler"]).lower(), _PROFILERS)]
        passed["profiler"] = kind(str(profiles), "profile")
    if shards.size == 1:
        # Under Slurm, Lightning would otherwise take the job's tasks for copies of a run that is alone.
        passed["plugins"] = [LightningEnvironment()]
    else:
        passed |= {"strategy": ShardedUsers(shards), "num_nodes": shards.size, "use_distributed_sampler": False}
    devices: list[int] | int = 1
    if device.type == "cuda" and device.index is not None:
        devices = [device.index]
    if show_bar and not has_bar:
        callbacks = [*callbacks, _RoundBar()]
    return Trainer(
        accelerator=device.type,
        devices=devices,
        # Or it would resume from any hpc_ckpt_* file in the working directory.
        default_root_dir=folder,
        max_epochs=1,
        logger=loggers or False,
        callbacks=callbacks,
        enable_progress_bar=show_bar or has_bar,
        # The run keeps its own checkpoint. Lightning's are for a user who asks for them.
        enable_checkpointing=any(isinstance(each, Checkpoint) for each in callbacks),
        **passed,
    )


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Lightning's hints are about neural networks, and one of them, TF32, would ruin the solves.

    What it refuses becomes an `InputError`.
    """
    loggers = {logger: logger.level for logger in map(logging.getLogger, ("pytorch_lightning", "lightning_fabric"))}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        except MisconfigurationException as error:
            raise InputError(f"Lightning refuses the trainer's settings: {' '.join(str(error).split())}") from None
        finally:
            for logger, level in loggers.items():
                logger.setLevel(level)
