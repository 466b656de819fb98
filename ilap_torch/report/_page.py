"""Write the report's files."""

import base64
import csv
import io
import warnings
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd

from ilap_torch.data.tables import spreadsheet_safe
from ilap_torch.report._figures import figures
from ilap_torch.report._html import write_page
from ilap_torch.report._runs import Scenario, load_scenarios
from ilap_torch.report._statistics import curves, paired_differences, totals
from ilap_torch.report._style import colour
from ilap_torch.storage.files import write_atomically, writing
from ilap_torch.storage.run_folder import TOTALS


def write_files(root: Path, out: Path) -> Path:
    scenarios, skipped = load_scenarios(root)
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
    sections: list[dict[str, Any]] = [
        {"setting": each, "totals": totals(each), "differences": paired_differences(each), "figures": _draw(each, out)}
        for each in scenarios
    ]
    for name in ("totals", "differences"):
        _write_table(out / f"{name}.csv", pd.concat([section[name] for section in sections]))
    write_atomically(out / "totals.tex", _latex([section["totals"] for section in sections]).encode())
    _write_table(out / "curves.csv", pd.concat(map(curves, scenarios)))

    page = {"sections": sections, "skipped": skipped, "headings": TOTALS, "colour": colour, "number": _number}
    write_page(out / "report.html", "report.html", **page)
    return out / "report.html"


def _draw(scenario: Scenario, out: Path) -> list[tuple[str, str]]:
    """Save each figure as PDF and PNG, and return the captions with the PNGs in base 64."""
    embedded = []
    for name, caption, figure in figures(scenario):
        for extension in ("pdf", "png"):
            picture = io.BytesIO()
            # Journals refuse the Type 3 fonts that Matplotlib embeds by default. 42 is TrueType.
            with warnings.catch_warnings(), matplotlib.rc_context({"pdf.fonttype": 42}):
                # The page's tables show the names that the figures' font cannot.
                warnings.filterwarnings("ignore", "Glyph")
                figure.savefig(picture, format=extension, dpi=150)
            write_atomically(out / f"{scenario.slug}_{name}.{extension}", picture.getvalue())
        embedded.append((caption, base64.b64encode(picture.getvalue()).decode()))
    return embedded


def _write_table(path: Path, table: pd.DataFrame) -> None:
    # Cell by cell, since a setting with no rows leaves columns of numbers untyped.
    untyped = table.select_dtypes(exclude=["number", "bool"])
    text = dict(untyped.map(lambda cell: spreadsheet_safe(cell) if isinstance(cell, str) else cell).items())
    # Quoted, so that a spreadsheet which splits on semicolons finds no formula inside a name either.
    write_atomically(path, table.assign(**text).to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC).encode())


def _latex(tables: list[pd.DataFrame]) -> str:
    """Return a booktabs table for each setting's totals."""
    written = []
    for table in tables:
        text = pd.DataFrame({"run": table["run"]})
        for metric, heading in TOTALS.items():
            text[heading] = list(map(_with_deviation, table[metric], table[f"{metric}_std"]))
        text["exponent"] = table["growth_exponent"].map(_number)
        # Without the braces, a name that begins with * or [ would become part of the line break before it.
        styled = text.style.hide().format("{{{}}}", subset="run", escape="latex")
        written.append(f"% {' '.join(table['setting'].iloc[0].split())}")
        written.append(styled.to_latex(hrules=True, column_format="l" + "r" * (text.shape[1] - 1)))
    return "\n".join(written)


def _with_deviation(mean: float, deviation: float) -> str:
    if pd.isna(deviation):
        return _number(mean)
    return rf"{_number(mean)} $\pm$ {_number(deviation)}"


def _number(value: float) -> str:
    if pd.isna(value):
        return "n/a"
    if abs(value) >= 10 or value % 1 == 0:
        decimals = 0
    else:
        decimals = 2
    return f"{value:,.{decimals}f}"
