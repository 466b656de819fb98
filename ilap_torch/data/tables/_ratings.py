"""Tables of ratings, in any layout and on any scale."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ilap_torch.data.tables import _layouts, _roles
from ilap_torch.data.tables._detect import detect_layout
from ilap_torch.data.tables._options import DEFAULTS, Grid, ReadOptions
from ilap_torch.data.tables._read import read_table
from ilap_torch.data.tables._scales import detect_scale, worth_of_ranks
from ilap_torch.data.tables._times import find_times

_LAYOUTS = {"long": _layouts.long, "wide": _layouts.wide, "choices": _layouts.choices}


class Ratings(NamedTuple):
    """The distinct ids, and for each rating [K] the index of its user and its item, its reward and perhaps its time.

    An id may have no rating yet. `named` is whether a header or an option said which ids are the users.
    """

    user_ids: list[str]
    item_ids: list[str]
    users: np.ndarray
    items: np.ndarray
    rewards: np.ndarray
    times: np.ndarray | None = None
    layout: str = "long"
    scale: str = "numbers"
    named: bool = False

    def only_rated(self) -> "Ratings":
        """Without the ids that have no rating."""
        users, of_users = np.unique(self.users, return_inverse=True)
        items, of_items = np.unique(self.items, return_inverse=True)
        user_ids, item_ids = [self.user_ids[user] for user in users], [self.item_ids[item] for item in items]
        return self._replace(user_ids=user_ids, item_ids=item_ids, users=of_users, items=of_items)


def read_ratings(path: str | Path, options: ReadOptions = DEFAULTS, timed: bool = False) -> Ratings:
    """Read who gave which item what reward, and if `timed` when. A repeated pair is a repeated observation."""

    def parse(grid: Grid) -> Ratings:
        if grid.cells.empty:
            return Ratings([], [], np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
        layout = grid.layout or options.layout or detect_layout(grid, options)
        grid.notes.append(f"layout {layout}")
        entries = _LAYOUTS[layout](grid, options)
        table, rewards = entries.table, entries.numbers
        times = find_times(grid, table.cells[list(entries.spare)], table.names) if timed else None
        times = None if times is None else times[entries.rows]
        scale = entries.scale or detect_scale(
            grid, table.line, entries.title, entries.rows if layout == "wide" else entries.users, rewards, options
        )
        grid.notes.append(f"scale {scale}" + ", where 1 is the best" * (scale == "ranks"))
        if scale == "ranks":
            rewards = worth_of_ranks(grid, rewards, table.cells.index.to_numpy()[entries.rows], options)
        elif scale == "numbers" and options.missing is None:
            _note_fillers(grid, rewards, layout, options)
        named = bool(options.column_list() or _roles.USER.matches(table.names))
        return Ratings(
            entries.user_ids, entries.item_ids, entries.users, entries.items, rewards, times, layout, scale, named
        )

    return read_table(path, 2 if options.layout in ("wide", "choices") else 3, options, parse)


def _note_fillers(grid: Grid, rewards: np.ndarray, layout: str, options: ReadOptions) -> None:
    """Point out a number that may stand for no rating."""
    top = rewards.max(initial=0)
    far = top in (99, 999) and rewards[rewards < top].max(initial=0) < top / 4
    if far or (layout == "wide" and top > 1 and (rewards == 0).mean() > 0.25):
        grid.notes.append(
            f"{top * far:g} counts as a rating; if it stands for none, name it with {options.spell('missing')}"
        )
