"""Lightning's Trainer, set up for a loop of rounds on one device."""

import inspect
import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import TQDMProgressBar
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from ilap_torch.core.errors import InputError

# The run reads these keys itself.
_TAKEN = ("accelerator", "devices", "precision", "logger", "enable_checkpointing", "enable_progress_bar")
_FIXED = ("callbacks", "plugins", "strategy", "num_nodes", "max_epochs", "min_epochs", "max_steps", "min_steps")


class _RoundBar(TQDMProgressBar):
    def on_train_epoch_start(self, trainer: Trainer, *args: Any) -> None:
        super().on_train_epoch_start(trainer, *args)
        self.train_progress_bar.set_description("Rounds")


def build_trainer(options: dict[str, Any], device: torch.device, logger: Logger, callbacks: list[Callback]) -> Trainer:
    """`options` are the `trainer.*` keys."""
    for key in options:
        if key in _FIXED:
            raise InputError(f"trainer.{key} cannot be set: a run is one process, and its length is `rounds`.")
        if key not in inspect.signature(Trainer).parameters:
            raise InputError(f"Unknown config key trainer.{key}: Lightning's Trainer has no such argument.")
    show_bar = sys.stdout.isatty() if options["enable_progress_bar"] is None else options["enable_progress_bar"]
    passed: dict[str, Any] = {"enable_model_summary": False}
    passed |= {key: value for key, value in options.items() if key not in _TAKEN}
    try:
        return Trainer(
            accelerator=device.type,
            devices=[device.index] if device.type == "cuda" and device.index is not None else 1,
            # Under Slurm, Lightning would otherwise take the job's tasks for copies of this run.
            plugins=[LightningEnvironment()],
            max_epochs=1,
            logger=logger if options["logger"] else False,
            callbacks=[*callbacks, _RoundBar()] if show_bar else callbacks,
            enable_progress_bar=show_bar,
            enable_checkpointing=False,
            **passed,
        )
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"Lightning refuses the trainer settings: {error}") from None


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Lightning's hints are about neural networks, and one of them, TF32, would ruin the solves."""
    loggers = {logger: logger.level for logger in map(logging.getLogger, ("pytorch_lightning", "lightning_fabric"))}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in loggers.items():
                logger.setLevel(level)
