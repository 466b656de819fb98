"""This module holds a file that grows round by round, and can be cut back to a checkpoint."""

import logging
import os
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from time import sleep
from typing import Any, BinaryIO

from ilap_torch.storage.files import writing

logger = logging.getLogger(__name__)

# This is time for the user to notice the warning and close the spreadsheet.
_PATIENCE_SECONDS = 600
# A file's length and CRC at a checkpoint.
Mark = tuple[int, int]
START: Mark = (0, 0)


class Journal:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.length, self._checksum = START

    def read(self) -> bytes:
        if self.path.exists():
            return self.path.read_bytes()
        return b""

    def holds(self, mark: Mark) -> bool:
        """Say whether the file still begins with what it held at the mark."""
        content = self.read()[: mark[0]]
        return (len(content), zlib.crc32(content)) == mark

    def rewind(self, mark: Mark) -> None:
        self.length, self._checksum = mark
        if self.path.exists():
            with self._opened() as file:
                file.truncate(self.length)

    def write(self, content: bytes) -> None:
        with self._opened() as file:
            file.write(content)
        self.length += len(content)
        self._checksum = zlib.crc32(content, self._checksum)

    def mark(self) -> Mark:
        """Put what has been written on disk, since a checkpoint is about to rely on it."""
        if self.length:
            with self._opened() as file:
                os.fsync(file.fileno())
        return self.length, self._checksum

    @contextmanager
    def _opened(self) -> Iterator[BinaryIO]:
        with writing(self.path), self._open_when_free() as file:
            yield file

    def _open_when_free(self) -> BinaryIO:
        """On Windows a spreadsheet locks the CSV that it shows. Giving up would lose the rounds since a checkpoint."""
        waited = 0
        while True:
            try:
                return self.path.open("ab")
            except PermissionError:
                if waited == _PATIENCE_SECONDS or not os.access(self.path, os.W_OK):
                    raise
            if not waited:
                logger.warning("%s is open in another program. Close it there, and the run will go on.", self.path)
            sleep(1)
            waited += 1


def csv_lines(rows: Iterable[Iterable[Any]]) -> bytes:
    """Format rows of numbers, or of names that need no quotes, as CSV."""
    return "".join(",".join(map(str, row)) + "\n" for row in rows).encode()
