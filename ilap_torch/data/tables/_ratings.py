"""Read a table of ratings: propose what the user has not stated, and apply that unless it is in doubt."""

from collections.abc import Collection
from functools import partial
from pathlib import Path

import numpy as np

from ilap_torch.core.errors import InputError
from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._apply import Ratings, apply_layout
from ilap_torch.data.tables._grid import Grid, Question
from ilap_torch.data.tables._ids import Known
from ilap_torch.data.tables._layout import DEFAULTS, Layout
from ilap_torch.data.tables._proposal import propose
from ilap_torch.data.tables._read import File, Parsed, opened
from ilap_torch.data.tables._table import Table
from ilap_torch.data.tables._words import SMALL_SCALE


class Unsure(Question):
    """This `table` is the best proposal, but there are these `doubts` about it."""

    def __init__(self, table: Table, doubts: list[Question]) -> None:
        super().__init__(doubts[0].problem, doubts[0].answers)
        self.table = table
        self.doubts = doubts


def read_ratings(
    file: str | Path | File, layout: Layout = DEFAULTS, timed: bool = False, items: Collection[str] = ()
) -> Ratings:
    """Read who gave which item what reward, given the `items` that are known. If `timed` it is a log, and also when."""
    known = Known(items)
    return opened(file).read(layout, partial(_parse, known, timed), known).result


def mentions(file: File, layout: Layout) -> dict[str, set[str]]:
    """Return the text near the top of each sheet that may be an item. Small numbers may as well be ratings."""
    try:
        grids = file.grids(layout, Known())
    except InputError:
        return {}
    return {grid.source: grid.parts - {"", *map(str, range(SMALL_SCALE + 1))} for grid in grids}


def _parse(known: Known, timed: bool, grid: Grid, layout: Layout) -> Parsed:
    table, doubts = propose(grid, layout, known, timed and layout.aside is None)
    if table.cells.empty:
        none = np.zeros(0, np.int64)
        return Parsed(Ratings([], [], none, none, np.zeros(0), table.account()), table, -1)
    if doubts:
        raise Unsure(table, doubts)
    try:
        ratings = apply_layout(table, timed)
    except Question as question:
        raise Unsure(table, [question]) from None
    _note_fillers(table, ratings)
    is_named = layout.role or layout.columns or any(roles.USER.tier(column.name) for column in table.given("user"))
    return Parsed(ratings._replace(named=bool(is_named)), table, int(len(ratings.rewards) > 0))


def _note_fillers(table: Table, ratings: Ratings) -> None:
    """Point out a number that may stand for no rating."""
    if ratings.scale != "numbers" or table.layout.missing is not None:
        return
    rewards = ratings.rewards
    top = rewards.max(initial=0)
    is_far = top in (99, 999) and rewards[rewards < top].max(initial=0) < top / 4
    if is_far or (ratings.layout == "wide" and top > 1 and (rewards == 0).mean() > 0.25):
        flag = table.layout.spell("missing")
        table.grid.notes.append(f"{top * is_far:g} counts as a rating; if it stands for none, name it with {flag}")
