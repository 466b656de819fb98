"""This module finds a table's bytes from its path, through folders, archives and compression.

Names need not tell the truth.
"""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path, PurePosixPath
from typing import Any

import pyarrow as pa

from ilap_torch.core.errors import InputError
from ilap_torch.core.memory import require_memory

# Peak memory for each byte of an unpacked table.
BYTES_PER_BYTE = 30
_CHUNK = 1 << 24
_MOVIELENS_NAMES = ("u.data", "ratings.dat", "ratings.csv")
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "content.xml"}
DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
ARCHIVE_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError, RuntimeError)


def unpack(path: Path) -> tuple[str, bytes]:
    """Return the name to use in messages, and the content."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if path.is_dir():
        inside = (
            file.relative_to(path).as_posix() for depth in ("*", "*/*") for file in path.glob(depth) if file.is_file()
        )
        path = path / _choose(str(path), inside)
    try:
        require_room(str(path), path.stat().st_size)
        return unpacked(str(path), path.read_bytes())
    except OSError as error:
        raise InputError(f"Could not read {path}: {error.strerror}.") from error


def unpacked(name: str, content: bytes) -> tuple[str, bytes]:
    try:
        # This is enough for a compressed tar in a zip.
        for _ in range(4):
            name, content = _open_layer(name, content)
    except ARCHIVE_ERRORS as error:
        raise InputError(f"Could not read {name}: {error}. If it is damaged, copy or export it again.") from error
    return name, content


def require_room(name: str, size: float) -> None:
    require_memory(size * BYTES_PER_BYTE, f"Reading {name}", "Keep only the rows and columns that you need.")


def _open_layer(name: str, content: bytes) -> tuple[str, bytes]:
    packed = io.BytesIO(content)
    for magic, decompressor in DECOMPRESSORS.items():
        if content.startswith(magic):
            stream = decompressor(packed)
            chunks = []
            while chunk := stream.read(_CHUNK):
                chunks.append(chunk)
                # The size is not declared, so project it from the share unpacked so far.
                require_room(name, sum(map(len, chunks)) * len(content) / packed.tell())
            return name, b"".join(chunks)
    if content.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(packed) as archive:
            if _WORKBOOK_MEMBERS & set(archive.namelist()):
                require_room(name, sum(entry.file_size for entry in archive.infolist()) / 4)
                return name, content
            member = _choose(name, (entry.filename for entry in archive.infolist() if not entry.is_dir()))
            require_room(name, archive.getinfo(member).file_size)
            return f"{name}/{member}", archive.read(member)
    if content[257:263] in (b"ustar\0", b"ustar ") and b"\0" in content[:100]:
        with tarfile.open(fileobj=packed) as bundle:
            member = _choose(name, (entry.name for entry in bundle if entry.isfile()))
            return f"{name}/{member}", bundle.extractfile(member).read()  # type: ignore[union-attr]
    return name, content


def _choose(container: str, names: Iterable[str]) -> str:
    """Return the only file, or the only MovieLens ratings file."""
    files = sorted(name for name in names if not PurePosixPath(name).name.startswith(".") and "__MACOSX" not in name)
    choices = [name for name in files if PurePosixPath(name).name in _MOVIELENS_NAMES] or files
    if len(choices) != 1:
        raise InputError(
            f"{container} should hold one table, or one of {', '.join(_MOVIELENS_NAMES)}; it holds "
            f"{', '.join(choices[:6]) or 'nothing'}. Give the path of the table itself."
        )
    return choices[0]
