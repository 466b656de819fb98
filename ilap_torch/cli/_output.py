"""Pairs as CSV or as a workbook. Ids stay text in both."""

import io
import re
import sys
from collections.abc import Iterable, Sequence

from ilap_torch.core.errors import InputError
from ilap_torch.data.tables import spreadsheet_safe, write_pairs

BY_USER, BY_ITEM = "By user", "By item"
_MOST_SHEET_ROWS = 2**20
# XML cannot hold these characters, so a workbook spells them _x0001_, and must escape text that looks like that.
_UNSAFE = re.compile("[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def print_pairs(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a user, an item and a number under each of these `headings` on each row."""
    # Ids must come out as they went in, whatever the terminal's encoding.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    write_pairs(sys.stdout, headings, rows)


def workbook(
    headings: Sequence[str], rows: Sequence[Sequence[str]], users: Sequence[str], items: Sequence[str]
) -> bytes:
    """The same rows as an xlsx file, once by user and once by item. These ids get a row even if they have no pair."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    if len(rows) + max(len(users), len(items)) >= _MOST_SHEET_ROWS:
        raise InputError(f"{len(rows):,} pairs are too many for a workbook. End --output in .csv.")
    book, content = Workbook(write_only=True), io.BytesIO()

    def text(name: str) -> object:
        # The reader would take an id's own apostrophe for a guard.
        name = spreadsheet_safe(name) if name.startswith("'") else name
        cell = WriteOnlyCell(sheet, _UNSAFE.sub(lambda found: f"_x{ord(found[0]):04X}_", name))
        cell.data_type, cell.number_format = "s", "@"
        return cell

    for title, ids, side in ((BY_USER, users, 0), (BY_ITEM, items, 1)):
        sheet, theirs = book.create_sheet(title), {name: list[Sequence[str]]() for name in ids}
        sheet.freeze_panes = "A2"
        sheet.column_dimensions["A"].width = sheet.column_dimensions["B"].width = 32
        sheet.append([("user", "item")[side], ("item", "user")[side], *headings])
        for row in rows:
            theirs[row[side]].append(row)
        for name, own in theirs.items():
            for row in own:
                sheet.append([text(name), text(row[1 - side]), *(float(each) if each else None for each in row[2:])])
            if not own:
                sheet.append([text(name)])
    book.save(content)
    return content.getvalue()
