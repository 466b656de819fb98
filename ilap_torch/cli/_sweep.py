"""Stop a sweep, and find it again.

Its jobs may be on other machines, so the request is a file in its folder. They look for it after each round.
"""

import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ilap_torch.cli._launchers import cancel_pending, slurm_jobs
from ilap_torch.core.signals import StopRequest, handling, leave
from ilap_torch.storage.files import writing

_PREFIX = ".stop-"


def stopped_earlier(command: list[str]) -> Path | None:
    """Return the latest sweep under runs/, if it is this command's and was stopped."""
    latest = max(Path("runs").glob("*_sweep*"), default=None)
    for request in latest.glob(f"{_PREFIX}*") if latest else ():
        with suppress(OSError):
            if request.read_text() == json.dumps(command):
                return latest
    return None


@contextmanager
def stoppable(folder: Path, command: list[str]) -> Iterator[Path]:
    """Yield the file that a signal will make. Each start has its own, so an old request stops no new job."""
    file = folder.resolve() / f"{_PREFIX}{secrets.token_hex(4)}"
    request = StopRequest()
    older_jobs = slurm_jobs(folder)

    def stop(number: int, frame: object) -> None:
        if not request.note(number):
            return
        with writing(file):
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(json.dumps(command))
        # The signal may have come in the middle of a write to sys.stderr.
        with suppress(OSError):
            os.write(2, b"Stopping: each running job saves after its round. Start the same sweep again to go on.\n")
        submitted = slurm_jobs(folder) - older_jobs
        if submitted:
            # The launcher would wait for as long as any job is queued.
            cancel_pending(submitted)
            leave(number)

    with handling(stop):
        try:
            yield file
        except Exception:
            if not request.received:
                raise
    if request.received:
        leave(request.received)
    for old in folder.glob(f"{_PREFIX}*"):
        old.unlink(missing_ok=True)
