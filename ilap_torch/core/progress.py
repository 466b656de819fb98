"""Long loops draw progress bars, which are off unless a command turns them on."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

Step = TypeVar("Step")

# Quicker loops show nothing.
_PATIENCE_SECONDS = 1.0
_shown = ContextVar("progress", default=False)


@contextmanager
def showing_progress() -> Iterator[None]:
    """Within this, long loops draw a bar on standard error if that is a terminal."""
    token = _shown.set(True)
    try:
        yield
    finally:
        _shown.reset(token)


def progress(steps: Iterable[Step], label: str, total: int | None = None) -> Iterable[Step]:
    if not _shown.get():
        return steps
    return tqdm(steps, label, total, leave=False, disable=None, delay=_PATIENCE_SECONDS)
