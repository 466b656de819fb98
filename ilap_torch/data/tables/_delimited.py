"""This module reads delimited text: CSV, TSV and their kin."""

import csv
import io
import re
from collections import Counter
from collections.abc import Container
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv as pacsv

from ilap_torch.core.errors import InputError
from ilap_torch.data.tables._grid import Grid, require_size
from ilap_torch.data.tables._layout import Layout
from ilap_torch.data.tables._numbers import looks_numeric

# Stands in for MovieLens's `::`, since the fast parser takes one character. No text has the other.
_DOUBLE_COLON = "\x1f"
_NONE = "\x1e"
_DELIMITERS = (_DOUBLE_COLON, "\t", ";", ",", "|", " ")
# A comma before a space is punctuation.
_UNSPLIT = re.compile(r"[\t;|]|,(?! )")
_SAMPLE_LINES = 200


def parse_delimited(source: str, text: str, known: Container[str], layout: Layout, notes: list[str]) -> Grid:
    """Split the text into cells. A side table whose lines are `known` ids has one column."""
    declared = re.match(r'"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE)
    if declared:
        delimiter = declared[1]
        text = text[declared.end() - 1 :]
    else:
        sample = [line for line in text[:1_000_000].split("\n") if re.search(r"\w", line)][:_SAMPLE_LINES]
        whole = layout.table and sum(map(known.__contains__, sample)) > len(sample) / 2
        delimiter = _NONE if whole else _best_fit(sample, layout)
    if delimiter == _DOUBLE_COLON:
        text = text.replace("::", _DOUBLE_COLON)
    notes.append({_DOUBLE_COLON: "delimiter '::'", _NONE: "one column"}.get(delimiter, f"delimiter {delimiter!r}"))

    content = text.encode()
    lines, widest, filled = _measure(content, delimiter)
    require_size(source, lines * widest, filled, widest)
    try:
        cells = _split(content, delimiter, lines, widest)
    except pd.errors.ParserError as error:
        row = re.search(r"(?:row|line) (\d+)", str(error))
        if row:
            line = int(row[1]) + ("EOF" in str(error))
        else:
            line = 1
        raise InputError(f"{source}, line {line}: a quote is opened and not closed. Close or remove it.") from None

    cells.index = pd.RangeIndex(1, len(cells) + 1)
    # A spreadsheet does not show the line that declares the delimiter.
    rows = None
    if declared or len(cells) < lines:
        rows = cells.index.to_numpy() - bool(declared)
    if len(cells) < lines:
        breaks = sum(cells[column].str.count("\n").to_numpy() for column in cells)
        cells.index += np.cumsum(breaks) - breaks
        notes.append(f"quoted cells span several lines, first at line {cells.index[np.argmax(breaks > 0)]}")
    return Grid(source, cells, rows=rows, delimiter=delimiter, notes=notes)


def _best_fit(sample: list[str], layout: Layout) -> str:
    """Return the delimiter that fits best, which is the user's if that splits most lines.

    It serves every file, so in a side table it only breaks ties.
    """
    candidates = dict.fromkeys(filter(None, (layout.delimiter, *_DELIMITERS)))
    rows = {each: [row for row in _rows(sample, each) if len(row) > 1] for each in candidates}
    if layout.delimiter and not layout.table and len(rows[layout.delimiter]) >= len(sample) / 2:
        return layout.delimiter

    def fit(delimiter: str) -> tuple[float, float]:
        """Rows count in full if they have the usual width and no other delimiter. Ids come first, so ties go early."""
        usual = Counter(map(len, rows[delimiter])).most_common(1)[0][0]
        unsplit = [any(_UNSPLIT.search(cell) and not looks_numeric(cell) for cell in row) for row in rows[delimiter]]
        score = sum(0.7 ** (len(row) != usual) * 0.5**odd for row, odd in zip(rows[delimiter], unsplit, strict=True))
        if delimiter == " ":
            # Ids and titles hold spaces too.
            score *= 0.3
        first_width = 0 if layout.delimiter else len(rows[delimiter][0][0])
        return round(score, 6), -first_width

    return max((each for each in rows if len(rows[each]) > len(sample) / 4), key=fit, default=_NONE)


def _rows(sample: list[str], delimiter: str) -> list[list[str]]:
    lines = [line[:100_000].replace("::", delimiter if delimiter == _DOUBLE_COLON else "::") for line in sample]
    with suppress(csv.Error):
        # Line by line if need be, so that a quote which is never closed hides nothing.
        return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    return [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in lines]


def _measure(content: bytes, delimiter: str) -> tuple[int, int, int]:
    """Return the number of lines, the most cells that a row can have, and about how many cells hold something."""
    data = np.frombuffer(content, np.uint8)
    ends = np.flatnonzero(data == ord("\n"))
    marks = np.flatnonzero(data == delimiter.encode()[0])
    lines = len(ends) + (not content.endswith(b"\n"))
    widest = np.diff(np.searchsorted(marks, ends), prepend=0, append=len(marks)).max() + 1
    # A row goes on past a line end inside quotes. A quote that never ends is reported by the parser, with its line.
    if b'"' in content and (np.searchsorted(np.flatnonzero(data == ord('"')), ends) % 2).any():
        with suppress(csv.Error):
            widest = max(
                map(len, csv.reader(io.StringIO(content.decode()), delimiter=delimiter, skipinitialspace=True))
            )
    return lines, int(widest), int((np.diff(marks) > 1).sum())


def _split(content: bytes, delimiter: str, lines: int, columns: int) -> pd.DataFrame:
    """Split by Arrow, which is much faster, if each line is a row of one length with plainly paired quotes."""
    quote = delimiter != _DOUBLE_COLON and '"'
    if delimiter != " " and b' "' not in content and content.count(b'"') % 2 == 0:
        with suppress(ValueError):
            reading = pacsv.ReadOptions(autogenerate_column_names=True, use_threads=False)
            parsing = pacsv.ParseOptions(delimiter=delimiter, quote_char=quote, ignore_empty_lines=False)
            typing = pacsv.ConvertOptions(column_types={f"f{k}": pa.large_string() for k in range(columns)})
            table = pacsv.read_csv(pa.BufferReader(content), reading, parsing, typing).combine_chunks()
            if len(table) == lines and "\n" not in table.columns[-1][-1].as_py():
                return table.to_pandas().astype("str").set_axis(range(table.num_columns), axis=1)
    return pd.read_csv(
        io.BytesIO(content),
        sep=delimiter,
        names=range(columns),
        header=None,
        index_col=False,
        dtype="str",
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
        low_memory=False,
        quoting=csv.QUOTE_MINIMAL if quote else csv.QUOTE_NONE,
    )
