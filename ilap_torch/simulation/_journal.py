"""A file that grows round by round, and can be cut back to a checkpoint."""

import os
import zlib
from pathlib import Path

from ilap_torch.storage.files import writing

# A file's length and CRC at a checkpoint.
Mark = tuple[int, int]
START: Mark = (0, 0)


class Journal:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.length, self._checksum = START

    def holds(self, mark: Mark) -> bool:
        """Whether the file still begins with what it held at the mark."""
        content = self.path.read_bytes()[: mark[0]] if self.path.exists() else b""
        return (len(content), zlib.crc32(content)) == mark

    def rewind(self, mark: Mark) -> None:
        self.length, self._checksum = mark
        if self.path.exists():
            with writing(self.path):
                os.truncate(self.path, self.length)

    def write(self, content: bytes) -> None:
        with writing(self.path), self.path.open("ab") as file:
            file.write(content)
        self.length += len(content)
        self._checksum = zlib.crc32(content, self._checksum)

    def mark(self) -> Mark:
        """Put what has been written on disk, since a checkpoint is about to rely on it."""
        if self.length:
            with writing(self.path), self.path.open("ab") as file:
                os.fsync(file.fileno())
        return self.length, self._checksum
