"""This module streams the restaurant reviews of the Yelp Open Dataset from the download as it is."""

import codecs
import json
import tarfile
import zipfile
from collections.abc import Generator, Iterator
from contextlib import closing
from pathlib import Path, PurePosixPath
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from ilap_torch.core.errors import InputError
from ilap_torch.data.tables import ARCHIVE_ERRORS

# The reviews are gigabytes, and are parsed this many bytes at a time to keep the memory small.
_BLOCK = 1 << 23
_REVIEW = pa.schema({"user_id": pa.string(), "business_id": pa.string(), "stars": pa.float32()})
_PARSING = pyarrow.json.ParseOptions(explicit_schema=_REVIEW, unexpected_field_behavior="ignore")
_TARS = (".tar", ".tgz", ".tar.gz")


def read_yelp(path: Path) -> tuple[list[str], np.ndarray, np.ndarray, np.ndarray]:
    """Return the ids of the reviewed restaurants, and each review's user index, restaurant index and stars."""
    try:
        restaurants = pa.array(sorted(set(_restaurants(path))), pa.string())
        reviews = [_reviews(path, line, block, restaurants) for line, block in _blocks(path, "review")]
    except ARCHIVE_ERRORS as error:
        raise InputError(f"Could not read {path}: {error}. If it is damaged, download it again.") from error
    if not any(map(len, reviews)):
        raise InputError(f"{path} has no reviews of businesses in the category Restaurants. Check dataset.path.")
    table = pa.concat_tables(reviews)
    users = pc.index_in(table["user_id"], pc.unique(table["user_id"])).to_numpy()
    reviewed, items = np.unique(table["item"].to_numpy(), return_inverse=True)
    return restaurants.take(reviewed).to_pylist(), users, items, table["stars"].to_numpy()


def _restaurants(path: Path) -> Iterator[str]:
    for first, block in _blocks(path, "business"):
        for business in _records(path, "business", first, block, {"business_id": str}):
            categories = business.get("categories") or []
            if isinstance(categories, str):
                names = categories.split(",")
            else:
                names = categories
            if "Restaurants" in (str(name).strip() for name in names):
                yield business["business_id"]


def _reviews(path: Path, first: int, block: bytes, restaurants: pa.Array) -> pa.Table:
    try:
        reading = pyarrow.json.ReadOptions(use_threads=False, block_size=len(block) + 1)
        table = pyarrow.json.read_json(pa.BufferReader(block), reading, _PARSING)
    except pa.ArrowInvalid:
        table = None
    if table is None or any(column.null_count for column in table.columns):
        # The slow way names the line.
        fields = {"user_id": str, "business_id": str, "stars": int | float}
        table = pa.Table.from_pylist(list(_records(path, "review", first, block, fields)), _REVIEW)
    items = pc.index_in(table["business_id"], restaurants)
    return table.select(["user_id", "stars"]).append_column("item", items).filter(items.is_valid())


def _records(path: Path, kind: str, first: int, block: bytes, fields: dict) -> Iterator[dict]:
    for number, line in enumerate(block.split(b"\n"), first):
        if line.strip():
            try:
                record = json.loads(line)
            except ValueError:
                record = None
            if not isinstance(record, dict) or not all(isinstance(record.get(k), t) for k, t in fields.items()):
                raise InputError(
                    f"{path}, {kind} file, line {number}: not a JSON object with {', '.join(fields)}. "
                    "If the file was cut short, download it again."
                )
            yield record


def _blocks(path: Path, kind: str) -> Iterator[tuple[int, bytes]]:
    """Yield runs of whole lines from the business or review file, each with the number of its first line."""
    with closing(_search(path, f"{kind}.json")) as found:
        file = next(found, None)
        if file is None:
            raise InputError(f"{path} holds no yelp_academic_dataset_{kind}.json. Check dataset.path.")
        line = 1
        while block := file.read(_BLOCK) + file.readline():
            yield line, block.removeprefix(codecs.BOM_UTF8)
            line += block.count(b"\n")


def _search(path: Path, ending: str) -> Generator[IO[bytes], None, None]:
    """Yield the open files with this ending, in a folder, a zip, a tar or one inside another."""
    if path.is_dir():
        files = sorted(file for file in path.rglob("*") if file.is_file())
        for file in (file for file in files if _is_named(file.name, ending)):
            with file.open("rb") as stream:
                yield stream
        for file in (file for file in files if _is_named(file.name, (*_TARS, ".zip"))):
            yield from _search(file, ending)
    elif zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            for name in (name for name in archive.namelist() if _is_named(name, (ending, *_TARS))):
                with archive.open(name) as stream:
                    if name.endswith(ending):
                        yield stream
                    else:
                        yield from _search_tar(stream, ending)
    elif path.suffix == ".json":
        yield from _search(path.parent, ending)
    else:
        with path.open("rb") as stream:
            yield from _search_tar(stream, ending)


def _search_tar(stream: IO[bytes], ending: str) -> Iterator[IO[bytes]]:
    # Yelp's tar is compressed despite its name; this mode goes by content, and never seeks.
    with tarfile.open(fileobj=stream, mode="r|*", bufsize=1 << 16) as archive:
        for member in archive:
            if member.isfile() and _is_named(member.name, ending):
                yield archive.extractfile(member)  # type: ignore[misc]


def _is_named(name: str, endings: str | tuple[str, ...]) -> bool:
    """macOS adds a hidden twin of each file to the archives that it makes."""
    return name.endswith(endings) and not PurePosixPath(name).name.startswith(".")
