"""What a user can say to settle an ambiguous file, and the grid of text that every format becomes."""

import codecs
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import pandas as pd

from ilap_torch.core.errors import InputError, check_choice
from ilap_torch.core.ids import canonical

# How far down a header may be.
HEAD_ROWS = 50
_WORD = re.compile(r"\s*([^=]+?)\s*=\s*([+-]?(?:\d+\.?\d*|\.\d+))\s*(?:,|$)")


@dataclass(frozen=True)
class ReadOptions:
    """Each option but `columns` applies only where a file is ambiguous, so one set can serve several files.

    `layout`, `missing` and `scale` are for ratings alone. `columns` are names or positions from 1.
    `prefix` and `columns_option` spell the options in messages.
    """

    columns: Sequence[str | int] | str | None = None
    encoding: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    sheet: str | None = None
    prefix: str = "--"
    columns_option: str = "columns"
    layout: str | None = None
    missing: Sequence[str | float] | str | float | None = None
    scale: str | None = None

    def __post_init__(self) -> None:
        if self.layout is not None:
            check_choice(self.spell("layout"), self.layout, ("long", "wide", "choices"))
        if self.scale not in (None, "numbers", "ranks") and (not self.words() or _WORD.sub("", str(self.scale))):
            raise InputError(f"{self.spell('scale')} must be numbers, ranks or like good=2,bad=0; not {self.scale!r}.")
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

    def missing_list(self) -> list[str]:
        given = self.missing.split(",") if isinstance(self.missing, str) else self.missing
        return [
            str(each).strip().lower()
            for each in (given if isinstance(given, Sequence) else [given] * (given is not None))
        ]

    def words(self) -> dict[str, float]:
        """What the user says that each word is worth."""
        return {canonical(word).lower(): float(number) for word, number in _WORD.findall(str(self.scale))}


DEFAULTS = ReadOptions()


@dataclass(eq=False)
class Grid:
    """A table's cells as text, indexed by line number.

    `names` and `layout` are given where the format has them. `notes` say what was detected or skipped.
    If the cells are only the start of a file, `unread` counts its other lines.
    """

    source: str
    cells: pd.DataFrame
    names: list[str] | None = None
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)
    layout: str | None = None
    unread: int = 0

    @cached_property
    def head(self) -> list[list[str]]:
        """The first rows, which reach well below any header."""
        return self.cells.head(2 * HEAD_ROWS).to_numpy().tolist()

    def tidied(self) -> "Grid":
        """Without empty rows, or spaces around cells."""
        cells = pd.DataFrame({column: self.cells[column].str.strip() for column in self.cells})
        filled = (cells != "").any(axis=1)
        names = self.names and [name.strip() for name in self.names]
        return replace(self, cells=cells if filled.all() else cells[filled], names=names)

    def error(self, line: object, problem: str) -> InputError:
        return InputError(f"{self.source}, line {line}: {problem}")
