"""This module holds data sets from files. The arguments are the `dataset.*` keys of the config."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ilap_torch.core.errors import InputError, check_number, check_whole
from ilap_torch.core.memory import require_memory
from ilap_torch.data._block import densest_block
from ilap_torch.data._cache import Arrays, cached
from ilap_torch.data._completion import complete
from ilap_torch.data._download import fetch_movielens
from ilap_torch.data._truth import Fixed, require_reward_scale
from ilap_torch.data._yelp import read_yelp
from ilap_torch.data.tables import Layout, read_features, read_ratings

logger = logging.getLogger(__name__)
_READING = Layout(prefix="dataset.")


class Matrix(Fixed):
    """This data set has mean rewards in 0..1 from a `.npy` file: its first `users` rows and `items` columns."""

    def __init__(
        self, path: str | None, users: int | None = None, items: int | None = None, features: str | None = None
    ) -> None:
        means = load_array(_existing(path, "a .npy file of mean rewards"))
        for side, wanted, present in zip(("users", "items"), (users, items), means.shape, strict=True):
            if wanted is not None and check_whole(f"dataset.{side}", wanted) > present:
                raise InputError(f"dataset.{side}={wanted}, but {path} has {present}. Set it to that, or to null.")
        all_items = means.shape[1]
        means = means[: users and int(users), : items and int(items)]
        require_reward_scale(means, str(path))
        known = _features(features, [str(item) for item in range(all_items)], _READING)
        if known is not None:
            known = known[: means.shape[1]]
        super().__init__(np.ascontiguousarray(means), known)


class RatingsTable(Fixed):
    """This data set is the completed densest block of any ratings table. `reading` are the reader's options."""

    def __init__(
        self,
        path: str | Path | None,
        users: int | None = None,
        items: int | None = None,
        features: str | None = None,
        threshold: float | None = None,
        **reading: Any,
    ) -> None:
        shape = reading.pop("layout", None)
        options = replace(_READING, shape=shape, **reading)
        table = read_ratings(_existing(path, "a table of user, item, reward"), options).stated().only_rated()
        block = densest_block(table.users, table.items, table.rewards, users, items)
        known = _features(features, [table.item_ids[item] for item in block.items], options.for_another_table())
        super().__init__(_completed(block.ratings, threshold), known)


class MovieLens(RatingsTable):
    """This is MovieLens from a folder, zip or ratings file. Without a `path`, this `version` is downloaded."""

    def __init__(self, path: str | None, version: str = "ml-100k", **block: Any) -> None:
        if path is None:
            path = str(fetch_movielens(version))
        super().__init__(path, **{"layout": "long", "scale": "numbers", **block})


class Yelp(Fixed):
    """This data set is the completed densest block of Yelp's restaurant reviews."""

    def __init__(
        self,
        path: str | None,
        users: int | None,
        items: int | None,
        features: str | None = None,
        threshold: float | None = None,
    ) -> None:
        source = _existing(path, "the Yelp Open Dataset, which Yelp offers as a manual download")

        def read() -> Arrays:
            logger.info("Reading %s", source)
            ids, *reviews = read_yelp(source)
            block = densest_block(reviews[0], reviews[1], reviews[2], users, items)
            return {"ratings": block.ratings, "ids": np.array(ids)[block.items]}

        # Reading takes a minute or more, so the files are known by their sizes and dates.
        folder = source.parent if source.suffix == ".json" else source
        if folder.is_dir():
            files = sorted(folder.rglob("*"))
        else:
            files = [source]
        stamps = [
            (str(file.resolve()), file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.is_file()
        ]
        block = cached("yelp", repr((stamps, users, items)).encode(), read)
        super().__init__(_completed(block["ratings"], threshold), _features(features, block["ids"].tolist(), _READING))


def _completed(observed: np.ndarray, threshold: float | None) -> np.ndarray:
    """Return mean rewards in 0..1 for every pair."""
    if threshold is not None:
        check_number("dataset.threshold", threshold, 0, exclusive=True)

    def compute() -> Arrays:
        logger.info("Completing %d x %d ratings, %.0f%% known", *observed.shape, 100 * np.isfinite(observed).mean())
        return {"ratings": complete(observed, threshold)}

    completed = cached("completed", observed.tobytes() + repr((observed.shape, threshold)).encode(), compute)
    lowest = np.nanmin(observed)
    highest = np.nanmax(observed)
    # Zero is the value of getting nothing, so only a scale that goes below zero is shifted.
    zero = min(lowest, 0)
    if zero:
        logger.info("Ratings go down to %g, which counts as a reward of 0", zero)
    return (np.clip(completed["ratings"], lowest, highest) - zero) / (highest - zero or 1)


def _features(path: str | None, item_ids: Sequence[str], options: Layout) -> np.ndarray | None:
    """Read features from a table keyed by item id, or from a `.npy` file with a row for each item."""
    if path is None:
        return None
    if not str(path).endswith(".npy"):
        return read_features(path, options).rows(item_ids, path)
    features = load_array(_existing(path, "item features"))
    if len(features) != len(item_ids):
        raise InputError(f"{path} has {len(features)} rows. It needs one for each of {len(item_ids)} items.")
    return features


def _existing(path: str | Path | None, what: str) -> Path:
    if path is None:
        raise InputError(f"Set dataset.path to {what}.")
    if not Path(str(path)).expanduser().exists():
        raise InputError(f"{path} does not exist. Give the path of {what}.")
    return Path(str(path)).expanduser()


def load_array(path: Path) -> np.ndarray:
    """Return a finite matrix from a `.npy` file."""
    try:
        stored = np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path} is not a whole .npy file of numbers. For a table, use dataset=ratings.") from error
    if stored.ndim != 2 or not stored.size or stored.dtype.kind not in "biuf":
        raise InputError(f"{path} must hold a matrix of numbers, not {stored.dtype} of shape {stored.shape}.")
    require_memory(stored.size * 40, f"Reading {path}", "Use a smaller matrix.")
    array = np.array(stored, dtype=np.float64)
    wrong = np.argwhere(~np.isfinite(array))
    if len(wrong):
        row, column = wrong[0]
        raise InputError(
            f"{path} has {array[row, column]} at row {row}, column {column}; NaN and infinity are not allowed. "
            "To fill in missing ratings, use dataset=ratings."
        )
    return array
