"""This module holds what each of Hydra's launchers needs from us."""

import os
import signal
import subprocess
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from ilap_torch.core.errors import InputError
from ilap_torch.core.signals import STOPS, handling, leave


class Refused(BaseException):
    """This carries an `InputError` past Hydra, which would add a message of its own or take it for a warning."""


class PrepareLauncher(Callback):
    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        launcher = config.hydra.launcher
        if _is(launcher, "JoblibLauncher"):
            _shield_joblib_workers()
        elif _is(launcher, "RayLauncher"):
            _start_ray(OmegaConf.to_container(launcher.ray.init, resolve=True))


def hide_unreserved_gpus(launcher: DictConfig) -> None:
    """Ray shows every GPU to a job that reserved none, and all such jobs would share them."""
    if _is(launcher, "RayLauncher") and not OmegaConf.select(launcher, "ray.remote.num_gpus"):
        os.environ["CUDA_VISIBLE_DEVICES"] = ""


def slurm_jobs(sweep: Path) -> set[str]:
    """Return the ids of the jobs and arrays that submitit has given to Slurm for this sweep."""
    return {script.name.partition("_")[0] for script in sweep.glob(".submitit/*/[0-9]*_submission.sh")}


def cancel_pending(jobs: Iterable[str]) -> None:
    subprocess.run(["scancel", "--quiet", "--state=PENDING", *sorted(jobs)], check=False)


def _is(launcher: DictConfig, name: str) -> bool:
    return launcher._target_.endswith(f".{name}")


def _shield_joblib_workers() -> None:
    """Ctrl-C reaches idle workers too, and when one worker dies joblib kills the others before they can save."""
    from joblib.parallel import LokyBackend, register_parallel_backend

    register_parallel_backend("loky", partial(LokyBackend, initializer=_ignore_stops))


def _ignore_stops() -> None:
    for number in STOPS:
        signal.signal(number, lambda *_: None)


def _start_ray(options: Any) -> None:
    """The launcher would size the object store, which Ray refuses on joining a cluster, and leave SIGTERM to Ray."""
    import ray

    try:
        with handling(leave, [signal.SIGTERM]):
            ray.init(**{"ignore_reinit_error": True, **options})
    except (ConnectionError, RuntimeError, TypeError, ValueError) as error:
        raise Refused(InputError(f"Could not start or join Ray: {' '.join(str(error).split())}")) from None
