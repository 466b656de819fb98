"""This module holds an archive that any number of processes write, and any number read.

One process writes one file. Each of a group writes its users to a part with a new name, beside where that file would
be. The first then replaces the file with an index of the parts, in one step, and only then removes the older parts. So
whichever of them dies at whichever moment, the file opens, with all of one save and nothing of another.
"""

import re
import secrets
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from itertools import accumulate
from operator import getitem
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from ilap_torch.core.errors import InputError
from ilap_torch.core.shards import Shards
from ilap_torch.storage import archive


class Piece(NamedTuple):
    """These are the `users` that a process takes, of `size` whose `state` was saved together.

    It numbers them from `first`.
    """

    state: Any
    size: int
    users: range
    first: int

    @property
    def shift(self) -> int:
        """Return what must be added to a user's old number to give the new one."""
        return self.first - self.users.start

    def has(self, users: Any) -> Any:
        """Say which of these users, by their old numbers, the piece takes."""
        return (users >= self.users.start) & (users < self.users.stop)

    def at(self, *keys: Any) -> "Piece":
        """Return the piece with one entry of its state in place of the whole."""
        return self._replace(state=reduce(getitem, keys, self.state))


def save(target: Path, kind: str, content: dict[str, Any], users: int, group: Shards) -> None:
    """Save as `archive.save` does, for the `content` of this process's `users`."""
    if group.group is None:
        archive.save(target, kind, content)
        return _remove_parts(target, lambda _: True)
    name = group.first(secrets.randbits(48))
    try:
        archive.save(_part(target, name, group.rank), kind, content)
        sizes = list(group.gather_list([users]))
        if group.is_first and not all(_part(target, name, rank).exists() for rank in range(group.size)):
            raise InputError(f"The processes do not all see the same {target.parent}. Name a folder that they share.")
    except BaseException:
        # No other process can tell that the index will not be written.
        if group.is_first:
            _remove_parts(target, lambda other: other == name)
        raise
    if group.is_first:
        archive.save(target, kind, {"parts": name, "sizes": sizes})
        _remove_parts(target, lambda other: other != name)
    group.agree()


def load(source: Path | BinaryIO, kind: str, count: Callable[[dict[str, Any]], int], group: Shards) -> list[Piece]:
    """Return the pieces that hold this process's users, of which there is at least one.

    `count` says how many users a single file has.

    As many processes as saved get the users that they had. Any other number get even shares, in the same order.
    """
    content = archive.load(source, kind)
    group.require_same(f"the {kind} that they load", content.get("parts"))
    if "parts" in content:
        sizes = content["sizes"]
    else:
        sizes = [count(content)]

    def state(rank: int) -> dict[str, Any]:
        if "parts" not in content:
            return content
        if not isinstance(source, Path):
            raise InputError(f"This {kind} has a part for each of {len(sizes)} processes. Give its folder.")
        part = _part(source, int(content["parts"]), rank)
        if not part.exists():
            raise InputError(f"{part} is missing, and is a part of {source}. Copy the whole folder.")
        return archive.load(part, kind)

    if len(sizes) == group.size:
        return [Piece(state(group.rank), sizes[group.rank], range(sizes[group.rank]), 0)]
    own = group.share(sum(sizes))
    pieces = []
    for rank, (size, end) in enumerate(zip(sizes, accumulate(sizes), strict=True)):
        start = end - size
        # The first process also gets whatever only the first one saved.
        users = range(max(own.start, start) - start, min(own.stop, end) - start)
        if users or rank == group.rank == 0:
            pieces.append(Piece(state(rank), size, users, max(start - own.start, 0)))
    return pieces or [Piece(state(0), sizes[0], range(0), 0)]


def _part(index: Path, name: int, rank: int) -> Path:
    return index.with_name(f"{index.name}.{name:012x}.part{rank}")


def _remove_parts(index: Path, chosen: Callable[[int], bool]) -> None:
    """Remove the parts of the `chosen` saves, whole or half written. One that stays does no harm."""
    pattern = re.compile(rf"\.?{re.escape(index.name)}\.([0-9a-f]{{12}})\.part\d+(\.[0-9a-f]+\.partial)?")
    with suppress(OSError):
        for file in list(index.parent.iterdir()):
            found = pattern.fullmatch(file.name)
            if found and chosen(int(found[1], 16)):
                file.unlink(missing_ok=True)
