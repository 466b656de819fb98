"""Write pairs as CSV, in which ids stay text."""

import csv
from collections.abc import Iterable, Sequence
from typing import Any, TextIO

from ilap_torch.data.tables import spreadsheet_safe


def write_pairs(file: TextIO, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a user, an item and a cell under each of these `headings` on each row."""
    plain = csv.writer(file, lineterminator="\n")
    quoted = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_ALL)
    plain.writerow(["user", "item", *headings])
    for user, item, *cells in rows:
        # Some spreadsheets split on these too, which would expose a formula inside an id.
        writer = quoted if set(f"{user}{item}") & set(";\t") else plain
        writer.writerow([spreadsheet_safe(user), spreadsheet_safe(item), *cells])
