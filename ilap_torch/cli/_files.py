"""This module holds a command's files.

One may be given to several flags, and each table is evidence of how to read the others.
"""

import gc
from argparse import Namespace
from collections.abc import Collection, Mapping
from dataclasses import fields, replace
from pathlib import Path

from ilap_torch.cli._shared_log import under_all_ids
from ilap_torch.core.errors import InputError
from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.data.tables import File, Layout, Listing, Ratings, mentions, read_listing, read_ratings


class Files:
    """A command's files are on the disk, or else they are only these `contents`, by name."""

    def __init__(self, options: Namespace, contents: Mapping[str, bytes] | None = None, shards: Shards = ALONE) -> None:
        self.options = options
        self._shards = shards
        self._contents = contents
        self._opened: dict[Path, File] = {}
        stated = {each.name: getattr(options, each.name) for each in fields(Layout) if hasattr(options, each.name)}
        self._layout = Layout().following(stated)
        # Each process reads its part of the log, and all of every other table.
        is_split = not (options.header_rows or options.data_rows)
        part = (shards.rank, shards.size) if is_split else (0, 1)
        self.main = self._file(options.file, part)

    def has(self, path: Path) -> bool:
        if self._contents is None:
            return path.expanduser().is_file()
        return str(path) in self._contents

    def table(self, name: str, path: Path, usual_sheet: str | None = None) -> tuple[File, Layout]:
        """Return a side table's file and layout. `--sheet` serves it too, unless the ratings are in the same file."""
        own = {option: getattr(self.options, f"{name}_{option}".replace("-", "_")) for option in ("columns", "sheet")}
        file = self._file(path)
        shared = self._layout.for_another_table()
        if not usual_sheet and file is not self.main:
            usual_sheet = shared.usual_sheet
        return file, replace(shared, table=name, usual_sheet=usual_sheet, **own)

    def ratings(
        self, timed: bool = False, ruled: Mapping[str, Collection[str]] | None = None
    ) -> tuple[Ratings, Listing | None]:
        """Return them, and the capacities if those are a table. `ruled` are the columns that rules name, by side."""
        layout = self._layout
        capacities = None
        seats = getattr(self.options, "capacities", None)
        demands = getattr(self.options, "demands", None)
        if isinstance(seats, Path):
            names = ruled["item"] if ruled else ()
            file, its_layout = self.table("capacity", seats)
            capacities = read_listing(file, "capacity", its_layout, names, mentions(self.main, layout))
        if ruled and isinstance(demands, Path) and self._file(demands) is self.main:
            layout = replace(layout, aside=[*ruled["user"], *self.table("demand", demands)[1].column_list()[1:]])
        elif ruled and ruled["user"] and not (timed or isinstance(demands, Path)):
            layout = replace(layout, aside=list(ruled["user"]))
        known_items = capacities.counts.ids if capacities else ()
        ratings = read_ratings(self.main, layout, timed, known_items)
        if self._shards.size > 1:
            ratings = under_all_ids(ratings, self.main, self._shards)
        return ratings, capacities

    def close(self) -> None:
        """Free the cells, before the work on a large log begins."""
        others = [file for file in self._opened.values() if file is not self.main]
        self._shards.require_same("their tables", *(file.held.content for file in others))
        self._opened.clear()
        del self.main, others
        gc.collect()

    def _file(self, path: Path, part: tuple[int, int] = (0, 1)) -> File:
        if self._contents is None:
            return self._opened.setdefault(path.expanduser().resolve(), File(path, part))
        if not self.has(path):
            raise InputError(f"No file called {path} was given.")
        return self._opened.setdefault(path, File(path, part, self._contents[str(path)]))
