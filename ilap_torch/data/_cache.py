"""This module holds the user's cache folder, which parallel jobs share."""

import hashlib
import io
import logging
import os
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pooch
from filelock import FileLock

from ilap_torch.core.errors import InputError
from ilap_torch.storage.files import write_atomically

logger = logging.getLogger(__name__)
# Raise this when a change makes earlier entries wrong.
_VERSION = b"1"
Arrays = dict[str, np.ndarray]


def cache_folder() -> Path:
    return Path(os.environ.get("ILAP_CACHE_DIR") or pooch.os_cache("ilap_torch")).expanduser()


def cached(name: str, key: bytes, compute: Callable[[], Arrays]) -> Arrays:
    """Return what `compute` gave for this `key`. One process computes while the others wait."""
    path = cache_folder() / f"{name}-{hashlib.sha256(_VERSION + key).hexdigest()[:24]}.npz"
    lock = FileLock(path.with_suffix(".lock"))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except OSError as error:
        logger.warning("Working without a cache: %s. ILAP_CACHE_DIR moves it.", error)
        return _read(path) or compute()
    try:
        arrays = _read(path)
        if arrays is None:
            arrays = compute()
            _write(path, arrays)
        return arrays
    finally:
        lock.release()


def _read(path: Path) -> Arrays | None:
    try:
        with np.load(io.BytesIO(path.read_bytes())) as entry:
            return dict(entry)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None


def _write(path: Path, arrays: Arrays) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    try:
        write_atomically(path, buffer.getvalue())
    except InputError as error:
        logger.warning("Working without a cache. %s", error)
