"""Figures, tables and one page from a folder of runs."""

from ilap_torch.report._page import write_report

__all__ = ["write_report"]
