"""What a user can say to settle an ambiguous file, and the grid of text that every format becomes."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass, field

import pandas as pd

from ilap_torch.core.errors import InputError, check_choice


@dataclass(frozen=True)
class ReadOptions:
    """Each option but `columns` applies only where a file leaves doubt, so one set can serve several files.

    `columns` are names or positions from 1. `prefix` and `columns_option` spell the options in messages.
    """

    columns: Sequence[str | int] | str | None = None
    encoding: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    sheet: str | None = None
    prefix: str = "--"
    columns_option: str = "columns"

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice(self.spell("decimal"), self.decimal, ("point", "comma"))
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise InputError(f"{self.spell('delimiter')} must be one character, not {self.delimiter!r}.")
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
            except LookupError:
                raise InputError(f"{self.spell('encoding')}: unknown encoding {self.encoding!r}.") from None

    def spell(self, option: str) -> str:
        return self.prefix + (self.columns_option if option == "columns" else option)

    def column_list(self) -> list[str]:
        columns = self.columns.split(",") if isinstance(self.columns, str) else self.columns or []
        return [str(column).strip() for column in columns]


@dataclass(eq=False)
class Grid:
    """A table's cells as text, indexed by line number.

    `names` are the columns' names where the format has them. `notes` say what was detected or skipped.
    """

    source: str
    cells: pd.DataFrame
    names: list[str] | None = None
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)

    def error(self, line: object, problem: str) -> InputError:
        return InputError(f"{self.source}, line {line}: {problem}")
