"""This module holds a CSV file of numbers that grows round by round, and gains a column whenever a new name comes."""

import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path

from ilap_torch.simulation._journal import Journal, Mark, csv_lines
from ilap_torch.storage.files import write_atomically


class WideningTable(Journal):
    """New columns go on the right, so the file of an earlier mark is the first `width` columns of a later one."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.columns: list[str] = []
        # None stands for all that the file has.
        self.width: int | None = None

    def read(self) -> bytes:
        lines = super().read().splitlines()
        return b"".join(b",".join(line.split(b",")[: self.width]) + b"\n" for line in lines)

    def rewind(self, mark: Mark) -> None:
        content = self.read()[: mark[0]]
        if not super().read().startswith(content):
            self._replace(content)
        super().rewind(mark)
        if content:
            self.columns = content.splitlines()[0].decode().split(",")
        else:
            self.columns = []
        self.width = len(self.columns)

    def append(self, rows: Sequence[Mapping[str, float]]) -> None:
        """Write these rows, with an empty cell for each column that a row lacks."""
        names = dict.fromkeys(name for row in rows for name in row)
        new = [name for name in names if name not in self.columns]
        if new:
            self._widen(new)
        self.write(csv_lines([row.get(name, "") for name in self.columns] for row in rows))

    def _widen(self, names: list[str]) -> None:
        earlier = [line + b"," * len(names) + b"\n" for line in self.read().splitlines()[1:]]
        self.columns += names
        self.width = len(self.columns)
        self._replace(b"".join([csv_lines([self.columns]), *earlier]))

    def _replace(self, content: bytes) -> None:
        write_atomically(self.path, content)
        self.length = len(content)
        self._checksum = zlib.crc32(content)
