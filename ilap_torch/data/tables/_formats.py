"""Tell a file's format from its content, and turn it into grids of text."""

import io
import json
import re
from collections.abc import Callable, Container
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from python_calamine import CalamineError, CalamineWorkbook

from ilap_torch.core import memory
from ilap_torch.core.errors import InputError
from ilap_torch.data.tables._decode import decode
from ilap_torch.data.tables._delimited import parse_delimited
from ilap_torch.data.tables._options import Grid, ReadOptions
from ilap_torch.data.tables._preflib import is_preflib, parse_preflib
from ilap_torch.data.tables._unpack import require_room

# A zip that `unpack` left closed, or Excel's older container.
_WORKBOOK = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_JSON = re.compile(r'\s*(\[\s*|[#/`].*\s*)?\{\s*["}]|\s*\[\s*\[|\s*\[[^\n]*,[^\n]*\][ \t]*(\n|$)')
_UNNAMED = re.compile(r"__index_level_\d+__")
_FENCE = re.compile(r"^ *(```|~~~)[`~]* *\w* *$", re.MULTILINE)
# What a typed cell takes as text, to size a Parquet file.
_BYTES_PER_CELL = 5
# A text longer than this share of the memory may be past its layout's limit, which its first lines can show.
_LARGE_SHARE, _FIRST_LINES = 0.005, 200


def read_grids(
    source: str, content: bytes, options: ReadOptions, known: Container[str], rehearse: Callable[[Grid], object]
) -> list[Grid]:
    """One grid, or one for each sheet of a workbook that may hold the table.

    The start of a large text is given to `rehearse` first, which may raise TooLargeError.
    """
    try:
        if content.startswith(b"PAR1") and b"\0" in content:
            return [_parquet(source, content)]
        if content.startswith(_WORKBOOK):
            return _sheets(source, content, options)
    except (pa.ArrowException, CalamineError, OSError) as error:
        raise InputError(f"{source} is damaged: {error}. Copy or export it again.") from error
    notes: list[str] = []
    text = decode(source, content, known, options, notes)
    if "```" in text or "~~~" in text:
        text, fences = _FENCE.subn("", text)
        notes += ["skipped a Markdown fence"] * bool(fences)
    if is_preflib(text):
        return [parse_preflib(source, text, options, notes)]
    if len(text) > _LARGE_SHARE * memory.host_memory():
        try:
            rehearse(_start(source, text, known, options))
        except memory.TooLargeError:
            raise
        except InputError:
            pass  # It may come from the cut, and if not it will come again.
    return [_text(source, text, known, options, notes)]


def _start(source: str, text: str, known: Container[str], options: ReadOptions) -> Grid:
    *first, rest = text.split("\n", _FIRST_LINES)
    return replace(_text(source, "\n".join(first), known, options, []), unread=rest.rstrip().count("\n") + 1)


def _text(source: str, text: str, known: Container[str], options: ReadOptions, notes: list[str]) -> Grid:
    if not text.strip():
        return Grid(source, pd.DataFrame())
    return _json(source, text, notes) if _JSON.match(text) else parse_delimited(source, text, known, options, notes)


def _parquet(source: str, content: bytes) -> Grid:
    file = pq.ParquetFile(pa.BufferReader(content))
    require_room(source, file.metadata.num_rows * file.metadata.num_columns * _BYTES_PER_CELL)
    table = file.read()
    # pandas stores its index last. Unnamed numbers beside a column of text are only what filtering left of a count.
    index = [name for name in (table.schema.pandas_metadata or {}).get("index_columns", []) if isinstance(name, str)]
    names = [name for name in table.column_names if name not in index]
    has_text = any("string" in str(table[name].type) for name in names)
    counts = [name for name in index if _UNNAMED.match(name) and has_text and pa.types.is_integer(table[name].type)]
    names = [name for name in index if name not in counts] + names
    cells = pd.DataFrame({place: _arrow_text(table[name]) for place, name in enumerate(names)})
    cells.index += 1
    numeric = [place for place, name in enumerate(names) if pa.types.is_primitive(table[name].type)]
    return Grid(source, cells, [_UNNAMED.sub("", name) for name in names], notes=["Parquet"], numeric=numeric)


def _arrow_text(column: pa.ChunkedArray) -> pd.Series:
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_nan(column), None, column)
        if pc.all(pc.and_(pc.equal(column, pc.floor(column)), pc.less(pc.abs(column), 2.0**53))).as_py():
            column = column.cast(pa.int64())
    try:
        return column.cast(pa.large_string()).fill_null("").to_pandas().astype("str")
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        return _as_text(column.to_pylist())


def _sheets(source: str, content: bytes, options: ReadOptions) -> list[Grid]:
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
    names = workbook.sheet_names
    if options.sheet is not None and len(names) > 1:
        if str(options.sheet) not in names:
            raise InputError(f"{source} has no sheet {options.sheet!r}. Its sheets are {', '.join(names)}.")
        names = [str(options.sheet)]
    elif options.usual_sheet in names:
        names = [options.usual_sheet]
    grids = []
    for name in names:
        sheet = workbook.get_sheet_by_name(name)
        require_room(source, (sheet.total_height + 1) * (sheet.total_width + 1) * _BYTES_PER_CELL)
        rows = sheet.to_python(skip_empty_area=False)
        if rows:
            cells = pd.DataFrame({place: _as_text(column) for place, column in enumerate(zip(*rows, strict=True))})
            cells.index += 1
            grids.append(Grid(f"{source}, sheet {name!r}", cells, sheet=name))
    return grids or [Grid(source, pd.DataFrame())]


def _json(source: str, text: str, notes: list[str]) -> Grid:
    stripped = list(map(str.strip, text.split("\n")))
    lines = np.flatnonzero(np.fromiter(map(bool, stripped), bool)) + 1
    records = _parse_lines(source, text, lines, list(filter(None, stripped)))
    if len(records) == 1 and isinstance(records[0], list) and all(isinstance(r, dict | list) for r in records[0]):
        records = records[0]
        lines = np.arange(len(records)) + 1
        notes.append("one JSON array, whose records count as lines")
    kind = type(records[0]) if records else dict
    if len(set(map(type, records))) > 1:
        line = lines[[type(record) is kind for record in records].index(False)]
        raise InputError(f"{source}, line {line}: expected one JSON object on each line.")
    if kind is list:
        records = [dict(enumerate(record)) for record in records]
    names = list(dict.fromkeys(key for keys in dict.fromkeys(map(tuple, records)) for key in keys))
    require_room(source, len(records) * len(names))
    cells = pd.DataFrame({place: _as_text([r.get(name) for r in records]) for place, name in enumerate(names)})
    cells.index = pd.Index(lines[: len(cells)])
    return Grid(source, cells, names if kind is dict else None, notes=[*notes, "JSON Lines"])


def _parse_lines(source: str, text: str, numbers: np.ndarray, lines: list[str]) -> list[Any]:
    try:
        # One call is several times faster than one a line.
        records = json.loads(f"[{','.join(lines)}]")
        if len(records) == len(lines):
            return records
    except ValueError:
        pass
    try:
        whole = json.loads(text)
        if isinstance(whole, list):
            return [whole]
    except ValueError:
        pass
    records = []
    for number, line in zip(numbers, lines, strict=True):
        try:
            records.append(json.loads(line))
        except ValueError as error:
            problem = getattr(error, "msg", error)
            raise InputError(f"{source}, line {number}: not one whole JSON object ({problem}).") from None
    return records


def _as_text(values: Any) -> pd.Series:
    if set(map(type, values)) in ({int}, {float}, {str}):
        with suppress(OverflowError):
            return _arrow_text(pa.chunked_array([pa.array(values)]))
    return pd.Series([value if type(value) is str else _cell_text(value) for value in values], dtype="str")


def _cell_text(value: Any) -> str:
    """A typed cell as a CSV would show it. Spreadsheets hold the id 7 as 7.0."""
    if value is None or value != value:
        return ""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
