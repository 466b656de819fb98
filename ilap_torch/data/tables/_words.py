"""This module says what a cell may hold, and which number a scale gives it."""

import re
from functools import cache

import numpy as np
import pandas as pd

from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._grid import LIST, TELLING, Grid
from ilap_torch.data.tables._ids import Known, folded
from ilap_torch.data.tables._layout import Layout
from ilap_torch.data.tables._numbers import Distinct, looks_numeric, roughly
from ilap_torch.data.tables._times import looks_like_time

GAPS = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "-", "\u2013", "\u2014"})
UNLIMITED = "inf", "infinity", "unlimited", "\u221e"
# A scale in words has no more levels than this, and one of numbers no more odd words.
MOST_WORDS = 12
_MOST_ODD = 3
# This is the top of a scale of stars or points.
SMALL_SCALE = 10
_ANSWERS = {"yes ja oui sí \u2713 \u2714": 1.0, "maybe vielleicht peut-être quizás": 0.5, "no nein nee non": 0.0}
USUAL_WORDS = {word: worth for words, worth in _ANSWERS.items() for word in words.split()}
_UNTICKED = "0", "no", "false"
_ORDINALS = (
    *("first|erst|premi[eè]r|primer?|eerst", "second|zweit|deuxi[eè]m|segund|tweed"),
    *("third|dritt|troisi[eè]m|tercer|terz|derd", "fourth|viert|quatri[eè]m|[cq]uart|vierd"),
    *("fifth|fünft|cinqui[eè]m|quint|vijfd", "sixth", "seventh", "eighth", "ninth", "tenth"),
)
NUMBER = re.compile(
    r"(?i)(\d{1,9})(?:(?:st|nd|rd|th|[eè]?re?|[eè]me|e|[º°ª]|-[^\W\d]{1,2})(?!\w))?"
    rf"|\b(?:({')|('.join(_ORDINALS)}))(?:e[rsn]?|[ao])?(?=\b|wahl|wunsch)"
)
# This is a number with its label, as in "5 - very keen".
_LABELLED = r"\d+ ?[-\u2013:=(] ?\D+"


def number_in(found: re.Match[str]) -> int:
    """Return the number of a match of `NUMBER`."""
    if found[1]:
        return int(found[1])
    return (found.lastindex or 1) - 1


class Words:
    """A cell may hold a rating, a `known` id, a time, or other text."""

    def __init__(self, layout: Layout, known: Known | None = None) -> None:
        self.known = known or Known()
        self.worth = layout.words() or USUAL_WORDS
        self.gaps = (GAPS | set(layout.missing_list())) - set(layout.words())
        # A sheet has few distinct cells, and is asked about each many times.
        self.kind = cache(self._kind)
        self.size = cache(self._size)
        self.match = cache(self.known.match)

    def _kind(self, cell: str) -> str:
        """Return one of gap, number, known, word, list, place, time, mail and text, or the pattern of its digits."""
        text = cell.lower()
        if text in self.gaps:
            return "gap"
        if looks_numeric(text):
            return "number"
        if self.match(cell):
            return "known"
        if text in self.worth:
            return "word"
        if self.match(LIST.split(cell)[0]):
            return "list"
        if len(NUMBER.findall(text)) == 1:
            rest = NUMBER.sub("", text).strip()
            if rest in ("", "#", "preference", "rank", "pref") or roles.CHOICE.search(rest):
                return "place"
        if "@" in text[1:]:
            return "mail"
        if looks_like_time(text):
            return "time"
        if re.search(r"\d", text):
            return re.sub(r"\d+", "0", folded(text))
        return "text"

    def _size(self, cell: str) -> float:
        """Return about what a cell is worth: its number, the one number in its text, or else NaN."""
        text = cell[:TELLING].lower()
        kind = self.kind(text)
        if kind == "gap":
            return np.nan
        if kind in ("number", "word"):
            return self.worth.get(text, roughly(text))
        found = list(NUMBER.finditer(text))
        is_labelled = len(found) == 1 and found[0][1] and not re.fullmatch(r"[a-z\d]+|[-\u2212].*", text)
        if kind == "place" or is_labelled:
            return number_in(found[0])
        return np.nan

    def split(self, cell: str, mark: str) -> list[str]:
        """Return the items of a list, without any numbering. A known one that holds the mark stays whole."""
        parts = [re.sub(r"^\d+[.)]\s+", "", part.strip()) for part in cell.split(mark)]
        items = []
        while parts:
            count = next((k for k in range(min(len(parts), 6), 1, -1) if self.match(mark.join(parts[:k]))), 1)
            if count > 1:
                item = self.match(mark.join(parts[:count]))
            else:
                item = parts[0]
            items.append(item)
            del parts[:count]
        return [item for item in items if item]

    def numbers(self, grid: Grid, cells: pd.DataFrame, layout: Layout) -> np.ndarray:
        """Return the cells [K, C] as numbers on the layout's scale, with NaN for gaps."""
        distinct = Distinct(grid, cells)
        text = distinct.text
        is_gap = text.isin(self.gaps)
        if layout.scale == "ticks":
            return distinct.expanded(np.where(is_gap, np.nan, ~text.isin(_UNTICKED)))
        words = text[~(is_gap | text.str.fullmatch(r"[-+\d.,]+"))]
        words = words[~words.str[:TELLING].map(looks_numeric).astype(bool)]
        if layout.words():
            worth = text.map(self.worth).dropna()
        elif len(words) == (~is_gap).sum() or layout.scale == "ranks":
            worth = words[~words.isin(self.worth)].map(self.size).dropna()
        else:
            # Among numbers, any other word is a typo.
            worth = words[words.str.fullmatch(_LABELLED)].map(self.size).dropna()

        missing = layout.missing_list()
        unread = words[~words.index.isin(worth.index)].tolist()
        answers = []
        if len(words) <= MOST_WORDS and layout.shape != "choices":
            levels = [f"{word}={number:g}" for word, number in layout.words().items()]
            answers.append({"scale": ",".join(levels + [f"{word}=N" for word in sorted(unread)])})
        if len(unread) <= _MOST_ODD:
            answers.append({"missing": ",".join(missing + unread)})
        numbers = distinct.numbers("value", layout, is_gap | text.index.isin(worth.index), *answers)
        numbers[np.isin(numbers, [roughly(each) for each in missing])] = np.nan
        numbers[worth.index] = worth.to_numpy(np.float64)
        return distinct.expanded(numbers)
