"""Tell a file's format from its content, and turn it into grids of text."""

import re
import zipfile
from collections.abc import Container

import chardet
import pandas as pd
import pyarrow as pa
from python_calamine import CalamineError

from ilap_torch.core.errors import InputError
from ilap_torch.data.tables._delimited import parse_delimited
from ilap_torch.data.tables._grid import Grid
from ilap_torch.data.tables._layout import Layout
from ilap_torch.data.tables._preflib import is_preflib, parse_preflib
from ilap_torch.data.tables._typed import read_json, read_parquet
from ilap_torch.data.tables._workbook import read_sheets

# These begin a zip that `unpack` left closed, and Excel's older container.
_WORKBOOK = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_JSON = re.compile(r'\s*(\[\s*|[#/`].*\s*)?\{\s*["}]|\s*\[\s*\[|\s*\[[^\n]*,[^\n]*\][ \t]*(\n|$)')
# Spreadsheets save text in Unicode, or in one of Windows's code pages.
_ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "gb18030", "big5hkscs"]
_ENCODINGS += [f"cp{page}" for page in (874, 932, 949, *range(1250, 1258))]
_FENCE = re.compile(r"^ *(```|~~~)[`~]* *\w* *$", re.MULTILINE)


def read_grids(source: str, content: bytes, layout: Layout, known: Container[str]) -> list[Grid]:
    """Return one grid, or one for each sheet of a workbook that may hold the table."""
    try:
        if content.startswith(b"PAR1") and b"\0" in content:
            return [read_parquet(source, content)]
        if content.startswith(_WORKBOOK):
            return read_sheets(source, content, layout)
    except (pa.ArrowException, CalamineError, OSError, zipfile.BadZipFile, SyntaxError) as error:
        raise InputError(f"{source} is damaged: {error}. Copy or export it again.") from error
    notes: list[str] = []
    text = _decoded(source, content, layout, notes)
    if "```" in text or "~~~" in text:
        text, fences = _FENCE.subn("", text)
        if fences:
            notes.append("skipped a Markdown fence")
    if is_preflib(text):
        return [parse_preflib(source, text, layout, notes)]
    if not text.strip():
        return [Grid(source, pd.DataFrame())]
    if _JSON.match(text):
        return [read_json(source, text, notes)]
    return [parse_delimited(source, text, known, layout, notes)]


def encoding_of(content: bytes) -> str:
    found = chardet.detect(content, include_encodings=_ENCODINGS, max_bytes=len(content) + 1, compat_names=False)
    return found["encoding"] or "utf-8"


def _decoded(source: str, content: bytes, layout: Layout, notes: list[str]) -> str:
    """Return the text, with plain line ends. `--encoding` serves all of a command's files, but those in Unicode."""
    encoding = encoding_of(content)
    if not encoding.startswith(("utf", "ascii")):
        encoding = layout.encoding or encoding
        notes.append(f"encoding {encoding}, which {layout.spell('encoding')} can overrule")
    try:
        text = content.decode(encoding)
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        cure = f"Name its encoding with {layout.spell('encoding')}, or save it as UTF-8"
        raise InputError(f"{source}, line {line}: binary data, or text that is not {encoding}. {cure}.") from None
    # Files that were joined have marks in the middle, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise InputError(f"{source} holds binary data, and no table. Export it as CSV, Parquet or xlsx.")
    return text
