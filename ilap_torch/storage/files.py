"""This module writes files so that a crash or a full disk leaves the old content whole."""

import glob
import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ilap_torch.core.errors import InputError

# Of saved providers, checkpoints and run folders. Raising it needs a migration and new test fixtures.
FORMAT_VERSION = 8


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write `path` into a message."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Could not write {path}: {error.strerror or error}. What was saved before is intact. "
            "Check the folder, its permissions and its free space."
        ) from error


def require_writable(path: Path) -> None:
    """Find out before long work that `write_atomically` would fail, or replace what it must not."""
    with writing(path):
        if path.exists() and not path.is_file():
            raise InputError(f"Could not write {path}: it is a folder or a device. Name a file.")
        if path.exists():
            path.open("ab").close()
        partial = _beside(Path(os.path.realpath(path)))
        partial.touch(exist_ok=False)
        partial.unlink()


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    """Replace `path` in one step, once all of `content` is on disk. Copies that a killed write left are removed."""
    with writing(path):
        # A link stays one, and its target changes.
        path = Path(os.path.realpath(path))
        partial = _beside(path)
        try:
            with partial.open("xb") as file:
                _lock(file)
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
                if path.exists():
                    partial.chmod(path.stat().st_mode)
                # Windows cannot rename a file that is open. Elsewhere it stays locked until it has its name.
                if sys.platform == "win32":
                    file.close()
                partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    _remove_leftovers(path)


def _lock(file: BinaryIO) -> bool:
    """Mark an open file as in use until it is closed or its process dies. Return false if another has done so."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True


def _remove_leftovers(path: Path) -> None:
    """They may hold users who have since been removed. An empty one holds nobody, and may be about to be locked."""
    with suppress(OSError):
        for leftover in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}.partial"):
            with suppress(OSError):
                with leftover.open("rb") as file:
                    is_dead = leftover.stat().st_size and _lock(file)
                if is_dead:
                    leftover.unlink()


def check_version(path: object, version: object) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. Upgrade ilap-torch."
        )
