"""This module reads the table at a path, or asks a question."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from ilap_torch.core.errors import InputError
from ilap_torch.data.tables._columns import narrowed
from ilap_torch.data.tables._formats import read_grids
from ilap_torch.data.tables._grid import Grid, NoReading, Question
from ilap_torch.data.tables._ids import Known
from ilap_torch.data.tables._layout import Layout
from ilap_torch.data.tables._parts import Portion, read_part
from ilap_torch.data.tables._table import Table
from ilap_torch.data.tables._unpack import unpack, unpacked

logger = logging.getLogger(__name__)


class Parsed(NamedTuple):
    """This is a `table`'s `result`, and how `sure` it is to be the sheet that was meant."""

    result: Any
    table: Table
    sure: int = 0


Parse: TypeAlias = Callable[[Grid, Layout], Parsed]


class File:
    """Several tables may be read from one file. `taken` has those read so far, by the flag's table.

    With a `part` (k, n), only the file's head and the k-th of every n chunks are held, if its format allows that.
    With a `content`, the path is only its name.
    """

    def __init__(self, path: "str | Path", part: tuple[int, int] = (0, 1), content: bytes | None = None) -> None:
        self.path = Path(path).expanduser()
        self.taken: dict[str, Table] = {}
        self._part = part
        self._content = content
        self._grids: dict[object, list[Grid]] = {}

    @cached_property
    def held(self) -> Portion:
        if self._content is not None:
            return Portion(*unpacked(str(self.path), self._content))
        return (self._part[1] > 1 and read_part(self.path, *self._part)) or Portion(*unpack(self.path))

    def grids(self, layout: Layout, known: Known) -> list[Grid]:
        key = layout.encoding, layout.delimiter, layout.sheet, layout.usual_sheet
        if key not in self._grids:
            held = self.held
            with held.naming_true_lines():
                found = read_grids(held.name, held.content, layout, known)
            self._grids[key] = [held.numbered(grid).tidied() for grid in found]
        return [replace(grid, notes=list(grid.notes)) for grid in self._grids[key]]

    def read(self, layout: Layout, parse: Parse, known: Known) -> Parsed:
        """Parse the one grid that holds such a table, and log the account of it. Its sheet has `known` ids."""
        try:
            parsed = self._from_its_sheet(layout, parse, known)
        except Question as question:
            lines = [doubt.problem + layout.advice(doubt.answers) for doubt in getattr(question, "doubts", [question])]
            question.args = ("\n".join(lines),)
            raise
        self.taken[layout.table] = parsed.table
        logger.info("%s: %s", parsed.table.grid.source, parsed.table.note())
        return parsed

    def _from_its_sheet(self, layout: Layout, parse: Parse, known: Known) -> Parsed:
        seats = None
        if not layout.table:
            seats = self.taken.get("capacity")
        grids = narrowed(
            self.grids(layout, known),
            lambda grid: not seats or grid.source != seats.grid.source,
            lambda grid: layout.table or any(map(known.match, grid.parts)),
        )
        outcomes: dict[Grid, Parsed | InputError] = {}
        sureness = {}
        for grid in grids:
            try:
                outcomes[grid] = parsed = parse(grid, layout)
                sureness[grid] = parsed.sure
            except InputError as error:
                outcomes[grid] = error
                # A sheet with a mistake in it may be the one that was meant.
                if isinstance(getattr(error, "doubts", [error])[0], NoReading):
                    sureness[grid] = -1
                else:
                    sureness[grid] = 1
        best, *rivals = [grid for grid in grids if sureness[grid] == max(sureness.values())]
        if rivals and sureness[best] >= 0:
            answers = [{"sheet": grid.sheet} for grid in (best, *rivals)]
            raise Question(f"{self.path} has several sheets with tables.", answers)
        outcome = outcomes[best]
        if isinstance(outcome, InputError):
            raise outcome
        return outcome


def opened(source: "str | Path | File") -> File:
    if isinstance(source, File):
        return source
    return File(source)
