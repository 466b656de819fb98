"""This package makes figures, tables and a page from runs, and a page about a real round or a backtest."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ilap_torch.report._round import Round

if TYPE_CHECKING:
    from ilap_torch.provider import Backtest

__all__ = ["Round", "write_backtest", "write_report"]


def write_report(root: Path, out: Path) -> Path:
    """Report on every run below `root`, and return the page's path."""
    # Imported late, to spare a round the wait for matplotlib.
    from ilap_torch.report._page import write_files

    return write_files(root, out)


def write_backtest(path: Path, result: "Backtest", rows: int, notes: Sequence[str]) -> None:
    """Write a page about the backtest of a log with so many rows."""
    from ilap_torch.report._backtest import write_backtest_page

    write_backtest_page(path, result, rows, notes)
