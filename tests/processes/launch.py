"""Groups of real processes, on loopback with a file store. They are forked from one that has loaded everything."""

import multiprocessing
import os
import sys
import tempfile
from datetime import timedelta
from multiprocessing import forkserver
from pathlib import Path
from traceback import format_exc
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch.distributed as dist

from ilap_torch import InputError
from ilap_torch.cli import main
from tests.support import ROOT

_CONTEXT = multiprocessing.get_context("forkserver")
_LOOPBACK = "lo" if sys.platform == "linux" else "lo0"
_PATIENCE = 240


class Ended(NamedTuple):
    """A command's exit status and what it printed. All are None if its process was killed."""

    status: int | None = None
    out: str | None = None
    err: str | None = None


def in_group(size, function, *arguments):
    """Each process's function(group, *arguments). An error in any is raised, and one that dies gives None."""
    return _each(size, _with_group, function, arguments)


def command(size, *arguments, launcher=("WORLD_SIZE", "RANK"), before=None):
    """Each process's `ilap` with these arguments, in which {rank} is filled in. `before(rank)` runs first in each."""
    return [each or Ended() for each in _each(size, _command, list(map(str, arguments)), launcher, before)]


def share(group, count, seed=None):
    """This process's users. Shares are uneven, and with a seed often empty."""
    if seed is None:
        return range(*(count * (dist.get_rank(group) + k) ** 2 // dist.get_world_size(group) ** 2 for k in (0, 1)))
    rng = np.random.default_rng([seed, 1])
    cuts = np.sort(rng.integers(-count // 4, count * 5 // 4 + 1, dist.get_world_size(group) - 1).clip(0, count))
    return range(*[0, *cuts.tolist(), count][dist.get_rank(group) :][:2])


def mistake(function, *arguments, **keywords):
    """The message of the `InputError` that the call raises, or None."""
    try:
        function(*arguments, **keywords)
    except InputError as error:
        return str(error)
    return None


def forked(target, *arguments):
    """A process that has started on target(*arguments)."""
    _CONTEXT.set_forkserver_preload(["tests.processes.preload"])
    with mock.patch.dict(os.environ, PYTHONPATH=str(ROOT)):
        forkserver.ensure_running()
    (process := _CONTEXT.Process(target=target, args=arguments)).start()
    return process


def _each(size, body, *arguments):
    with tempfile.TemporaryDirectory() as scratch:
        pipes, processes = [_CONTEXT.Pipe(duplex=False) for _ in range(size)], []
        for rank, (_, end) in enumerate(pipes):
            place = rank, size, Path(scratch), Path.cwd()
            processes.append(forked(_child, end, place, body, arguments))
            end.close()
        try:
            results = [_received(pipe) for pipe, _ in pipes]
        finally:
            for process in processes:
                process.kill()
                process.join()
    for error in sorted(
        (each for each in results if isinstance(each, Exception)), key=lambda e: isinstance(e, OSError)
    ):
        raise error
    return results


def _received(pipe):
    assert pipe.poll(_PATIENCE), "a process hangs"
    try:
        return pipe.recv()
    except EOFError:
        return None


def _child(pipe, place, body, arguments):
    rank, size, scratch, folder = place
    os.chdir(folder)
    os.environ["GLOO_SOCKET_IFNAME"] = _LOOPBACK
    if sys.platform == "linux":
        # With more processes than cores, gloo's threads would otherwise preempt each other and then spin.
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    try:
        result = body(rank, size, scratch, *arguments)
    except Exception as error:
        result = (OSError if isinstance(error, OSError) else RuntimeError)(f"Process {rank}: {format_exc()}")
    pipe.send(result)


def _with_group(rank, size, scratch, function, arguments):
    dist.init_process_group("gloo", (scratch / "store").as_uri(), timedelta(seconds=60), size, rank)
    return function(dist.group.WORLD, *arguments)


def _command(rank, size, scratch, arguments, launcher, before):
    os.environ.update({launcher[0]: str(size), launcher[1]: str(rank), "ILAP_RENDEZVOUS": (scratch / "store").as_uri()})
    files = [scratch / f"{name}{rank}" for name in ("out", "err")]
    for number, file in enumerate(files, start=1):
        os.dup2(os.open(file, os.O_WRONLY | os.O_CREAT), number)
    if before:
        before(rank)
    try:
        status = main([each.replace("{rank}", str(rank)) for each in arguments])
    except SystemExit as leaving:
        status = leaving.code
    sys.stdout.flush()
    return Ended(status, *(file.read_text() for file in files))
