"""CSV on standard output."""

import csv
import io
import sys
from collections.abc import Iterable, Sequence

from ilap_torch.data.tables import spreadsheet_safe


def print_pairs(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """A user, an item and a number under each of these `headings` on each row."""
    # Ids must come out as they went in, whatever the terminal's encoding.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    plain, quoted = (csv.writer(sys.stdout, lineterminator="\n", quoting=q) for q in (csv.QUOTE_MINIMAL, csv.QUOTE_ALL))
    plain.writerow(["user", "item", *headings])
    for user, item, *numbers in rows:
        # Some spreadsheets split on these too, which would expose a formula inside an id.
        writer = quoted if set(f"{user}{item}") & set(";\t") else plain
        writer.writerow([spreadsheet_safe(user), spreadsheet_safe(item), *numbers])
