"""From a path to the one table that it holds."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from ilap_torch.core.errors import InputError
from ilap_torch.data.tables._formats import read_grids
from ilap_torch.data.tables._numbers import looks_numeric
from ilap_torch.data.tables._options import Grid, ReadOptions

logger = logging.getLogger(__name__)
Parsed = TypeVar("Parsed")


def read_table(path: str | Path, width: int, options: ReadOptions, parse: Callable[[Grid], Parsed]) -> Parsed:
    """Parse the one grid that holds such a table, and log what was detected."""
    grids = read_grids(Path(path).expanduser(), width, options, lambda start: parse(start.tidied()))
    grids = [grid.tidied() for grid in grids]
    tables, errors = [], []
    for grid in grids:
        try:
            tables.append((grid, parse(grid)))
        except InputError as error:
            errors.append(error)
    # A sheet of notes has no numbers. Any other may be the table that was meant, with a mistake in it.
    rivals = (
        [grid for grid in grids if sum(looks_numeric(cell) for row in grid.head for cell in row) > 1]
        if len(grids) > 1
        else []
    )
    if len(rivals) > 1 or len(tables) > 1:
        raise InputError(f"{path} has several sheets with tables. Name one with {options.spell('sheet')}.")
    if not tables:
        raise errors[grids.index(rivals[0]) if rivals else 0]
    grid, table = tables[0]
    logger.info("%s: %s", grid.source, "; ".join(grid.notes) or "empty")
    return table
