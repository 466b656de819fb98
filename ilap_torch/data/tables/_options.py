"""What a user can say to settle an ambiguous file, and the grid of text that every format becomes."""

import codecs
import json
import re
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ilap_torch.core.errors import InputError, check_choice
from ilap_torch.core.ids import canonical

# How far down a header may be.
HEAD_ROWS = 50
ROLES = "user", "item", "value", "choice", "time", "price", "bought", "propensity", "ignore"
LIST = re.compile(r"\s*[;|>,\n]\s*")
_WORD = re.compile(r"\s*([^=]+?)\s*=\s*([+-]?(?:\d+\.?\d*|\.\d+))\s*(?:,|$)")
Answer = dict[str, Any]


def both(first: Answer, second: Answer) -> Answer:
    """The second overrules the first, but roles add up."""
    roles = [*first.get("role", ()), *second.get("role", ())]
    return first | second | ({"role": roles} if roles else {})


class Question(InputError):
    """A doubt about a file. Each of the `answers` is some options that may settle it."""

    def __init__(self, problem: str, answers: Iterable[Answer] = ()) -> None:
        super().__init__(problem)
        self.answers = list(answers)


class NoReading(InputError):
    """Nothing in a grid is like the table that is wanted, so in a workbook it is no rival of another sheet."""


@dataclass(frozen=True)
class ReadOptions:
    """What the user says of one table.

    `layout`, `missing`, `scale`, `role` and `periods` are for ratings alone. `columns` are names or positions from 1.
    If the ratings' sheet is the demands' too, `aside` are the columns that other options name in it.
    `usual_sheet` is read if the workbook has one. `prefix` and `table` spell the options in messages.
    """

    columns: Sequence[str | int] | str | None = None
    encoding: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    sheet: str | None = None
    usual_sheet: str | None = None
    prefix: str = "--"
    table: str = ""
    layout: str | None = None
    missing: Sequence[str | float] | str | float | None = None
    scale: str | None = None
    role: Sequence[str] = ()
    periods: str | None = None
    aside: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.layout is not None:
            check_choice(self.spell("layout"), self.layout, ("long", "wide", "choices"))
        if wrong := [given for given in self.role if "=" not in given or given.rpartition("=")[2].strip() not in ROLES]:
            raise InputError(f"{self.spell('role')} must be HEADER= one of {', '.join(ROLES)}; not {wrong[0]!r}.")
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
        return self.prefix + (f"{self.table}-{option}" if self.table and option in ("columns", "sheet") else option)

    def following(self, answer: Answer) -> "ReadOptions":
        return replace(self, **both({"role": self.role}, answer))

    def typed(self, answer: Answer) -> str:
        """As flags, or as Hydra's overrides, to paste into a shell."""
        if self.prefix != "--":
            keys = {name: "+" * (name in ("role", "periods")) + self.spell(name) for name in answer}
            return shlex.join(f"{key}={json.dumps(answer[name], ensure_ascii=False)}" for name, key in keys.items())
        given = [(name, each) for name, value in answer.items() for each in (value if name == "role" else [value])]
        return " ".join(f"{self.spell(name)}{' ='[each.startswith('-')]}{shlex.quote(each)}" for name, each in given)

    def column_list(self) -> list[str]:
        columns = self.columns.split(",") if isinstance(self.columns, str) else self.columns or []
        return [str(column).strip() for column in columns]

    def roles(self) -> dict[str, str]:
        return {name.strip(): role.strip() for name, _, role in (given.rpartition("=") for given in self.role)}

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

    `names`, `layout`, `sheet` and the `numeric` columns are given where the format has them. `notes` say what was
    detected, and `empty` which lines were. If the cells are only a file's start, `unread` counts its other lines.
    """

    source: str
    cells: pd.DataFrame
    names: list[str] | None = None
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)
    layout: str | None = None
    sheet: str | None = None
    numeric: Sequence[int] = ()
    empty: Sequence[int] = ()
    unread: int = 0

    @cached_property
    def head(self) -> list[list[str]]:
        """The first rows, which reach well below any header."""
        return self.cells.head(2 * HEAD_ROWS).to_numpy().tolist()

    @cached_property
    def parts(self) -> set[str]:
        """The first rows' cells, and the parts of those that are lists or a form's headers."""
        cells = {cell for row in (self.names or [], *self.head) for cell in row}
        marks = r"[;|>\n\[\]]| - |: ", r"[,;|>\n\[\]]"
        return cells | {part.strip() for cell in cells for each in marks for part in re.split(each, cell)}

    def tidied(self) -> "Grid":
        """Without empty rows, or spaces around cells."""
        cells = pd.DataFrame({k: each if k in self.numeric else each.str.strip() for k, each in self.cells.items()})
        filled = np.zeros(len(cells), bool)
        for column in cells:
            if not filled.all():
                filled |= (cells[column] != "").to_numpy(bool)
        names = self.names and [name.strip() for name in self.names]
        return replace(self, cells=cells if filled.all() else cells[filled], names=names, empty=cells.index[~filled])

    def error(self, line: object, problem: str, *answers: Answer) -> Question:
        return Question(f"{self.source}, line {line}: {problem}", answers)
