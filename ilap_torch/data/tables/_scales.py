"""From the cells that hold ratings to rewards: numbers, ranks and words, with gaps."""

import re
from functools import cache
from math import isnan

import numpy as np
import pandas as pd

from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._numbers import Distinct, looks_numeric, roughly
from ilap_torch.data.tables._options import Grid, ReadOptions

GAPS = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null"})
_ANSWERS = {"yes": 1.0, "maybe": 0.5, "no": 0.0}
_ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth", "tenth")
ORDINAL = rf"\b(?:{'|'.join(_ORDINALS)}|\d+(?:st|nd|rd|th))\b"
_PLACE = re.compile(rf"{ORDINAL}(?: (?:choice|preference|pick))?")
# Headers that ask for ranks, and headers whose 1 may be the best or the worst.
_RANKED = re.compile(r"\brank|\b1 ?(=|is|for) ?(best|first|top|highest|most)", re.IGNORECASE)
_EITHER_WAY = re.compile(r"rank|priorit|\b(prio|order|position|place|choice)\b", re.IGNORECASE)


class Words:
    """What the cells of a rating may hold besides numbers."""

    def __init__(self, options: ReadOptions) -> None:
        self.options, self.given = options, options.words()
        self.worth = self.given or _ANSWERS
        # A sheet has few distinct cells, and is asked about each many times.
        self.size = cache(self._size)
        self.gaps = (GAPS | set(options.missing_list())) - set(self.worth)

    def is_gap(self, cell: str) -> bool:
        return cell.lower() in self.gaps

    def is_value(self, cell: str) -> bool:
        return not isnan(self.size(cell))

    def _size(self, cell: str) -> float:
        """About what a cell is worth, to tell layouts apart. NaN if it is no rating."""
        text = cell.lower()
        return ordinal(text) if _PLACE.fullmatch(text) else self.worth.get(text, roughly(text))

    def numbers(self, grid: Grid, cells: pd.DataFrame) -> tuple[np.ndarray, str | None]:
        """The cells [K, C] as numbers with NaN for gaps, and their scale if words or the user have settled it."""
        options, distinct = self.options, Distinct(grid, cells)
        text, given = distinct.text, self.given
        gaps, worded, placed = text.isin(self.gaps), text.isin(self.worth), text.str.fullmatch(_PLACE.pattern)
        scale, worth = None if given else options.scale, text[worded].map(self.worth)
        if given or (worded.any() and scale is None and not text[~(gaps | worded)].map(looks_numeric).any()):
            scale = "words"
        elif placed.any() and scale != "numbers":
            scale, worded, worth = "ranks", placed, text[placed].map(ordinal)
        else:
            worded, worth = worded & False, worth[:0]
        cure = (
            f"Correct it, give each word a value with {options.spell('scale')} WORD=NUMBER,... or skip it with "
            f"{options.spell('missing')}. If this is the wrong column, see {options.spell('columns')} and "
            f"{options.spell('layout')}."
        )
        numbers = distinct.numbers("reward", options, gaps | worded, cure)
        numbers[np.isin(numbers, [roughly(each) for each in options.missing_list()])] = np.nan
        numbers[worded.to_numpy()] = worth.to_numpy(np.float64)
        return distinct.expanded(numbers), scale


def ordinal(text: str) -> int:
    """The number in "2nd choice", "second" or "choice 2"."""
    found = re.search(rf"\d+|{'|'.join(_ORDINALS)}", text)
    assert found
    return int(found[0]) if found[0].isdigit() else _ORDINALS.index(found[0]) + 1


def detect_scale(
    grid: Grid, line: int, title: str, users: np.ndarray, numbers: np.ndarray, options: ReadOptions
) -> str:
    """Whether the `numbers` [K] under this header are "numbers" or "ranks". It stops if they could be either."""
    name, words = roles.simplified(title), title.replace("_", " ")
    ranked = roles.is_named(name, roles.RANKS) or _RANKED.search(words)
    if not len(numbers) or (any(roles.is_named(name, tier) for tier in roles.RATINGS[:2]) and not ranked):
        return "numbers"
    could_rank = numbers.min() == 1 and not (numbers % 1).any()
    if ranked and could_rank:
        return "ranks"
    if ranked or _EITHER_WAY.search(words):
        question = f"under {title!r} the lowest number may be the best or the worst"
    elif could_rank and _look_like_ranks(users, numbers, suspected=name.startswith("pref")):
        question = "the users' numbers count from 1, so they may be ranks"
    else:
        return "numbers"
    raise grid.error(line, f"{question}. Set {options.spell('scale')} to ranks if 1 is the best, or else to numbers.")


def _look_like_ranks(users: np.ndarray, numbers: np.ndarray, suspected: bool) -> bool:
    """Whether most users have the numbers 1..k once each. If ranks are `suspected`, ties are allowed."""
    counts = np.bincount(users)
    if suspected:
        return bool(np.mean(np.bincount(users, numbers == 1)[counts > 0] > 0) > 0.8)
    sums, squares = np.bincount(users, numbers), np.bincount(users, numbers**2)
    ranked = (2 * sums == counts * (counts + 1)) & (3 * squares == sums * (2 * counts + 1))
    return bool((counts > 1).sum() > 1 and ranked[counts > 1].mean() > 0.6)


def worth_of_ranks(grid: Grid, ranks: np.ndarray, lines: np.ndarray, options: ReadOptions) -> np.ndarray:
    """Rank r of at most K is worth (K + 1 - r) / K."""
    for place in np.flatnonzero(ranks < 1)[:1]:
        problem = f"ranks count from 1; found {ranks[place]:g}."
        raise grid.error(
            lines[place], f"{problem} If that stands for no rank, name it with {options.spell('missing')}."
        )
    last = ranks.max(initial=1)
    return (last + 1 - ranks) / last
