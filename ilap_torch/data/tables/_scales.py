"""From the cells that hold ratings to rewards: numbers, ranks and words, with gaps."""

import re
from functools import cache

import numpy as np
import pandas as pd

from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._ids import Known, folded
from ilap_torch.data.tables._numbers import Distinct, looks_numeric, roughly
from ilap_torch.data.tables._options import LIST, Grid, ReadOptions
from ilap_torch.data.tables._times import looks_like_time

GAPS = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "-", "\u2013", "\u2014"})
# A scale in words has no more levels than this, and one of numbers no more odd words.
MOST_WORDS, _MOST_ODD = 12, 3
# The top of a scale of stars or points.
SMALL_SCALE = 10
_ANSWERS = {"yes ja oui sí \u2713 \u2714": 1.0, "maybe vielleicht peut-être quizás": 0.5, "no nein nee non": 0.0}
_ORDINALS = (
    *("first|erst|premi[eè]r|primer?|eerst", "second|zweit|deuxi[eè]m|segund|tweed"),
    *("third|dritt|troisi[eè]m|tercer|terz|derd", "fourth|viert|quatri[eè]m|[cq]uart|vierd"),
    *("fifth|fünft|cinqui[eè]m|quint|vijfd", "sixth", "seventh", "eighth", "ninth", "tenth"),
)
NUMBER = re.compile(
    r"(?i)(\d{1,9})(?:(?:st|nd|rd|th|[eè]?re?|[eè]me|e|[º°ª]|-[^\W\d]{1,2})(?!\w))?"
    rf"|\b(?:({')|('.join(_ORDINALS)}))(?:e[rsn]?|[ao])?(?=\b|wahl|wunsch)"
)
# Headers that ask for ranks, and headers whose 1 may be the best or the worst.
RANKED = re.compile(r"\brank|\b1 ?(=|is|for) ?(best|first|top|highest|most)", re.IGNORECASE)
_EITHER_WAY = re.compile(r"rank|priorit|\b(prio|order|position|place|choice)\b", re.IGNORECASE)
SCALES = {"scale": "ranks"}, {"scale": "numbers"}


def number_in(found: re.Match[str]) -> int:
    """Of a match of `NUMBER`."""
    return int(found[1]) if found[1] else (found.lastindex or 1) - 1


class Words:
    """What a cell may hold: a rating, a `known` id, a time, or other text."""

    def __init__(self, options: ReadOptions, known: Known | None = None) -> None:
        self.options, self.given, self.known = options, options.words(), known or Known()
        self.worth = self.given or {word: worth for words, worth in _ANSWERS.items() for word in words.split()}
        self.gaps = (GAPS | set(options.missing_list())) - set(self.worth)
        # A sheet has few distinct cells, and is asked about each many times.
        self.kind, self.size, self.match = cache(self._kind), cache(self._size), cache(self.known.match)

    def _kind(self, cell: str) -> str:
        """One of gap, number, known, word, list, place, time, mail and text. Text with a digit gives its pattern."""
        text = cell.lower()
        if text in self.gaps or looks_numeric(text):
            return "gap" if text in self.gaps else "number"
        if self.match(cell):
            return "known"
        if text in self.worth:
            return "word"
        if self.match(LIST.split(cell)[0]):
            return "list"
        if len(NUMBER.findall(text)) == 1:
            rest = NUMBER.sub("", text).strip()
            if rest in ("", "#") or roles.CHOICE.search(rest) or rest in ("preference", "rank", "pref"):
                return "place"
        if looks_like_time(text) or "@" in text[1:]:
            return "mail" if "@" in text else "time"
        return re.sub(r"\d+", "0", folded(text)) if re.search(r"\d", text) else "text"

    def _size(self, cell: str) -> float:
        """About what a cell is worth, to tell columns apart: its number, or the one number in its text. Else NaN."""
        text, kind = cell.lower(), self.kind(cell)
        if kind in ("number", "word", "gap"):
            return self.worth.get(text, roughly(text)) if kind != "gap" else np.nan
        found = list(NUMBER.finditer(text))
        labelled = len(found) == 1 and found[0][1] and not re.fullmatch(r"[a-z\d]+|[-\u2212].*", text)
        return number_in(found[0]) if kind == "place" or labelled else np.nan

    def split(self, cell: str, mark: str) -> list[str]:
        """The items of a list, without any numbering. A known one that holds the mark stays whole."""
        parts, items = [re.sub(r"^\d+[.)]\s+", "", part.strip()) for part in cell.split(mark)], []
        while parts:
            count = next((k for k in range(min(len(parts), 6), 1, -1) if self.match(mark.join(parts[:k]))), 1)
            items.append(self.match(mark.join(parts[:count])) if count > 1 else parts[0])
            del parts[:count]
        return [item for item in items if item]

    def numbers(self, grid: Grid, cells: pd.DataFrame) -> tuple[np.ndarray, str | None]:
        """The cells [K, C] as numbers with NaN for gaps, and what they or the user say of their scale.

        That is numbers, ranks or words; "places" if they read like "wish 2"; and "labels" if like "5 - good".
        """
        options, distinct = self.options, Distinct(grid, cells)
        text, missing = distinct.text, options.missing_list()
        gaps = text.isin(self.gaps)
        words = text[~(gaps | text.str.fullmatch(r"[-+\d.,]+"))]
        words = words[~words.map(looks_numeric).astype(bool)]
        only_words = len(words) == int((~gaps).sum()) > 0
        worth, scale = self._worth(distinct, words, only_words)
        unread = words.drop(worth.index).tolist()
        levels = ",".join(f"{word}=0" for word in dict.fromkeys([*self.given, *sorted(words)]))
        answers = [{"scale": levels}] * (0 < len(words) <= MOST_WORDS and (only_words or len(unread) <= _MOST_ODD))
        if only_words and unread[1:] and answers:
            distinct.refuse(text.isin(unread), "the values are words such as {}, so their worth is needed.", *answers)
        answers += [{"missing": ",".join(missing + unread)}] * (0 < len(unread) <= _MOST_ODD)
        numbers = distinct.numbers("value", options, gaps | text.index.isin(worth.index), *answers)
        numbers[np.isin(numbers, [roughly(each) for each in missing])] = np.nan
        numbers[worth.index] = worth.to_numpy(np.float64)
        return distinct.expanded(numbers), scale or ("places" if text[~gaps].str.endswith(".").all() else None)

    def _worth(self, distinct: Distinct, words: pd.Series, only_words: bool) -> tuple[pd.Series, str | None]:
        """The numbers of those `words` that have one, and the scale. Among numbers, a stray word is a typo."""
        scale, worth = self.options.scale, words.map(self.worth).dropna()
        if self.given or (only_words and not scale and len(worth)):
            return worth, "words"
        if only_words and set(words) == {"x"}:
            return pd.Series(1.0, words.index), scale or "words"
        placed = distinct.text.index.isin(words.index[(words.map(self.kind) == "place").to_numpy(bool)])
        if not (only_words or (placed.any() and distinct.expanded(placed).any(0).mean() >= 0.5)):
            return worth[:0], scale
        alike = words.map(self.kind).nunique() == 1 and not re.match(r"\d+ ", words.iloc[0])
        return words.map(self.size).dropna(), scale or ("ranks" if placed.any() else "places" if alike else "labels")


def detect_scale(grid: Grid, line: int, title: str, hint: str | None, users: np.ndarray, numbers: np.ndarray) -> str:
    """Whether the `numbers` [K] under this header are "numbers" or "ranks". It asks if they could be either."""
    name, words = roles.simplified(title), title.replace("_", " ")
    ranked = roles.is_named(name, roles.RANKS) or RANKED.search(words)
    if not len(numbers) or (any(roles.is_named(name, tier) for tier in roles.RATINGS[:2]) and not (ranked or hint)):
        return "numbers"
    could_rank, counts = numbers.min() == 1 and not (numbers % 1).any(), np.bincount(users)
    share = share_ranked(users, numbers) if could_rank else 0
    firsts = np.mean(np.bincount(users, numbers == 1)[counts > 0] > 0)
    # Points would count down from the top, so lists of many lengths that all start at 1 are ranks.
    from_one = share > 0.9 and (hint == "places" or (len(set(counts[counts > 0])) > 1 and (counts > 1).sum() > 4))
    if could_rank and (ranked or from_one):
        return "ranks"
    if ranked or hint or _EITHER_WAY.search(words):
        raise grid.error(line, "the lowest number may be the best or the worst.", *SCALES)
    # With ties, everybody still has a 1, and no more in all than without them.
    low = (np.bincount(users, numbers) <= counts * (counts + 1) / 2).all() and numbers.max() > max(2, counts.max() - 2)
    tied = (firsts > 0.8 and name.startswith("pref")) or (firsts == 1 and low and (counts > 1).sum() > 5)
    if could_rank and (share > 0.6 or tied):
        raise grid.error(line, "the users' numbers count from 1, so they may be ranks.", *SCALES)
    return "numbers"


def share_ranked(users: np.ndarray, numbers: np.ndarray) -> float:
    """Of the users with several numbers, those who have 1..k once each. It is 0 unless there are two to judge by."""
    counts, sums, squares = (
        np.bincount(users, weights) for weights in (None, numbers, np.clip(numbers, -1e9, 1e9) ** 2)
    )
    ranked = (2 * sums == counts * (counts + 1)) & (3 * squares == sums * (2 * counts + 1))
    return float(ranked[counts > 1].mean()) if (counts > 1).sum() > 1 else 0


def worth_of_ranks(grid: Grid, ranks: np.ndarray, lines: np.ndarray, options: ReadOptions) -> np.ndarray:
    """Rank r of at most K is worth (K + 1 - r) / K."""
    for place in np.flatnonzero(ranks < 1)[:1]:
        answer = {"missing": ",".join([*options.missing_list(), f"{ranks[place]:g}"])}
        raise grid.error(lines[place], f"ranks count from 1; found {ranks[place]:g}.", answer)
    last = ranks.max(initial=1)
    return (last + 1 - ranks) / last
