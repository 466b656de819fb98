"""This module plays one run, from its config to its folder."""

import logging
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from filelock import FileLock, Timeout
from pytorch_lightning import Callback
from pytorch_lightning.loggers import Logger
from pytorch_lightning.utilities.exceptions import SIGTERMException
from threadpoolctl import threadpool_limits

from ilap_torch.core.devices import standard_settings
from ilap_torch.core.errors import InputError, check_whole
from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.simulation._group import Group
from ilap_torch.simulation._module import Simulation
from ilap_torch.simulation._placement import choose_device, choose_dtype, place
from ilap_torch.simulation._recorder import Recorder
from ilap_torch.simulation._setup import Setup, fingerprint
from ilap_torch.simulation._signals import Stopper
from ilap_torch.simulation._summary import summarise
from ilap_torch.simulation._tensorboard import EventLogger
from ilap_torch.simulation._trainer import Rounds, build_each, build_trainer, check_trainer, quiet_lightning
from ilap_torch.storage.files import writing
from ilap_torch.storage.run_folder import RunFolder

logger = logging.getLogger(__name__)


def run(
    config: dict[str, Any],
    folder: RunFolder,
    resume: bool = False,
    job: int = 0,
    typed: Collection[str] = (),
    shared: Collection[str] = (),
    called_off: Callable[[], bool] = lambda: False,
    shards: Shards = ALONE,
) -> dict[str, Any] | None:
    """Simulate up to `config["rounds"]`. The first process returns the summary, unless the run ends early.

    `job` is the run's number in its sweep, and `called_off` says whether that sweep is stopping. `typed` are the
    dotted keys on the command line, of which some may be `shared` by all the jobs of a sweep. A signal takes its usual
    effect after a checkpoint.

    Among several processes, each plays its share of every instance's users, and `job` is its number on its machine.
    """
    rounds = check_whole("rounds", config["rounds"])
    every = check_whole("checkpoint_every", config["checkpoint_every"])
    diagnostics_every = config["diagnostics_every"]
    if diagnostics_every is not None:
        diagnostics_every = check_whole("diagnostics_every", diagnostics_every)
    options = config["trainer"]
    device = choose_device(options["accelerator"], options["devices"], job)
    threads = check_whole("threads", config["threads"])
    workers = _workers(config["workers"], threads, shards)
    shards.require_same("their kind of device", device.type)
    shards.use_gpu(device)
    if not resume:
        _refuse_if_taken(folder)

    with ExitStack() as stack:
        stack.enter_context(_limited_threads(threads))
        stack.enter_context(quiet_lightning())
        stack.enter_context(standard_settings())
        check_trainer(options, Rounds(1, rounds))

        # Everything is built and checked before the folder is touched.
        setup = Setup(config, choose_dtype(options["precision"], device), typed, shards)
        placement = place(
            setup.footprint(rounds),
            setup.dataset.truth_size(),
            len(setup.problem.instances),
            device,
            workers,
            config["group_size"],
            shards,
        )
        lp_map = stack.enter_context(_pool(placement.clearers, threads))
        scoring_device = "cpu" if placement.parked else device
        groups = setup.groups(placement.group_size, lp_map, scoring_device)
        if not resume:
            setup.check_new_run(groups, set(typed) - set(shared))
        _require_same_data(groups, shards)
        group_map = stack.enter_context(_pool(min(placement.in_flight, len(groups)), threads))
        simulation = Simulation(groups, group_map, placement.parked, diagnostics_every)
        callbacks = build_each("trainer.callbacks", options["callbacks"], Callback)
        saved_every = every if options["enable_checkpointing"] else None
        recorder = Recorder(folder, simulation, saved_every, callbacks, shards)
        stopper = Stopper(recorder.save, called_off, shards)
        loggers = _loggers(options["logger"], EventLogger(folder, recorder.events))
        trainer = build_trainer(options, device, folder.path, loggers, [*callbacks, recorder, stopper], shards)

        shards.agree()
        if shards.is_first:
            stack.enter_context(_claimed(folder, resume))
        if not (resume and recorder.restore()):
            for group in groups:
                group.warm_start(setup.warm_start)
        remaining = _remaining(simulation.round, rounds, options, folder)

        stack.enter_context(stopper.listening())
        settings = config if resume else setup.used()
        used = settings | {"group_size": placement.group_size}
        shards.agree()
        if shards.is_first:
            folder.write_config(used)
            if not resume:
                folder.write_request(config)
            recorder.rewind()
            for each in loggers:
                each.log_hyperparams(deepcopy(used))
        if not stopper.must_stop() and remaining:
            with suppress(SIGTERMException):
                trainer.fit(simulation, remaining)
        recorder.save()

        if not shards.is_first:
            return None
        return _conclude(simulation, config, folder, device, shards)


def _workers(given: Any, threads: int, shards: Shards) -> int:
    """Return how many workers play at once, each with so many `threads`."""
    if given is None:
        # torch's default already respects the share of cores that a launcher grants.
        workers = max(torch.get_num_threads() // threads, 1)
    else:
        workers = check_whole("workers", given)
    if shards.size > 1:
        # Collective calls must come in one order.
        return 1
    return workers


def _require_same_data(groups: list[Group], shards: Shards) -> None:
    probes = np.array(fingerprint(groups))
    if not np.allclose(probes, shards.first(probes), rtol=0, atol=1e-4):
        raise InputError("The data set differs from that of process 0. Give all of them the same files.")


def _remaining(played: int, rounds: int, options: dict[str, Any], folder: RunFolder) -> Rounds:
    """Return the rounds that are still to play, if the trainer's `options` suit them."""
    if rounds < played:
        raise InputError(f"{folder.path} has played {played} rounds. Set rounds to that or more.")
    remaining = Rounds(played + 1, rounds)
    if 0 < len(remaining) < rounds:
        check_trainer(options, remaining)
    return remaining


def _conclude(
    simulation: Simulation, config: dict[str, Any], folder: RunFolder, device: torch.device, shards: Shards
) -> dict[str, Any] | None:
    """Write and return the summary of a run that has finished. Of any other, say how to go on."""
    if simulation.round < config["rounds"]:
        logger.warning("Stopped after round %d. Go on with: ilap run resume=%s", simulation.round, folder.path)
        return None
    summary = summarise(simulation, folder.read_metrics(config["instances"]), device, shards)
    folder.write_summary(summary)
    return summary


def _loggers(given: Any, ours: Logger) -> list[Logger]:
    """Return the user's loggers and then ours, unless `trainer.logger` is false."""
    if not given:
        return []
    if given is True:
        return [ours]
    return [*build_each("trainer.logger", given, Logger), ours]


def _refuse_if_taken(folder: RunFolder) -> None:
    if folder.is_taken():
        raise InputError(f"{folder.path} already holds a run. Choose another `out`, or go on with resume={folder.path}")


@contextmanager
def _claimed(folder: RunFolder, resume: bool) -> Iterator[None]:
    """Hold the folder against other processes. The lock ends with the process, however that ends."""
    lock = FileLock(folder.path / ".lock")
    with writing(folder.path):
        folder.path.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise InputError(f"Another process is running in {folder.path}. Let it finish, or stop it.") from None
    try:
        if not resume:
            _refuse_if_taken(folder)
        for leftover in folder.path.glob(".*.partial"):
            leftover.unlink()
        yield
    finally:
        lock.release()


@contextmanager
def _limited_threads(threads: int) -> Iterator[None]:
    """Fix the number of threads, so that libraries do not fight over cores and any launcher gives the same result."""
    before = torch.get_num_threads()
    with threadpool_limits(threads):
        torch.set_num_threads(threads)
        try:
            yield
        finally:
            torch.set_num_threads(before)


@contextmanager
def _pool(workers: int, threads: int) -> Iterator[Callable[..., Iterable[Any]]]:
    """Yield a `map` over this many threads. torch and SciPy release the interpreter lock while they compute."""
    if workers == 1:
        yield map
    else:
        with ThreadPoolExecutor(workers, initializer=torch.set_num_threads, initargs=(threads,)) as pool:
            yield pool.map
