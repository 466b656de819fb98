"""A header may say more than a name: a form's question and item, or a numbered choice in some period."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._ids import Known, folded
from ilap_torch.data.tables._words import NUMBER, number_in

# No item in a longer header is looked for in more words than this.
_LONGEST_ITEM = 12


class Title(NamedTuple):
    """This holds a header's number or 0, the `stem` that is left without it, and the `period` that it names.

    `choice` is 2 if it asks for a choice, 1 if it may also head an item, as "Option 1" does, and else 0.
    """

    place: int
    stem: str
    period: str
    choice: int


@lru_cache(maxsize=10_000)
def parse_title(title: str) -> Title:
    title = title.replace("_", " ")
    period = roles.PERIOD.search(title)
    if period:
        rest = title.replace(period[0], " " * len(period[0]))
    else:
        rest = title
    numbers = [found for found in NUMBER.finditer(rest) if number_in(found) < 1000]
    word = roles.CHOICE.search(rest)
    ordinals = [found for found in numbers if not found[0].isdigit()]
    # Of several numbers, an ordinal counts, or else the nearest to the word for a choice, or else the last.
    if word:
        near = word.span()
    else:
        near = (len(rest), len(rest))
    gaps = {each: max(each.start() - near[1], near[0] - each.end()) for each in reversed(ordinals or numbers)}
    number = min(gaps, key=gaps.__getitem__, default=None)
    start, end = number.span() if number else (0, 0)
    stem = " ".join(re.findall(r"[^\W_]+(?::\d\d)?", f"{title[:start]} {title[end:]}"))
    bare = ordinals and not re.search(r"\w", NUMBER.sub("", bracketed(rest)[1] or rest))
    if not number:
        choice = 0
    elif word or bare:
        choice = 2
    else:
        choice = int(bool(roles.CHOICE_OR_ITEM.search(title)))
    place = number_in(number) if number else 0
    period_name = period[0] if period else ""
    return Title(place, stem, period_name, choice)


def stacked_parts(rows: list[list[str]], width: int) -> list[list[str]]:
    """Return each column's cells in these rows of a header. A merged cell reaches right, over those below it."""
    columns: list[list[str]] = []
    left = [""] * len(rows)
    for place in range(width):
        cells = [row[place] for row in rows]
        first = next((level for level, cell in enumerate(cells) if cell), 0)
        if any(left[first:]):
            cells[:first] = left[:first]
        columns.append(list(filter(None, cells)))
        left = cells
    return columns


def title_of(parts: Sequence[str]) -> str:
    """Return a header's parts as a form writes them: "question [part]"."""
    if len(parts) > 1:
        return f"{' '.join(parts[:-1])} [{parts[-1]}]"
    return "".join(parts)


def bracketed(title: str) -> tuple[str, str]:
    """Return a form's header "question [item]" in its two parts. The second is empty for any other header."""
    parts = re.fullmatch(r"([^[]*?)\s*\[\s*(.+?)\s*\]", title, re.DOTALL)
    return (parts[1], parts[2]) if parts else (title, "")


def answers_to(title: str, name: str) -> bool:
    """Say whether a user may mean this header by `name`: all of it, or what a form puts in brackets."""
    meant = roles.simplified(name)
    return title == name or (bool(meant) and meant in map(roles.simplified, (title, bracketed(title)[1])))


def item_in(title: str, known: Known) -> tuple[str, str] | None:
    """Return the rest of a header that holds a known item, and that item as it is written there.

    The longest one counts.
    """
    if not known.ids:
        return None
    words = [found.span() for found in re.finditer(r"[^\W_]+", title)]
    ends = [(0, len(title))] + [found.span(1) for found in re.finditer(r"(?s)(?:\[| - |: )(?=\s*(.+?)\s*\]?$)", title)]
    inner = [(start, end) for k, (start, _) in enumerate(words) for _, end in words[k : k + _LONGEST_ITEM]]
    # A number or a letter in a sentence is seldom an item.
    inner = [(start, end) for start, end in inner if end - start > 1 and not folded(title[start:end]).isdigit()]
    for start, end in ends + sorted(inner, key=lambda span: span[0] - span[1]):
        if title[start:end] in known:
            return re.sub(r"[\s\[\]()_]+", " ", f"{title[:start]} {title[end:]}").strip(" :-"), title[start:end]
    return None
