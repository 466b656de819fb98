"""Figures, tables and one page from a folder of runs; and one page about a real round."""

from pathlib import Path

from ilap_torch.report._round import Round

__all__ = ["Round", "write_report"]


def write_report(root: Path, out: Path) -> Path:
    """Report on every run below `root`, and return the page's path."""
    # Imported late, to spare a round the wait for matplotlib.
    from ilap_torch.report._page import write_files

    return write_files(root, out)
