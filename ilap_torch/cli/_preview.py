"""Show a sheet with the roles over it, so that the person who made it can say what it means."""

from typing import NamedTuple

import pandas as pd

from ilap_torch.data.tables import Table, letters, text_of

# A terminal gets so many rows of data and so many columns, each cut to so many characters.
_ROWS = 4
_COLUMNS = 14
_WIDTH = 18


class Row(NamedTuple):
    """Its `number` is the spreadsheet's, or 0 for a header apart from the cells. Its `use` is header, data or skip."""

    number: int
    use: str
    cells: list[str]


def preview(table: Table, count: int, width: int) -> tuple[dict[str, str], list[Row]]:
    """Return so many columns' roles by their letters, and the rows down to so many of data, with the last two."""
    grid = table.grid
    lines = grid.cells.index
    if len(table.cells):
        start = lines.searchsorted(table.cells.index[0])
    else:
        start = 0
    wanted = {*range(min(start, 2 * count)), *range(start, start + count), len(lines) - 2, len(lines) - 1}
    shown = [position for position in sorted(wanted) if 0 <= position < len(lines)]
    if grid.names:
        rows = [Row(0, "header", grid.names[:width])]
    else:
        rows = []
    for position, cells in zip(shown, text_of(grid.cells.iloc[shown, :width]), strict=True):
        use = "data" if table.is_data[position] else "skip"
        if lines[position] in table.header_lines:
            use = "header"
        rows.append(Row(int(grid.row_numbers[position]), use, cells))
    roles = {column.place: role for column, role in table.roles.items()}
    return {letters(place): roles.get(place, "ignore") for place in grid.cells.columns[:width]}, rows


def drawn(table: Table) -> str:
    """Return the preview for a terminal."""
    roles, rows = preview(table, _ROWS, _COLUMNS)
    cells = [[role.replace("ignore", "-") for role in roles.values()]]
    cells += [list(map(_printable, row.cells)) for row in rows]
    labels = ["", *(f"{row.number or ''} {row.use}" for row in rows)]
    return pd.DataFrame(cells, labels, list(roles)).to_string()


def _printable(cell: str) -> str:
    """Make a cell safe to print, since a terminal would obey a control character."""
    text = "".join(character if character.isprintable() else " " for character in cell)
    return text if len(text) <= _WIDTH else f"{text[: _WIDTH - 1]}~"
