"""Solve in a process of its own, which tells of its progress and can be stopped at any moment."""

import asyncio
import json
import logging
import multiprocessing
import shlex
import signal
import sys
from base64 import b64encode
from collections.abc import AsyncIterator
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import psutil

from ilap_torch.cli._output import workbook
from ilap_torch.cli._publisher import caveats
from ilap_torch.cli._solve import solved
from ilap_torch.cli.page._command import Command
from ilap_torch.core.errors import InputError

# An empty line is sent this often, by which the server finds out that the page has stopped listening.
_BEAT_SECONDS = 0.05
# On Linux, a process that has the libraries loaded starts each solve in a moment.
_START_METHOD = "forkserver" if sys.platform == "linux" else "spawn"
_CONTEXT: Any = multiprocessing.get_context(_START_METHOD)
_CONTEXT.set_forkserver_preload([__name__])


async def messages_of(command: Command) -> AsyncIterator[str]:
    """Yield lines of JSON: any `stage` and `note`, and last the `result` or an `error`."""
    ours, theirs = multiprocessing.Pipe(duplex=False)
    with ours:
        process = _CONTEXT.Process(target=_solve, args=(command, theirs), daemon=True)
        process.start()
        theirs.close()
        try:
            while True:
                if ours.poll():
                    yield ours.recv()
                else:
                    await asyncio.sleep(_BEAT_SECONDS)
                yield "\n"
        except EOFError:
            process.join()
            if process.exitcode:
                yield json.dumps({"error": "The solver ended with no result, perhaps for want of memory."}) + "\n"
        finally:
            _kill(process)


def _kill(process: Any) -> None:
    """An integer search has a process of its own."""
    if process.is_alive():
        with suppress(psutil.NoSuchProcess):
            for each in [*psutil.Process(process.pid).children(recursive=True), process]:
                each.kill()
    process.join()


class _Reporter(logging.Handler):
    def __init__(self, pipe: Connection) -> None:
        super().__init__()
        self.notes: list[str] = []
        self._pipe = pipe

    def send(self, **message: Any) -> None:
        self._pipe.send(json.dumps(message))

    def emit(self, record: logging.LogRecord) -> None:
        self.notes.append(record.getMessage())
        self.send(note=record.getMessage())


def _solve(command: Command, pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    reporter = _Reporter(pipe)
    logger = logging.getLogger("ilap_torch")
    logger.addHandler(reporter)
    logger.setLevel(logging.INFO)
    try:
        reporter.send(stage="Reading the files and solving")
        result = solved(command.files())
        reporter.send(stage="Writing the report and the workbook")
        users, items = result.offer.allocation
        reporter.send(
            result={
                "pairs": [[result.users[user], result.items[item]] for user, item in zip(users, items, strict=True)],
                "caveats": list(caveats(result)),
                "report": result.page(reporter.notes).decode(),
                "workbook": b64encode(workbook(result, details=False)).decode(),
                "command": shlex.join(["ilap", *command.arguments]),
                "typed": {Path(name).name: command.contents[Path(name).name].decode() for name in command.typed},
            }
        )
    except InputError as error:
        reporter.send(error=str(error))
