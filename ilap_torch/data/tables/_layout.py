"""A layout says how to read a sheet. The flags, an @file and the page all make one."""

import codecs
import json
import math
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from ilap_torch.core.errors import InputError, check_choice, check_number
from ilap_torch.core.ids import canonical

ROLES = "user", "item", "value", "choice", "time", "price", "bought", "propensity", "ignore"
_CHOICES = {
    "shape": ("long", "wide", "choices"),
    "decimal": ("point", "comma"),
    "dates": ("day-first", "month-first"),
    "periods": ("yes", "no"),
    "row_names": ("yes", "no"),
    "answers": ("last", "all", "apart"),
}
_SCALES = "numbers", "ranks", "ticks"
_WORD = re.compile(r"([^=]+)= *([+-]?(?:\d+\.?\d*|\.\d+)) *(?:,|$)")
_ROWS = re.compile(r" *([1-9]\d*)(?: *(-) *([1-9]\d*)?)? *")
# A question with more answers than this could not be read at a glance.
MOST_ANSWERS = 6
# These fields say where a layout is used, and nothing of the sheet.
_CONTEXT = "usual_sheet", "aside", "prefix", "table"

# Some fields of a layout, which may settle a doubt.
Answer = dict[str, Any]


@dataclass(frozen=True)
class Layout:
    """Each field is one flag, and None leaves it to the proposal. `shape` is `--layout`.

    Rows are numbered as in a spreadsheet. If the ratings' sheet is the demands' too, `aside` are the columns that other
    options name in it. `usual_sheet` is read if the workbook has one. `prefix` and `table` spell the flags in messages.
    """

    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None
    header_rows: str | int | None = None
    data_rows: str | int | None = None
    row_names: str | None = None
    transpose: bool = False
    shape: str | None = None
    columns: Sequence[str | int] | str | None = None
    role: Sequence[str] = ()
    list_separator: str | None = None
    value: float | None = None
    scale: str | None = None
    points: Sequence[float] | str | None = None
    missing: Sequence[str | float] | str | float | None = None
    periods: str | None = None
    answers: str | None = None
    decimal: str | None = None
    dates: str | None = None

    usual_sheet: str | None = None
    aside: Sequence[str] | None = None
    prefix: str = "--"
    table: str = ""

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) is not None:
                check_choice(self.spell(name), getattr(self, name), choices)
        for given in self.role:
            if "=" not in given or given.rpartition("=")[2].strip() not in ROLES:
                raise InputError(f"{self.spell('role')} must be COLUMN= one of {', '.join(ROLES)}; not {given!r}.")
        if self.scale not in (None, *_SCALES) and (not self.words() or _WORD.sub("", str(self.scale))):
            raise InputError(f"{self.spell('scale')} must be numbers, ranks, ticks or like good=2,bad=0.")
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise InputError(f"{self.spell('delimiter')} must be one character, not {self.delimiter!r}.")
        if self.value is not None:
            check_number(self.spell("value"), self.value)
        if self.point_list() and (self.value is not None or self.scale not in (None, "ranks")):
            raise InputError(f"{self.spell('points')} says what ranks are worth, so it takes no other scale or value.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f"{self.spell('encoding')}: unknown encoding {self.encoding!r}.") from None

    def spell(self, name: str) -> str:
        """Return the flag, or Hydra's key, for this field."""
        if name == "shape":
            name = "layout"
        if self.table and name in ("columns", "sheet"):
            name = f"{self.table}_{name}"
        if self.prefix == "--":
            name = name.replace("_", "-")
        return self.prefix + name

    def stated(self) -> Answer:
        """Return the fields that say anything."""
        values = {each.name: getattr(self, each.name) for each in fields(self) if each.name not in _CONTEXT}
        return {name: value for name, value in values.items() if value not in (None, ()) and value is not False}

    def for_another_table(self) -> "Layout":
        """Return the fields that hold for all of a command's files."""
        shared = {name: getattr(self, name) for name in ("encoding", "delimiter", "decimal", "dates", "prefix")}
        return Layout(**shared, usual_sheet=self.sheet)

    def following(self, answer: Answer) -> "Layout":
        """Return the layout with these fields. Roles add up, and the later overrules the earlier."""
        changes: Answer = answer | {"role": (*self.role, *answer.get("role", ()))}
        return replace(self, **changes)

    def flags(self, answer: Answer) -> list[str]:
        """Return the arguments of a command that state these fields."""
        words = []
        for name, value in answer.items():
            flag = self.spell(name)
            if self.prefix != "--":
                words.append(f"++{flag}={json.dumps(value, ensure_ascii=False)}")
            elif value is True:
                words.append(flag)
            else:
                values = value if isinstance(value, list | tuple) else [value]
                for each in map(str, values):
                    # The parser would take these for a flag, or for a file of arguments.
                    if each.startswith(("-", "@")):
                        words.append(f"{flag}={each}")
                    else:
                        words += [flag, each]
        return words

    def advice(self, answers: Sequence[Answer]) -> str:
        """Return the flags that may settle a doubt, to paste into a shell."""
        typed = list(dict.fromkeys(shlex.join(self.flags(answer)) for answer in answers))[:MOST_ANSWERS]
        if len(typed) > 1:
            return "\n  ".join([" To settle it, add one of these:", *typed])
        return f" To settle it, add: {typed[0]}" if typed else ""

    @property
    def mark(self) -> str:
        return (self.list_separator or "").replace("\\n", "\n")

    def row_ranges(self, name: str) -> list[tuple[int, float]]:
        """Return the first and the last row of each range in "header_rows" or "data_rows"."""
        given = str(getattr(self, name))
        ranges = []
        for part in [] if given == "none" else given.split(","):
            found = _ROWS.fullmatch(part)
            if not found or int(found[3] or found[1]) < int(found[1]):
                raise InputError(f"{self.spell(name)} must be rows such as 2, 1-3, 4- or none; not {given!r}.")
            is_open = found[2] and not found[3]
            if is_open:
                last = math.inf
            else:
                last = int(found[3] or found[1])
            ranges.append((int(found[1]), last))
        return ranges

    def column_list(self) -> list[str]:
        return _listed(self.columns)

    def missing_list(self) -> list[str]:
        return [each.lower() for each in _listed(self.missing)]

    def point_list(self) -> list[float]:
        try:
            return [check_number("points", float(each)) for each in _listed(self.points)]
        except ValueError:
            raise InputError(f"{self.spell('points')} must be numbers such as 10,6,3; not {self.points!r}.") from None

    def roles(self) -> list[tuple[str, str]]:
        """Return each column or range that is named, with its role."""
        return [(name.strip(), role.strip()) for name, _, role in (given.rpartition("=") for given in self.role)]

    def words(self) -> dict[str, float]:
        """Return what each word of the scale is worth."""
        return {canonical(word).strip().lower(): float(number) for word, number in _WORD.findall(str(self.scale))}


def _listed(given: Any) -> list[str]:
    if given is None:
        return []
    if isinstance(given, str):
        parts = given.split(",")
    else:
        parts = given
    if not isinstance(parts, Sequence):
        parts = [parts]
    return [str(part).strip() for part in parts]


DEFAULTS = Layout()
