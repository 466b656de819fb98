"""Versioned files of tensors and plain values. Loading one runs no code from it."""

import io
import zipfile
from pathlib import Path
from typing import Any

import torch

from ilap_torch.core.errors import InputError
from ilap_torch.storage._migration import migrate
from ilap_torch.storage.files import FORMAT_VERSION, check_version, write_atomically


def save(path: Path, kind: str, content: dict[str, Any]) -> None:
    """Write `content` atomically, marked as a file of this `kind`."""
    buffer = io.BytesIO()
    torch.save({**content, "kind": kind, "format_version": FORMAT_VERSION}, buffer)
    write_atomically(path, buffer.getvalue())


def load(path: Path, kind: str) -> dict[str, Any]:
    """Read what `save` wrote, in this release or an earlier one, onto the CPU."""
    if not path.is_file():
        raise InputError(f"There is no {kind} at {path}. Check the path.")
    try:
        # torch does not check the archive's checksums.
        with zipfile.ZipFile(path) as archive:
            if broken := archive.testzip():
                raise ValueError(f"{broken} fails its checksum")
        content = torch.load(path, map_location="cpu", weights_only=True)
    except PermissionError as error:
        raise InputError(f"Could not read {path}: {error.strerror}.") from error
    except Exception as error:
        raise InputError(f"{path} is damaged, or is not a {kind}. Restore it from a copy.") from error
    if not isinstance(content, dict) or content.get("kind") != kind:
        raise InputError(f"{path} is not a {kind}. Check the path.")
    check_version(path, content.get("format_version"))
    try:
        return migrate(content)
    except (AttributeError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is damaged: its parts do not fit together. Restore it from a copy.") from error
