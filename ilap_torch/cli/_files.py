"""A command's files. One may be given to several flags, and each table is evidence of how to read the others."""

import gc
from argparse import Namespace
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

from ilap_torch.cli._shared_log import under_all_ids
from ilap_torch.core.shards import shards
from ilap_torch.data.tables import File, Listing, Ratings, ReadOptions, mentions, read_listing, read_ratings

_SHARED = "encoding", "decimal", "delimiter"
_OF_RATINGS = "columns", "sheet", "layout", "missing", "scale", "role", "periods"


class Files:
    def __init__(self, options: Namespace) -> None:
        self.options, self._opened = options, dict[Path, File]()
        # Each process reads its part of the log, and all of every other table.
        self._opened[options.file.expanduser().resolve()] = File(options.file, (shards().rank, shards().size))
        self._reading = ReadOptions(**{name: getattr(options, name) for name in _SHARED + _OF_RATINGS})

    def table(self, name: str, path: Path, usual_sheet: str | None = None) -> tuple[File, ReadOptions]:
        """A side table's file and options. `--sheet` serves it too, unless the ratings are in the same file."""
        own = {option: getattr(self.options, f"{name}_{option}".replace("-", "_")) for option in ("columns", "sheet")}
        file, shared = self._file(path), {option: getattr(self.options, option) for option in _SHARED}
        reading = ReadOptions(table=name, usual_sheet=usual_sheet, **own, **shared)
        apart = file is not self._file(self.options.file)
        return file, replace(reading, usual_sheet=usual_sheet or self.options.sheet) if apart else reading

    def ratings(
        self, timed: bool = False, ruled: Mapping[str, Collection[str]] | None = None
    ) -> tuple[Ratings, Listing | None]:
        """And the capacities, if they are a table. `ruled` are the columns that rules name, by side."""
        file, reading, capacities = self._file(self.options.file), self._reading, None
        seats, demands = (getattr(self.options, name, None) for name in ("capacities", "demands"))
        if isinstance(seats, Path):
            table, options = self.table("capacity", seats)
            capacities = read_listing(
                table, "capacity", options, ruled["item"] if ruled else (), mentions(file, reading)
            )
        if ruled and isinstance(demands, Path) and self._file(demands) is file:
            reading = replace(reading, aside=[*ruled["user"], *self.table("demand", demands)[1].column_list()[1:]])
        ratings = read_ratings(file, reading, timed, capacities.counts.ids if capacities else ())
        return ratings if shards().size == 1 else under_all_ids(ratings, file), capacities

    def close(self) -> None:
        """Free the cells, before the work on a large log begins."""
        log = self._file(self.options.file)
        shards().require_same("their tables", *(file.held.content for file in self._opened.values() if file is not log))
        self._opened.clear()
        gc.collect()

    def _file(self, path: Path) -> File:
        return self._opened.setdefault(path.expanduser().resolve(), File(path))
