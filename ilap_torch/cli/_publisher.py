"""What `offer` and `solve` put out: CSV or a workbook, and perhaps a page that repeats the notes."""

import io
import logging
from argparse import Namespace
from functools import partial
from math import inf, isnan
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from ilap_torch.cli._output import print_pairs, workbook
from ilap_torch.cli._rules import limit_flags
from ilap_torch.core.errors import InputError
from ilap_torch.data.tables import Account, write_pairs
from ilap_torch.storage.files import require_writable, write_atomically

if TYPE_CHECKING:
    from ilap_torch.report import Round

logger = logging.getLogger(__name__)


class Publisher(logging.Handler):
    """Keeps the package's notes while it is entered."""

    def __init__(self, options: Namespace) -> None:
        super().__init__()
        self._details, self.notes = options.details, list[str]()
        self._page, self._output = (path and path.expanduser() for path in (options.report, options.output))
        if self._output and self._output.suffix.lower() not in (".csv", ".xlsx"):
            raise InputError(f"--output must end in .csv or .xlsx, and is {self._output}.")
        if self._page and self._output and self._page.resolve() == self._output.resolve():
            raise InputError(f"--report and --output are both {self._page}. Name two files.")
        tables = [
            each for name, each in vars(options).items() if isinstance(each, Path) and name not in ("report", "output")
        ]
        tables = [each.expanduser() for each in (*tables, *(Path(flag.bound) for flag in limit_flags(options)))]
        for what, path in (("report", self._page), ("output", self._output)):
            if path is not None:
                require_writable(path)
                if path.exists() and any(each.exists() and each.samefile(path) for each in tables):
                    raise InputError(f"The {what} would replace {path}, which is one of the tables. Name another file.")

    def __enter__(self) -> Self:
        logging.getLogger("ilap_torch").addHandler(self)
        return self

    def __exit__(self, *_: object) -> None:
        logging.getLogger("ilap_torch").removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        self.notes.append(record.getMessage())

    def publish(self, result: "Round", account: Account) -> None:
        """The page comes first, so that if it fails nothing is printed."""
        if self._page is not None:
            result.write_page(self._page, self.notes, account)
        users, items = result.offer.allocation
        columns = {"price": result.offer.prices[items]}
        columns |= {"expected": result.expected, "deviation": result.deviations} if self._details else {}
        cell = partial(_cell, 15 if result.stated else 6)
        cells = [map(cell, column.tolist()) for column in columns.values()]
        if (propensities := result.offer.propensities) is not None:
            columns["propensity"] = propensities
            cells.append(map(partial(_cell, 15), propensities.tolist()))
        ids = map(result.users.__getitem__, users.tolist()), map(result.items.__getitem__, items.tolist())
        rows = zip(*ids, *cells, strict=True)
        if self._output is None:
            print_pairs(list(columns), rows)
        elif self._output.suffix.lower() == ".csv":
            text = io.StringIO()
            write_pairs(text, list(columns), rows)
            write_atomically(self._output, text.getvalue().encode())
        else:
            write_atomically(self._output, workbook(list(columns), list(rows), result.users, result.items))
        if gap := result.offer.gap:
            bound = f"The best may be {gap:.2%} better. " if gap < inf else ""
            logger.warning(
                "This allocation keeps to the rules, but is not proved optimal. %sRaise --time-limit.", bound
            )
        if not (result.offer.supported or result.for_revenue):
            logger.info("Under these rules the prices only measure scarcity: at them, some users may want another item")


def _cell(digits: int, number: float) -> str:
    """So many significant digits, but never less than the cents. No exponent, no negative zero, and empty for NaN."""
    if isnan(number):
        return ""
    to_cents = abs(number) >= 10.0 ** (digits - 2)
    return np.format_float_positional(number + 0.0, 2 if to_cents else digits, fractional=to_cents, trim="-")
