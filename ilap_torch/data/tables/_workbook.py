"""This module reads the sheets of a workbook as grids."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import pandas as pd
from python_calamine import CalamineWorkbook

from ilap_torch.core.errors import InputError
from ilap_torch.data.tables._grid import Grid, place_of, require_size
from ilap_torch.data.tables._layout import Layout
from ilap_torch.data.tables._typed import as_text

_NO_VALUE = "#formula with no value"
# In a sheet's XML, this is an error, or a formula that has no stored value.
_FAULT = re.compile(rb' t="e"|</f>(?:<v ?/>|<v></v>|</c>)')
_REFERENCE = re.compile(rb'<c r="([A-Z]+)(\d+)"')
# A sheet is sparse if its rectangle has so many times its cells, and so many more.
_SPARSE_FACTOR = 20
_SPARSE_CELLS = 100_000


def read_sheets(source: str, content: bytes, layout: Layout) -> list[Grid]:
    """Return a grid for each sheet that may hold the table.

    Calamine is ten times as quick as openpyxl. But it fills the whole rectangle, and gives a faulty cell as empty.
    """
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
    names = workbook.sheet_names
    if layout.sheet is not None and len(names) > 1:
        if str(layout.sheet) not in names:
            raise InputError(f"{source} has no sheet {layout.sheet!r}. Its sheets are {', '.join(names)}.")
        names = [str(layout.sheet)]
    elif layout.usual_sheet in names:
        names = [layout.usual_sheet]

    is_plain = all(map(_is_plain, _sheet_files(content)))
    grids = []
    for name in names:
        title = f"{source}, sheet {name!r}"
        if is_plain:
            rows = workbook.get_sheet_by_name(name, load_merged_cells=False).to_python(skip_empty_area=False)
            cells = pd.DataFrame({place: as_text(column) for place, column in enumerate(zip(*rows, strict=True))})
            grids.append(Grid(title, cells.set_axis(cells.index + 1), sheet=name))
        else:
            grids.append(_cell_by_cell(title, content, name))
    return [grid for grid in grids if not grid.cells.empty] or [Grid(source, pd.DataFrame())]


def _sheet_files(content: bytes) -> Iterator[bytes]:
    if zipfile.is_zipfile(io.BytesIO(content)):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            yield from (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/sheet"))


def _is_plain(xml: bytes) -> bool:
    columns = set()
    last_row = b"0"
    count = 0
    for found in _REFERENCE.finditer(xml):
        columns.add(found[1])
        last_row = found[2]
        count += 1
    width = max((place_of(name.decode()) + 1 for name in columns), default=0)
    return width * int(last_row) <= _SPARSE_FACTOR * count + _SPARSE_CELLS and not _FAULT.search(xml)


def _cell_by_cell(source: str, content: bytes, name: str) -> Grid:
    """Return only the rows and columns that hold something."""
    values = {}
    faults = []
    for stored, written in zip(_cells(content, name, True), _cells(content, name, False), strict=True):
        place = stored.row, stored.column - 1
        # A formula that gives empty text has the type of text.
        has_no_value = stored.value is None and written.data_type == "f" and stored.data_type == "n"
        if has_no_value or stored.data_type == "e":
            faults.append(place)
        if has_no_value or stored.value is not None:
            values[place] = _NO_VALUE if has_no_value else stored.value

    lines = sorted({line for line, _ in values})
    places = sorted({place for _, place in values})
    require_size(source, len(lines) * len(places), len(values))
    cells = pd.DataFrame({place: as_text([values.get((line, place)) for line in lines]) for place in places})
    return Grid(source, cells.set_axis(lines), sheet=name, faults=faults)


def _cells(content: bytes, name: str, stored: bool) -> Iterator[Any]:
    """Yield the sheet's cells, with their `stored` values or else their formulas."""
    import openpyxl
    from openpyxl.cell.read_only import EMPTY_CELL

    # It warns of each style and extension that it would not write again.
    with warnings.catch_warnings(action="ignore"):
        sheet = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=stored)[name]
        if hasattr(sheet, "reset_dimensions"):
            sheet.reset_dimensions()
            yield from (cell for row in sheet.iter_rows() for cell in row if cell is not EMPTY_CELL)
