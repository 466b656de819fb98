"""Delimited text: CSV, TSV and their kin."""

import csv
import io
import re

import numpy as np
import pandas as pd

from ilap_torch.core.errors import InputError
from ilap_torch.core.memory import require_memory
from ilap_torch.data.tables._numbers import looks_numeric
from ilap_torch.data.tables._options import Grid, ReadOptions

# Stands in for MovieLens's `::`, since the fast parser takes one character.
_DOUBLE_COLON = "\x1f"
# In order of preference: a file that splits well on `;` and on `,` has decimal commas.
_DELIMITERS = (_DOUBLE_COLON, "\t", ";", ",", "|", " ")
_SAMPLE_LINES = 200
_BYTES_PER_CELL = 40


def parse_delimited(source: str, text: str, width: int, options: ReadOptions, notes: list[str]) -> Grid:
    """Split the text into cells. A row of data should have at least `width` of them."""
    candidates = [options.delimiter, *_DELIMITERS] if options.delimiter else list(_DELIMITERS)
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE):
        candidates, text = [declared[1]], text[declared.end() - 1 :]
    sample = [line for line in text[:1_000_000].split("\n") if re.search(r"\w", line)][:_SAMPLE_LINES]
    delimiter = _best_fit(sample, candidates, width) or _best_fit(sample, candidates, 2)
    if not delimiter:
        raise InputError(
            f"{source}, line 1: found no rows of {width} or more columns. "
            f"If the columns are split by an unusual character, name it with {options.spell('delimiter')}."
        )
    if delimiter == _DOUBLE_COLON:
        text = text.replace("::", _DOUBLE_COLON)
    notes.append(f"delimiter {'::' if delimiter == _DOUBLE_COLON else delimiter!r}")

    content = text.encode()
    lines, widest = _measure(content, delimiter)
    require_memory(lines * widest * _BYTES_PER_CELL, f"Reading {source}", f"Its widest line has {widest:,} cells.")
    try:
        cells = _split(content, delimiter, widest)
    except pd.errors.ParserError as error:
        row = re.search(r"(?:row|line) (\d+)", str(error))
        line = int(row[1]) + ("EOF" in str(error)) if row else 1
        raise InputError(f"{source}, line {line}: a quote is opened and not closed. Close or remove it.") from None

    cells.index = pd.RangeIndex(1, len(cells) + 1)
    if len(cells) < lines:
        breaks = sum(cells[column].str.count("\n").to_numpy() for column in cells)
        cells.index += np.cumsum(breaks) - breaks
        notes.append(f"quoted cells span several lines, first at line {cells.index[np.argmax(breaks > 0)]}")
    return Grid(source, cells, delimiter=delimiter, notes=notes)


def _best_fit(sample: list[str], candidates: list[str], width: int) -> str | None:
    """One that splits only a few lines may be punctuation in a comment."""
    fits = {candidate: _fit(sample, candidate, width) for candidate in candidates}
    most = max(split for _, split in fits.values())
    return max((each for each in fits if fits[each][1] > most / 4), key=fits.__getitem__, default=None)


def _fit(sample: list[str], delimiter: str, width: int) -> tuple[int, int]:
    """How many lines split into a row with a number, and how many split at all."""
    rows = []
    for line in sample:
        line = line.replace("::", delimiter) if delimiter == _DOUBLE_COLON else line
        rows.append(next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True)))
    wide = [row for row in rows if len(row) >= width]
    # Ids and titles hold spaces too, so a space wins only where nothing else splits the lines.
    if delimiter == " " and any(re.search("[,;\t|]", line) for line in sample[len(sample) // 2 :]):
        return 0, 0
    return sum(any(map(looks_numeric, row)) for row in wide), len(wide)


def _measure(content: bytes, delimiter: str) -> tuple[int, int]:
    """The number of lines, and the most cells that a row can have."""
    data = np.frombuffer(content, np.uint8)
    ends = np.flatnonzero(data == ord("\n"))
    marks = np.flatnonzero(data == delimiter.encode()[0])
    lines = len(ends) + (not content.endswith(b"\n"))
    widest = np.diff(np.searchsorted(marks, ends), prepend=0, append=len(marks)).max()
    if b'"' in content:
        # A row goes on past a line end inside quotes.
        row_ends = ends[np.searchsorted(np.flatnonzero(data == ord('"')), ends) % 2 == 0]
        if len(row_ends) < len(ends):
            rows = csv.reader(io.StringIO(content.decode()), delimiter=delimiter, skipinitialspace=True)
            try:
                return lines, max(map(len, rows))
            except csv.Error:
                pass  # An endless quote: the parser proper reports it with its line.
    return lines, int(widest) + 1


def _split(content: bytes, delimiter: str, columns: int) -> pd.DataFrame:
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
        quoting=csv.QUOTE_NONE if delimiter == _DOUBLE_COLON else csv.QUOTE_MINIMAL,
    )
