"""Write the report's files."""

import base64
import csv
import io
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from ilap_torch.data.tables import spreadsheet_safe
from ilap_torch.report._figures import figures
from ilap_torch.report._html import write_page
from ilap_torch.report._runs import Setting, load_settings
from ilap_torch.report._statistics import curves, paired_differences, totals
from ilap_torch.report._style import colour
from ilap_torch.storage.files import write_atomically, writing
from ilap_torch.storage.run_folder import TOTALS


def write_files(root: Path, out: Path) -> Path:
    settings, skipped = load_settings(root)
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
    sections: list[dict[str, Any]] = [
        {"setting": each, "totals": totals(each), "differences": paired_differences(each), "figures": _draw(each, out)}
        for each in settings
    ]
    for name in ("totals", "differences"):
        _write_table(out / f"{name}.csv", pd.concat([section[name] for section in sections]))
    _write_table(out / "curves.csv", pd.concat(map(curves, settings)))

    page = {"sections": sections, "skipped": skipped, "headings": TOTALS, "colour": colour, "number": _number}
    write_page(out / "report.html", "report.html", **page)
    return out / "report.html"


def _draw(setting: Setting, out: Path) -> list[tuple[str, str]]:
    """Save each figure as PDF and PNG, and return the captions with the PNGs in base 64."""
    embedded = []
    for name, caption, figure in figures(setting):
        for extension in ("pdf", "png"):
            picture = io.BytesIO()
            with warnings.catch_warnings():
                # The page's tables show the names that the figures' font cannot.
                warnings.filterwarnings("ignore", "Glyph")
                figure.savefig(picture, format=extension, dpi=150)
            write_atomically(out / f"{setting.slug}_{name}.{extension}", picture.getvalue())
        embedded.append((caption, base64.b64encode(picture.getvalue()).decode()))
    return embedded


def _write_table(path: Path, table: pd.DataFrame) -> None:
    # Cell by cell, since a setting with no rows leaves columns of numbers untyped.
    untyped = table.select_dtypes(exclude=["number", "bool"])
    text = dict(untyped.map(lambda cell: spreadsheet_safe(cell) if isinstance(cell, str) else cell).items())
    # Quoted, so that a spreadsheet which splits on semicolons finds no formula inside a name either.
    write_atomically(path, table.assign(**text).to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC).encode())


def _number(value: float) -> str:
    return "n/a" if pd.isna(value) else f"{value:,.{0 if abs(value) >= 10 or value % 1 == 0 else 2}f}"
