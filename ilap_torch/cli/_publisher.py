"""This module writes what `offer` and `solve` put out: CSV or a workbook, and perhaps a page with the notes."""

import io
import logging
from argparse import Namespace
from collections.abc import Iterator
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Self

from ilap_torch.cli._output import pair_table, print_pairs, workbook
from ilap_torch.cli._rules import limit_flags
from ilap_torch.core.errors import InputError
from ilap_torch.data import write_pairs
from ilap_torch.storage.files import require_writable, write_atomically

if TYPE_CHECKING:
    from ilap_torch.report import Round

logger = logging.getLogger(__name__)


class Publisher(logging.Handler):
    """A publisher keeps the package's notes while it is entered."""

    def __init__(self, options: Namespace) -> None:
        super().__init__()
        self._details = options.details
        self.notes = list[str]()
        self._page = options.report and options.report.expanduser()
        self._output = options.output and options.output.expanduser()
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

    def publish(self, result: "Round") -> None:
        """The page comes first, so that if it fails nothing is printed."""
        if self._page is not None:
            write_atomically(self._page, result.page(self.notes))
        if self._output is None:
            print_pairs(*pair_table(result, self._details))
        elif self._output.suffix.lower() == ".csv":
            text = io.StringIO()
            write_pairs(text, *pair_table(result, self._details))
            write_atomically(self._output, text.getvalue().encode())
        else:
            write_atomically(self._output, workbook(result, self._details))
        for caveat in caveats(result):
            logger.warning("%s", caveat)


def caveats(result: "Round") -> Iterator[str]:
    """Yield what its user must know about an allocation."""
    gap = result.offer.gap
    if gap:
        bound = f"The best may be {gap:.2%} better. " if gap < inf else ""
        yield f"This allocation keeps to the rules, but is not proved optimal. {bound}Raise --time-limit."
    if not (result.offer.supported or result.method == "revenue"):
        yield "Under these rules the prices only measure scarcity: at them, some users may want another item"
