"""This module turns what the page sends into a command's arguments and files."""

import csv
import io
from argparse import ArgumentError, Namespace
from collections.abc import Iterable, Sequence
from dataclasses import fields
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from pydantic import Base64Bytes, BaseModel, ConfigDict

from ilap_torch.cli._files import Files
from ilap_torch.cli._parser import build_parser
from ilap_torch.core.errors import InputError, check_options
from ilap_torch.data.tables import Layout, spreadsheet_safe

# The page may give these flags of `ilap solve`. None of them names a file.
_RULES = (
    *("capacities", "demands", "minimums", "fill", "no_fill", "fair", "closable", "at_most", "at_least"),
    *("weights", "sizes", "together", "order", "seed", "time_limit", "capacity_sheet", "capacity_columns"),
)
# These take a file, which is either dropped on the page or typed on it.
_TABLES = "capacities", "demands", "exclude", "eligible", "item_ranks", "pinned", "previous"


class Upload(BaseModel):
    name: str
    content: Base64Bytes


class Submission(BaseModel):
    """This is all that the user has given: the `sheet` and its `layout`, other tables by their flags, and `rules`."""

    model_config = ConfigDict(extra="forbid")

    sheet: Upload
    layout: dict[str, Any] = {}
    dropped: dict[str, Upload] = {}
    typed: dict[str, list[list[str]]] = {}
    rules: dict[str, str | bool | list[str]] = {}


class Command(NamedTuple):
    """These are the `arguments` of `ilap`, the `contents` of the files that they name, and which were `typed`."""

    arguments: list[str]
    contents: dict[str, bytes]
    typed: list[str]

    def files(self) -> Files:
        return Files(_parsed(self.arguments), self.contents)


def command_for(name: str, choices: Submission) -> Command:
    """Return the command "inspect" or "solve" for these choices."""
    check_options("The layout", choices.layout, [each.name for each in fields(Layout)])
    check_options("The page", [*choices.dropped, *choices.typed], _TABLES)
    check_options("The page", choices.rules, _RULES)
    contents: dict[str, bytes] = {}

    def kept(wanted: str, content: bytes) -> str:
        """Return a name that no other content has, and that cannot pass for a flag or a number."""
        name = PurePosixPath(wanted.replace("\\", "/")).name.lstrip("~") or "sheet"
        while contents.setdefault(name, content) != content:
            name = f"other-{name}"
        if name[0].isalpha() and "." in name:
            return name
        return f"./{name}"

    sheet = kept(choices.sheet.name, choices.sheet.content)
    flags: dict[str, Any] = dict(choices.rules)
    flags |= {flag: kept(upload.name, upload.content) for flag, upload in choices.dropped.items()}
    typed = {flag: kept(f"{flag}.csv", _as_csv(rows)) for flag, rows in choices.typed.items()}
    arguments = [name, sheet, *Layout().flags(choices.layout), *Layout().flags(flags | typed)]
    return Command(arguments, contents, list(typed.values()))


def _as_csv(rows: Iterable[Sequence[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL).writerows(map(spreadsheet_safe, row) for row in rows)
    return text.getvalue().encode(errors="replace")


def _parsed(arguments: Sequence[str]) -> Namespace:
    try:
        return build_parser(exit_on_error=False).parse_args(arguments)
    except ArgumentError as error:
        raise InputError(str(error)) from None
