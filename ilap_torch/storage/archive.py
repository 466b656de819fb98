"""This module holds versioned files of tensors and plain values. Loading one runs no code from it."""

import io
import pickle
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import torch

from ilap_torch.core.errors import InputError
from ilap_torch.storage._migration import migrate
from ilap_torch.storage.files import FORMAT_VERSION, check_version, write_atomically


def save(target: Path | BinaryIO, kind: str, content: dict[str, Any]) -> None:
    """Write `content`, marked as a file of this `kind`. A path is replaced atomically."""
    buffer = io.BytesIO()
    torch.save({**content, "kind": kind, "format_version": FORMAT_VERSION}, buffer)
    if isinstance(target, Path):
        return write_atomically(target, buffer.getbuffer())
    try:
        # A raw file or a socket may take only a part at a time.
        rest = buffer.getbuffer()
        while rest:
            written = target.write(rest)
            if written is None:
                written = len(rest)
            rest = rest[written:]
    except (AttributeError, OSError, TypeError, ValueError) as error:
        raise InputError(f"Could not write to {target!r}: {error}. Give a path, or a file opened with 'wb'.") from error


def require_storable(what: str, value: Any) -> None:
    """Refuse a user's value that could be saved, but that would then keep the whole file from opening."""
    buffer = io.BytesIO()
    try:
        torch.save(value, buffer)
        buffer.seek(0)
        kinds = torch.serialization.get_unsafe_globals_in_checkpoint(buffer)
    except (AttributeError, TypeError, pickle.PickleError) as error:
        kinds = [str(error)]
    if kinds:
        raise InputError(f"{what} cannot be stored: {', '.join(kinds)}. Keep to tensors, Python's numbers and text.")


def load(source: Path | BinaryIO, kind: str) -> dict[str, Any]:
    """Read what `save` wrote, in this release or an earlier one, onto the CPU."""
    if isinstance(source, Path) and not source.is_file():
        raise InputError(f"There is no {kind} at {source}. Check the path.")
    file: Path | BinaryIO
    if isinstance(source, Path):
        file = source
    else:
        file = _buffered(source)
    try:
        # torch does not check the archive's checksums.
        with zipfile.ZipFile(file) as archive:
            broken = archive.testzip()
            if broken:
                raise ValueError(f"{broken} fails its checksum")
        if isinstance(file, io.BytesIO):
            file.seek(0)
        content = torch.load(file, map_location="cpu", weights_only=True)
    except PermissionError as error:
        raise InputError(f"Could not read {source}: {error.strerror}.") from error
    except Exception as error:
        raise InputError(f"{source} is damaged, or is not a {kind}. Restore it from a copy.") from error
    if not isinstance(content, dict) or content.get("kind") != kind:
        raise InputError(f"{source} is not a {kind}. Check the path.")
    check_version(source, content.get("format_version"))
    try:
        return migrate(content)
    except (AttributeError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(f"{source} is damaged: its parts do not fit together. Restore it from a copy.") from error


def _buffered(file: BinaryIO) -> io.BytesIO:
    """Return the rest of a file, which need not be able to seek."""
    try:
        content = io.BytesIO(file.read())
    except (AttributeError, OSError, TypeError, ValueError) as error:
        raise InputError(f"Could not read {file!r}: {error}. Give a path, or a file opened with 'rb'.") from error
    if not content.getbuffer():
        raise InputError(f"{file!r} is empty, or at its end. If it has just been written, seek(0) first.")
    return content
