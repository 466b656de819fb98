"""What a column's cells show of its role."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import pairwise

import numpy as np
import pandas as pd

from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._scales import MOST_WORDS, SMALL_SCALE, Words
from ilap_torch.data.tables._titles import parse_title

# The rows that show what a column holds, and those that show what tells rows apart.
_SAMPLE, _LARGE_SAMPLE = 200, 5000
_SEPARATORS = ";", "\n", "|", ">", ",", "\u3001", "/", " "
# A cell of more words is a sentence.
PROSE = 6
# The kinds of text that are values, and so no ids.
VALUE_WORDS = "word", "place"


class Column:
    """`head` has its first cells, with "" for gaps, and `sample` some that are no gaps. `kind` is their usual one.

    `shares` remembers how well it tells the rows `apart`, alone and with others.
    """

    def __init__(self, place: int, title: str, cells: pd.Series, words: Words) -> None:
        self.place, self.title, self.name, self.cells, self.words = place, title, roles.simplified(title), cells, words
        first = cells.iloc[:_SAMPLE].tolist()
        self.filled = sum(map(bool, first)) / max(len(first), 1)
        self.head = [cell if words.kind(cell) != "gap" else "" for cell in first]
        self.sample = list(filter(None, self.head))
        if len(self.sample) < 10 and len(cells) > _SAMPLE:
            self.sample = cells[~cells.str.lower().isin(words.gaps)].iloc[:_SAMPLE].tolist()
        self.vocabulary, self.kinds = set(self.sample), Counter(map(words.kind, self.sample))
        self.kind = max(self.kinds, key=self.kinds.__getitem__, default="gap")
        self.has_values = self.share("number", "place", "word") >= 0.5
        self.heading, self.asks = parse_title(title), title.endswith(("?", "\uff1f"))
        self.shares = dict[tuple[Column, ...], float]()
        self.shown = repr(title) if title else f"column {place + 1}"

    def share(self, *kinds: str) -> float:
        return sum(self.kinds[kind] for kind in kinds) / max(len(self.sample), 1)

    def is_named(self, *patterns: str | None) -> bool:
        return bool(self.title) and any(roles.is_named(self.name or self.title, each) for each in patterns)

    @cached_property
    def sizes(self) -> np.ndarray:
        """Of the `head`, with NaN for what is no value."""
        return np.array([*map(self.words.size, self.head)], float)

    @cached_property
    def top(self) -> float:
        return float(np.nanmax(np.abs([0, *map(self.words.size, self.vocabulary)])))

    @cached_property
    def length(self) -> float:
        """How many words a cell usually has."""
        return float(np.median([len(cell.split()) for cell in self.sample] or [0]))

    @cached_property
    def known(self) -> float:
        """The share of its cells that are known ids. A few or small numbers are so by chance."""
        share = sum(map(bool, map(self.words.match, self.sample))) / max(len(self.sample), 1)
        chance = self.kind == "number" and (share <= 0.5 or self.top <= SMALL_SCALE)
        return 0 if chance or roles.USER.tier(self.name) else share

    @property
    def could_rate(self) -> bool:
        return self.has_values or (len(self.vocabulary) <= MOST_WORDS and self.length <= PROSE and self.kind != "time")

    @property
    def is_time(self) -> bool:
        return self.is_named(roles.TIMES) or self.kind == "time"

    @cached_property
    def is_whole(self) -> bool:
        return not (self.sizes % 1 > 0).any()

    @property
    def counts_rows(self) -> bool:
        return self.kind == "number" and len(self.head) > 2 and bool((np.diff(self.sizes) == 1).all())

    @cached_property
    def separator(self) -> str | None:
        """What parts the items, if the cells are lists: of known items, or of words that recur."""
        text = "".join(self.sample) if not self.has_values and self.known < 1 else ""
        for mark in (mark for mark in _SEPARATORS if mark in text):
            lists = [each for cell in self.sample if (each := self.words.split(cell, mark))]
            parts, later = [part for each in lists for part in each], {part for each in lists for part in each[1:]}
            if later and np.mean([part in self.words.known for part in parts]) > 0.7:
                return mark
            # In "Ng, Ann" no first part is also a later one.
            named = mark == "," and sum(each[0] in later for each in lists) <= len(lists) / 4
            recur = len(parts) > 1.3 * len(lists) and len(set(parts)) < 0.8 * len(parts) and not named
            if recur and mark not in "/ " and self.filled > 0.8 and not self.words.known.ids:
                return mark
        return None

    @cached_property
    def codes(self) -> np.ndarray:
        return self.cells.iloc[:_LARGE_SAMPLE].factorize()[0]


Columns = list[Column]


def apart(*columns: Column) -> float:
    """How well these columns tell the rows apart: their distinct rows, as a share of all."""
    if columns not in (known := columns[0].shares):
        codes = reduce(lambda before, column: before * _LARGE_SAMPLE + column.codes, columns[1:], columns[0].codes)
        known[columns] = len(pd.unique(codes)) / len(codes)
    return known[columns]


def sharing_words(columns: Sequence[Column], as_values: bool = False) -> list[Columns]:
    """The columns in groups that each have one vocabulary. `as_values`, yes and no are alike, as are "wish 1" and 2."""
    groups: list[tuple[set[str], Columns]] = []
    for column in columns:
        kinds = {cell: column.words.kind(cell) if as_values else "text" for cell in column.vocabulary}
        own = {cell.lower() if kind in ("text", "list") else f"<{kind}>" for cell, kind in kinds.items()}
        joined = [group for group in groups if len(own & group[0]) > min(len(own), len(group[0])) / 4]
        groups = [group for group in groups if group not in joined]
        groups.append((own.union(*(words for words, _ in joined)), [column, *(c for _, each in joined for c in each)]))
    return sorted((sorted(each, key=columns.index) for _, each in groups), key=lambda each: each[0].place)


def filled_rows(columns: Sequence[Column]) -> list[list[str]]:
    return [list(filter(None, row)) for row in zip(*(column.head for column in columns), strict=True)]


def seldom_repeat(columns: Sequence[Column]) -> bool:
    """Whether few users have one thing twice in these columns."""
    return bool(np.mean([len(set(row)) == len(row) for row in filled_rows(columns) if row[1:]] or [True]) > 0.8)


def is_nested(columns: Sequence[Column]) -> bool:
    """Whether those who fill a column have filled the ones before it, as in a list of choices."""
    return all(a or not b for x, y in pairwise(columns) for a, b in zip(x.head, y.head, strict=True))


def answer_several(groups: Sequence[Sequence[Column]]) -> bool:
    """Whether users answer in several of these groups. In a form that branches, each answers in one."""
    answered = np.sum([[*map(bool, filled_rows(group))] for group in groups], axis=0)
    return bool((answered > 1).sum() > (answered > 0).sum() / 5)
