"""What `offer` and `solve` put out: CSV, and perhaps a page that repeats the notes."""

import logging
from argparse import Namespace
from functools import partial
from math import isnan
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from ilap_torch.cli._output import print_pairs
from ilap_torch.core.errors import InputError
from ilap_torch.storage.files import require_writable

if TYPE_CHECKING:
    from ilap_torch.report import Round


class Publisher(logging.Handler):
    """Keeps the package's notes while it is entered."""

    def __init__(self, options: Namespace) -> None:
        super().__init__()
        self._details, self._page, self._notes = options.details, options.report, list[str]()
        if self._page is None:
            return
        self._page = self._page.expanduser()
        require_writable(self._page)
        inputs = (
            each.expanduser() for name, each in vars(options).items() if isinstance(each, Path) and name != "report"
        )
        if self._page.exists() and any(each.exists() and each.samefile(self._page) for each in inputs):
            raise InputError(f"The report would replace {self._page}, which is one of the tables. Name another file.")

    def __enter__(self) -> Self:
        logging.getLogger("ilap_torch").addHandler(self)
        return self

    def __exit__(self, *_: object) -> None:
        logging.getLogger("ilap_torch").removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        self._notes.append(record.getMessage())

    def publish(self, result: "Round") -> None:
        """The page comes first, so that if it fails nothing is printed."""
        if self._page is not None:
            result.write_page(self._page, self._notes)
        users, items = result.offer.allocation
        columns = {"price": result.offer.prices[items]}
        columns |= {"expected": result.expected, "deviation": result.deviations} if self._details else {}
        cell = partial(_cell, 15 if result.stated else 6)
        cells = (map(cell, column.tolist()) for column in columns.values())
        ids = map(result.users.__getitem__, users.tolist()), map(result.items.__getitem__, items.tolist())
        print_pairs(list(columns), zip(*ids, *cells, strict=True))


def _cell(digits: int, number: float) -> str:
    """So many significant digits, but never less than the cents. No exponent, no negative zero, and empty for NaN."""
    if isnan(number):
        return ""
    to_cents = abs(number) >= 10.0 ** (digits - 2)
    return np.format_float_positional(number + 0.0, 2 if to_cents else digits, fractional=to_cents, trim="-")
