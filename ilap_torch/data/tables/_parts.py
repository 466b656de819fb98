"""This module reads one process's part of a long table.

The file streams by in chunks of rows, which are dealt out in turn.

Every part begins with the first chunk, the head, so each is a table of its own and a fair sample of the whole.
"""

import io
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ilap_torch.core.errors import InputError
from ilap_torch.data.tables._formats import encoding_of
from ilap_torch.data.tables._grid import Grid
from ilap_torch.data.tables._preflib import is_preflib
from ilap_torch.data.tables._unpack import ARCHIVE_ERRORS, DECOMPRESSORS, require_room

# The lines in a chunk.
_CHUNK = 4096
_START_BYTES = 4096
# Its lines do not stand alone.
_JSON_ARRAY = re.compile(r'\W*\[\s*(\{\s*["}]|\[)')


class Portion(NamedTuple):
    """This is a file's `content`, or a part of it with the true number of each of its `lines`, of which `head` are the
    head.
    """

    name: str
    content: bytes
    lines: np.ndarray | None = None
    head: float = inf

    def numbered(self, grid: Grid) -> Grid:
        """Return its grid, by the lines of the whole file."""
        if self.lines is None:
            return grid
        return replace(grid, rows=None, cells=grid.cells.set_axis(self.lines[grid.cells.index.to_numpy(int) - 1]))

    @contextmanager
    def naming_true_lines(self) -> Iterator[None]:
        """Put the true line into the errors that come before there is a grid."""
        try:
            yield
        except InputError as error:
            found = re.match(rf"{re.escape(self.name)}, line (\d+)", str(error))
            if found and self.lines is not None:
                line = self.lines[min(int(found[1]), len(self.lines)) - 1]
                error.args = (f"{self.name}, line {line}{str(error)[found.end() :]}",)
            raise


def read_part(path: Path, number: int, count: int) -> Portion | None:
    """Read one of so many parts of a file.

    Return None unless the file is Parquet or lines of text, perhaps compressed, and has several chunks.
    """
    try:
        with ExitStack() as stack:
            start = _opened(path, stack).read(_START_BYTES)
            if start.startswith(b"PAR1") and b"\0" in start:
                with pq.ParquetFile(path) as file:
                    batches = ((len(batch), batch) for batch in file.iter_batches(_CHUNK, use_threads=False))
                    chunks, *facts = _dealt(str(path), batches, number, count)
                    packed = io.BytesIO()
                    pq.write_table(pa.Table.from_batches(chunks, file.schema_arrow), packed)
                if facts[1] < inf:
                    return Portion(str(path), packed.getvalue(), *facts)
                return None
            # Latin-1 keeps the bytes of any encoding in which a line ends as in ASCII.
            found = encoding_of(start)
            encoding = found if found.startswith(("utf-16", "utf-32")) else "latin-1"
            text = start.decode(found, "ignore")
            if "\0" in text or _JSON_ARRAY.match(text) or is_preflib(text):
                return None
            lines = io.TextIOWrapper(_opened(path, stack), encoding)
            chunks, *facts = _dealt(str(path), _by_rows(lines), number, count)
            if facts[1] < inf:
                return Portion(str(path), "".join(chunks).encode(encoding), *facts)
            return None
    except (*ARCHIVE_ERRORS, pa.ArrowException, UnicodeError):
        # Reading it whole says what is wrong.
        return None


def _opened(path: Path, stack: ExitStack) -> Any:
    file = stack.enter_context(path.open("rb"))
    packings = (decompressor for magic, decompressor in DECOMPRESSORS.items() if file.peek().startswith(magic))
    return next((stack.enter_context(decompressor(file)) for decompressor in packings), file)


def _by_rows(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    """Yield chunks, and how many lines each has. None ends within quotes, unless they stay open as long again."""
    chunk = []
    quotes = 0
    for line in lines:
        chunk.append(line)
        quotes += line.count('"')
        if len(chunk) >= _CHUNK * (1 + quotes % 2):
            yield len(chunk), "".join(chunk)
            chunk = []
            quotes = 0
    if chunk:
        yield len(chunk), "".join(chunk)


def _dealt(name: str, chunks: Iterable[tuple[int, Any]], number: int, count: int) -> tuple[list[Any], Any, Any]:
    """Return this part's chunks, their lines, and how many the head has, or infinity if there is nothing more."""
    kept = []
    lines = [np.zeros(0, np.int64)]
    last = 0
    size = 0
    for turn, (length, chunk) in enumerate(chunks):
        if not turn or turn % count == number:
            kept.append(chunk)
            lines.append(last + 1 + np.arange(length))
            size += len(chunk) if isinstance(chunk, str) else chunk.nbytes
            require_room(name, size)
        last += length
    head_lines = inf
    if kept and len(lines[1]) < last:
        head_lines = len(lines[1])
    return kept, np.concatenate(lines), head_lines
