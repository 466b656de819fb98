"""A column's header and its first cells are evidence of its role."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._grid import TELLING
from ilap_torch.data.tables._titles import parse_title, title_of
from ilap_torch.data.tables._words import MOST_WORDS, SMALL_SCALE, Words

# So many rows show what a column holds, and so many what tells the rows apart.
_SAMPLE = 200
_LARGE_SAMPLE = 5000
_SEPARATORS = ";", "\n", "|", ">", ",", "\u3001", "/", " "
# A cell of more words is a sentence.
PROSE = 6


class Column:
    """A column's header has these `parts`, from the top row down.

    `head` has its first cells, with "" for gaps, and `sample` some that are no gaps. `kind` is their usual one.
    """

    def __init__(self, place: int, parts: Sequence[str], cells: pd.Series, words: Words) -> None:
        self.place = place
        self.parts = parts
        self.cells = cells
        self.words = words
        self.title = title_of(parts)
        self.name = roles.simplified(self.title)
        if self.title:
            self.shown = repr(self.title)
        else:
            self.shown = f"column {place + 1}"
        self.heading = parse_title(self.title)
        self.asks = self.title.endswith(("?", "\uff1f"))

        first = [cell[:TELLING] for cell in cells.iloc[:_SAMPLE].tolist()]
        self.filled = sum(map(bool, first)) / max(len(first), 1)
        self.head = ["" if cell.lower() in words.gaps else cell for cell in first]
        self.sample = list(filter(None, self.head))
        if len(self.sample) < 10 and len(cells) > _SAMPLE:
            self.sample = [cell[:TELLING] for cell in cells[~cells.str.lower().isin(words.gaps)].iloc[:_SAMPLE]]
        self.vocabulary = set(self.sample)
        self.kinds = Counter(map(words.kind, self.sample))
        self.kind = max(self.kinds, key=self.kinds.__getitem__, default="gap")
        self.has_values = self.share("number", "place", "word") >= 0.5
        self.is_time = self.is_named(roles.TIMES) or self.kind == "time"
        # The cells of a form's box repeat its label.
        self.is_ticked = len(self.vocabulary) == 1 and self.kind != "number" and self.sample[0] in self.title

    def share(self, *kinds: str) -> float:
        return sum(self.kinds[kind] for kind in kinds) / max(len(self.sample), 1)

    def is_named(self, *patterns: str | None) -> bool:
        return bool(self.title) and any(roles.is_named(self.name or self.title, each) for each in patterns)

    @cached_property
    def sizes(self) -> np.ndarray:
        """These are the numbers of the `head`, with NaN for what is no value."""
        return np.array([*map(self.words.size, self.head)], float)

    @cached_property
    def top(self) -> float:
        return float(np.nanmax(np.abs([0, *map(self.words.size, self.vocabulary)])))

    @cached_property
    def length(self) -> float:
        """This is how many words a cell usually has."""
        return float(np.median([len(cell.split()) for cell in self.sample] or [0]))

    @cached_property
    def known(self) -> float:
        """This is the share of its cells that are known ids. A few or small numbers are so by chance."""
        share = sum(map(bool, map(self.words.match, self.sample))) / max(len(self.sample), 1)
        is_chance = self.kind == "number" and (share <= 0.5 or self.top <= SMALL_SCALE)
        if is_chance or roles.USER.tier(self.name):
            return 0
        return share

    @property
    def could_rate(self) -> bool:
        return self.has_values or (len(self.vocabulary) <= MOST_WORDS and self.length <= PROSE and self.kind != "time")

    @property
    def is_whole(self) -> bool:
        return not (self.sizes % 1 > 0).any()

    @property
    def counts_rows(self) -> bool:
        return self.kind == "number" and len(self.head) > 2 and bool((np.diff(self.sizes) == 1).all())

    @cached_property
    def separator(self) -> str | None:
        """This is what parts the items, if the cells are lists: of known items, or of words that recur."""
        if self.has_values or self.known == 1:
            text = ""
        else:
            text = "".join(self.sample)
        for mark in (mark for mark in _SEPARATORS if mark in text):
            split = (self.words.split(cell, mark) for cell in self.sample)
            lists = [each for each in split if each]
            parts = [part for each in lists for part in each]
            later = {part for each in lists for part in each[1:]}
            if later and np.mean([bool(self.words.match(part)) for part in parts]) > 0.7:
                return mark
            # In "Ng, Ann" no first part is also a later one.
            are_names = mark == "," and sum(each[0] in later for each in lists) <= len(lists) / 4
            recur = len(parts) > 1.3 * len(lists) and len(set(parts)) < 0.8 * len(parts) and not are_names
            if recur and mark not in "/ " and self.filled > 0.8 and not self.words.known.ids:
                return mark
        return None

    @cached_property
    def codes(self) -> np.ndarray:
        return self.cells.iloc[:_LARGE_SAMPLE].factorize()[0]


Columns = list[Column]


def apart(*columns: Column) -> float:
    """Return how well up to four columns tell the rows apart: their distinct rows, as a share of all."""
    codes = sum(column.codes * _LARGE_SAMPLE**power for power, column in enumerate(columns[:4]))
    return len(pd.unique(codes)) / len(columns[0].codes)


def sharing_words(columns: Sequence[Column]) -> list[Columns]:
    """Return the columns in groups that each have one vocabulary."""
    groups: list[tuple[set[str], Columns]] = []
    for column in columns:
        words = {cell.lower() for cell in column.vocabulary}
        joined = [group for group in groups if len(words & group[0]) > min(len(words), len(group[0])) / 4]
        groups = [group for group in groups if group not in joined]
        members = [member for _, each in joined for member in each]
        groups.append((words.union(*(theirs for theirs, _ in joined)), [*members, column]))
    return sorted((in_sheet_order(each) for _, each in groups), key=lambda each: each[0].place)


def in_sheet_order(columns: Sequence[Column]) -> Columns:
    return sorted(set(columns), key=lambda column: column.place)


def filled_rows(columns: Sequence[Column]) -> list[list[str]]:
    return [list(filter(None, row)) for row in zip(*(column.head for column in columns), strict=True)]


def seldom_repeat(columns: Sequence[Column]) -> bool:
    """Say whether few users have one thing twice in these columns."""
    are_distinct = [len(set(row)) == len(row) for row in filled_rows(columns) if len(row) > 1]
    return not are_distinct or bool(np.mean(are_distinct) > 0.8)


def answer_several(groups: Sequence[Sequence[Column]]) -> bool:
    """Say whether users answer in several of these groups. In a form that branches, each answers in one."""
    answered = np.sum([[*map(bool, filled_rows(group))] for group in groups], axis=0)
    return bool((answered > 1).sum() > (answered > 0).sum() / 5)
