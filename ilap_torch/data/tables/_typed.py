"""This module reads the formats whose cells have types, Parquet and JSON, as grids of text."""

import json
import re
from contextlib import suppress
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ilap_torch.core.errors import InputError
from ilap_torch.data.tables._grid import Grid, require_size
from ilap_torch.data.tables._unpack import require_room

_UNNAMED = re.compile(r"__index_level_\d+__")
# Parquet stores a UUID as binary of this length.
_UUID_BYTES = 16


def read_parquet(source: str, content: bytes) -> Grid:
    metadata = pq.read_metadata(pa.BufferReader(content))
    count = metadata.num_rows * metadata.num_columns
    require_size(source, count, count, metadata.num_columns)
    # A text that repeats is held once, until its full size is known.
    table = pq.ParquetFile(pa.BufferReader(content), read_dictionary=range(metadata.num_columns)).read()
    require_room(source, sum(_unpacked_bytes(chunk) for column in table.columns for chunk in column.chunks) / 4)

    # pandas stores its index last. Unnamed numbers beside a column of text are only what filtering left of a count.
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    columns = sorted(zip(table.column_names, table.columns, strict=True), key=lambda each: each[0] not in index)
    if any("string" in str(column.type) for name, column in columns if name not in index):
        columns = [each for each in columns if not (_UNNAMED.match(each[0]) and pa.types.is_integer(each[1].type))]
    cells = pd.DataFrame({place: _arrow_text(column) for place, (_, column) in enumerate(columns)})
    names = [_UNNAMED.sub("", name) for name, _ in columns]
    return Grid(source, cells.set_axis(cells.index + 1), names, notes=["Parquet"])


def _unpacked_bytes(chunk: pa.Array) -> int:
    if not pa.types.is_dictionary(chunk.type):
        return chunk.nbytes
    return pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0


def read_json(source: str, text: str, notes: list[str]) -> Grid:
    stripped = list(map(str.strip, text.split("\n")))
    lines = np.flatnonzero(np.fromiter(map(bool, stripped), bool)) + 1
    commas = text.count(",")
    require_size(source, commas, commas)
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
    require_size(source, len(records) * len(names), 0, len(names))
    cells = pd.DataFrame({place: as_text([r.get(name) for r in records]) for place, name in enumerate(names)})
    header = None
    if kind is dict:
        header = list(map(_cell_text, names))
    return Grid(source, cells.set_axis(lines[: len(cells)]), header, notes=[*notes, "JSON Lines"])


def _parse_lines(source: str, text: str, numbers: np.ndarray, lines: list[str]) -> list[Any]:
    # One call is several times faster than one a line.
    with suppress(ValueError, RecursionError):
        records = json.loads(f"[{','.join(lines)}]")
        if len(records) == len(lines):
            return records
    with suppress(ValueError, RecursionError):
        whole = json.loads(text)
        if isinstance(whole, list):
            return [whole]
    records = []
    for number, line in zip(numbers, lines, strict=True):
        try:
            records.append(json.loads(line))
        except (ValueError, RecursionError) as error:
            problem = getattr(error, "msg", error)
            raise InputError(f"{source}, line {number}: not one whole JSON object ({problem}).") from None
    return records


def as_text(values: Any) -> pd.Series:
    """Return typed cells as a CSV would show them."""
    if set(map(type, values)) in ({int}, {float}, {str}):
        with suppress(OverflowError, UnicodeError):
            return _arrow_text(pa.chunked_array([pa.array(values)]))
    return pd.Series(list(map(_cell_text, values)), dtype="str")


def _arrow_text(column: pa.ChunkedArray) -> pd.Series:
    if pa.types.is_float16(column.type):
        column = column.cast(pa.float32())
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_nan(column), None, column)
        if pc.all(pc.and_(pc.equal(column, pc.floor(column)), pc.less(pc.abs(column), 2.0**53))).as_py():
            column = column.cast(pa.int64())
    if getattr(column.type, "storage_type", column.type) != pa.binary(_UUID_BYTES):
        with suppress(pa.ArrowNotImplementedError, pa.ArrowInvalid):
            return column.cast(pa.large_string()).fill_null("").to_pandas().astype("str")
    return as_text(column.to_pylist())


def _cell_text(value: Any) -> str:
    """Spreadsheets hold the id 7 as 7.0, and JSON may hold half of a character."""
    if value is None or value != value:
        return ""
    if isinstance(value, bytes):
        if len(value) == _UUID_BYTES:
            return str(UUID(bytes=value))
        return value.hex()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    text = str(value)
    if text.isascii():
        return text
    return text.encode(errors="backslashreplace").decode()
