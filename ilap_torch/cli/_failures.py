"""Report every job of a sweep that fails. Hydra would raise only the first one's error.

The jobs may be on other machines, so each leaves its error in a hidden file beside the sweep's stop file.
"""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ilap_torch.core.errors import InputError


class JobError(InputError):
    """A job of a sweep has ended without its result."""


def noted(error: Exception, job: int, stop_file: Path | None) -> JobError:
    """Leave the job's error for the sweep's command to find, and return the one to raise in the job."""
    if isinstance(error, InputError):
        cause = str(error)
    else:
        cause = "".join(traceback.format_exception(error)).rstrip()
    message = f"Job {job}: {cause}"
    if stop_file:
        # If the disk is full, the error still goes back through Hydra.
        with suppress(OSError):
            stop_file.with_name(f".failed{stop_file.name}-{job:09}").write_text(message, encoding="utf-8")
    return JobError(message)


@contextmanager
def reporting_failures(stop_file: Path) -> Iterator[None]:
    """At the end, raise one `InputError` with a line for each job that has failed."""
    messages = []
    try:
        yield
    except JobError as error:
        messages.append(str(error))
    except Exception as error:
        for message in _taken(stop_file):
            error.add_note(message)
        raise
    messages = list(dict.fromkeys(messages + _taken(stop_file)))
    if messages:
        raise InputError("\n".join(messages))


def _taken(stop_file: Path) -> list[str]:
    messages = []
    for file in sorted(stop_file.parent.glob(f".failed{stop_file.name}-*")):
        messages.append(file.read_text(encoding="utf-8"))
        file.unlink()
    return messages
