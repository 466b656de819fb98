"""This module finds ids that are the same but for how they were typed, and ids that only look the same."""

import unicodedata
from collections.abc import Iterable

_INVISIBLE = str.maketrans({"\u00a0": " ", "\u2007": " ", "\u202f": " ", "\u200b": None})


def canonical(name: str) -> str:
    """Return an id with composed accents and plain spaces."""
    if name.isascii():
        return name
    return unicodedata.normalize("NFC", name.translate(_INVISIBLE))


def likeness(name: str) -> str:
    """Return an id without case, width or a final full stop."""
    if not name.isascii():
        name = unicodedata.normalize("NFKC", name)
    return name.casefold().removesuffix(".")


def lookalikes(names: Iterable[str]) -> list[tuple[str, str]]:
    """Return the pairs of these distinct ids that differ only in case, width or a final full stop."""
    seen: dict[str, str] = {}
    pairs = []
    for name in names:
        first = seen.setdefault(likeness(name), name)
        if first != name:
            pairs.append((first, name))
    return pairs
