"""From a path to the table that it holds, or to a question whose every answer has been tried."""

import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from ilap_torch.core.errors import InputError
from ilap_torch.core.memory import TooLargeError
from ilap_torch.data.tables._columns import narrowed
from ilap_torch.data.tables._formats import read_grids
from ilap_torch.data.tables._ids import Known
from ilap_torch.data.tables._options import Answer, Grid, NoReading, Question, ReadOptions, both
from ilap_torch.data.tables._parts import Part, read_part
from ilap_torch.data.tables._table import Table
from ilap_torch.data.tables._unpack import unpack

logger = logging.getLogger(__name__)
# Questions that may follow from one another, and the answers that are tried and shown.
_DEPTH, _MOST_TRIED, _MOST_SHOWN = 3, 10, 6


class Parsed(NamedTuple):
    """A `table`'s `result`, an `example` of it in words, and how `sure` it is to be the sheet that was meant."""

    result: Any
    table: Table
    example: str
    sure: int = 0


Parse: TypeAlias = Callable[[Grid, ReadOptions], Parsed]


class File:
    """A file that several tables may be read from. `taken` has those read so far, by the flag's table.

    With a `part` (k, n), only the file's head and the k-th of every n chunks are held, if its format allows that.
    """

    def __init__(self, path: "str | Path", part: tuple[int, int] = (0, 1)) -> None:
        self._part = part
        self.path, self.taken, self._grids = Path(path).expanduser(), dict[str, Table](), dict[object, list[Grid]]()

    @cached_property
    def held(self) -> Part:
        return (self._part[1] > 1 and read_part(self.path, *self._part)) or Part(*unpack(self.path))

    def grids(self, options: ReadOptions, parse: Parse, known: Known) -> list[Grid]:
        key = options.encoding, options.delimiter, options.sheet, options.usual_sheet
        if key not in self._grids:
            held = self.held
            with held.naming_true_lines():
                found = read_grids(
                    held.name, held.content, options, known, lambda start: parse(start.tidied(), options)
                )
            self._grids[key] = [held.numbered(grid).tidied() for grid in found]
        return [replace(grid, notes=list(grid.notes)) for grid in self._grids[key]]

    def read(self, options: ReadOptions, parse: Parse, known: Known) -> Parsed:
        """Parse the one grid that holds such a table, and log the account of it. Its sheet has `known` ids."""
        try:
            parsed = self._attempt(options, parse, known)
        except Question as question:
            faults: list[InputError] = []
            advice = list(islice(self._advice(question, options, parse, known, faults, _DEPTH), _MOST_SHOWN))
            raise InputError(_message(question, advice, faults, options)) from None
        self.taken[options.table] = parsed.table
        logger.info("%s: %s", parsed.table.grid.source, parsed.table.note())
        return parsed

    def _attempt(self, options: ReadOptions, parse: Parse, known: Known) -> Parsed:
        outcomes, seats = dict[Grid, Parsed | InputError](), None if options.table else self.taken.get("capacity")
        for grid in narrowed(
            self.grids(options, parse, known),
            lambda grid: not seats or grid.source != seats.grid.source,
            lambda grid: options.table or any(map(known.match, grid.parts)),
        ):
            try:
                outcomes[grid] = parse(grid, options)
            except InputError as error:
                outcomes[grid] = error
        # A sheet with a mistake in it may be the one that was meant.
        sure = {
            g: each.sure if isinstance(each, Parsed) else -1 if isinstance(each, NoReading) else 1
            for g, each in outcomes.items()
        }
        rivals = [grid for grid in sure if sure[grid] == max(sure.values())]
        if rivals[1:] and sure[rivals[0]] >= 0:
            raise Question(f"{self.path} has several sheets with tables.", ({"sheet": grid.sheet} for grid in rivals))
        if isinstance(outcome := outcomes[rivals[0]], InputError):
            raise outcome
        return outcome

    def _advice(
        self, question: Question, options: ReadOptions, parse: Parse, known: Known, faults: list[InputError], depth: int
    ) -> Iterator[tuple[Answer, str]]:
        """The answers that lead to a reading, with those to any further questions, and an example of each."""
        for answer in question.answers[:_MOST_TRIED]:
            try:
                yield answer, self._attempt(options.following(answer), parse, known).example
            except TooLargeError:
                raise
            except InputError as error:
                found = []
                if isinstance(error, Question) and depth > 1 and str(error) != str(question):
                    found = list(self._advice(error, options.following(answer), parse, known, faults, depth - 1))
                faults += [error] * (not found and not isinstance(error, NoReading))
                yield from ((both(answer, more), example) for more, example in found[:3])


def _message(
    question: Question, advice: list[tuple[Answer, str]], faults: list[InputError], options: ReadOptions
) -> str:
    fault = next((f" Read another way: {each}" for each in faults if str(each) != str(question)), "")
    lines = {}
    for answer, example in advice:
        # Only the user knows what a word is worth.
        if "=" in answer.get("scale", ""):
            answer, example = answer | {"scale": re.sub(r"=0(?=,|$)", "=N", answer["scale"])}, "a number for each N"
        lines[options.typed(answer)] = example
    if not lines:
        return f"{question}{fault}"
    shown = [f"{typed}    # {example}" for typed, example in lines.items()]
    flags = ", ".join(dict.fromkeys(options.spell(name) for answer, _ in advice for name in answer))
    cure = f"To settle it with {flags}, add one of these:\n  " if shown[1:] else "To settle it, add: "
    return f"{question}{fault} {cure}" + "\n  ".join(shown)


def opened(source: "str | Path | File") -> File:
    return source if isinstance(source, File) else File(source)
