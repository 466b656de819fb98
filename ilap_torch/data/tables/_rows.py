"""Tables with a row for each user: whose row it is, and which columns hold their answers."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._numbers import looks_numeric
from ilap_torch.data.tables._options import HEAD_ROWS, Grid, ReadOptions
from ilap_torch.data.tables._scales import ORDINAL, Words, ordinal
from ilap_torch.data.tables._table import Table, below_titles, bracketed

_CHOICE = re.compile(r"choice|pick|wish|wahl|wunsch|choix|v(oe|œ)u|opci[oó]n|scelta|keuze")
# With a number beside them, these may head a choice or an item.
_CHOICE_OR_ITEM = re.compile(r"\bpref|priorit|\brank|option")
_NUMBER = re.compile(rf"{ORDINAL}|\d+")
_MOST_SHOWN = 8
_SAMPLE = 200
_ASIDE = "|".join((roles.TIMES, roles.COMMENTS, roles.TOTALS, roles.PERSONAL, *roles.PERSON.names))


@dataclass(frozen=True)
class UserRows:
    table: Table
    options: ReadOptions

    @classmethod
    def of(cls, grid: Grid, options: ReadOptions, layout: str = "wide") -> "UserRows":
        """The header spans the table, so short rows above it are titles."""
        words, rows = Words(options), grid.head
        if grid.names is not None:
            return cls(Table.at(grid, 0, True).without_totals(options, np.inf), options)
        widest = max(sum(map(bool, row)) for row in rows)
        start = next(
            (place for place, row in enumerate(rows[:HEAD_ROWS]) if sum(map(bool, row)) > min(2, widest - 2)), 0
        )
        start = max(start, below_titles(grid))
        row, below = rows[start], rows[start + 1 :]
        has_header = _heads_choices(row, below) if layout == "choices" else _heads_items(row, below, words)
        if not has_header:
            # In a sparse matrix, a row of one or two cells is data.
            data = (place for place, row in enumerate(rows) if layout == "wide" and any(map(words.is_value, row)))
            start = min(below_titles(grid), next(data, len(rows)))
        return cls(Table.at(grid, start, has_header).without_totals(options, np.inf), options)

    @property
    def cure(self) -> str:
        return f"List the column of the users, and then those of their answers, with {self.options.spell('columns')}."

    @cached_property
    def words(self) -> Words:
        return Words(self.options)

    @cached_property
    def chosen(self) -> list[int]:
        return self.table.chosen(self.options, self.cure)

    @cached_property
    def _head(self) -> np.ndarray:
        return self.table.cells.head(_SAMPLE).to_numpy()

    def sample(self, column: int) -> list[str]:
        """The first few cells that are no gaps."""
        cells = [cell for cell in self._head[:, column] if not self.words.is_gap(cell)]
        if len(cells) < 10 and len(self.table.cells) > _SAMPLE:
            whole = self.table.cells[column]
            return whole[~whole.str.lower().isin(self.words.gaps)].head(_SAMPLE).tolist()
        return cells

    def has_values(self, column: int) -> bool:
        return any(map(self.words.is_value, self.sample(column)))

    @cached_property
    def choices(self) -> list[int]:
        """The columns that are headed as first, second and later choices, in that order."""
        places = {column: place for column in self.table.present if (place := _choice(self.table.title(column)))}
        return sorted(places, key=places.__getitem__) if sorted(places.values()) == [*range(1, len(places) + 1)] else []

    @cached_property
    def asked(self) -> list[int]:
        """The columns of a form's grids, which are headed "question [item]"."""
        parts = {column: bracketed(self.table.title(column)) for column in self.table.present}
        sizes = Counter(question for question, item in parts.values() if item)
        return [column for column, (question, item) in parts.items() if item and sizes[question] > 1]

    @cached_property
    def person(self) -> int | None:
        """The column of the users' ids, if there is one."""
        table, answers = self.table, {*self.asked, *self.choices}
        if self.chosen:
            return self.chosen[0]
        free = [column for column in table.present if column not in answers]
        tiers = roles.PERSON.names
        named = [column for tier in tiers for column in free if roles.is_named(table.names[column], tier)]
        # Forms that hide who answered fill a column with one word, or leave it empty.
        named = [column for column in named if table.cells[column].nunique() > 1 or len(table.cells) == 1] or named
        free = [column for column in free if not roles.is_named(table.names[column], f"{roles.TIMES}|{roles.COMMENTS}")]
        if named or not free:
            return named[0] if named else None
        first, cells = free[0], self.sample(free[0])
        if cells and not all(map(self.words.is_value, cells)):
            return first
        if table.header and not table.title(first):
            return first
        return first if self._numbers_the_rows(first, free[1:]) else None

    def _numbers_the_rows(self, first: int, others: list[int]) -> bool:
        """Whether a first column of numbers holds ids rather than ratings."""
        cells = self.table.cells[first]
        if not (len(cells) and cells.is_unique and cells.str.isdecimal().all()):
            return False
        sizes = [abs(self.words.size(cell)) for column in others[:HEAD_ROWS] for cell in self.sample(column)]
        numbers = cells.map(int).to_numpy()
        counts_up = len(numbers) > 5 and bool((np.diff(numbers) == 1).all())
        if not others or counts_up or numbers.max() > 4 * np.nanmax([1, *sizes]):
            return True
        if self.table.header and len(numbers) > 2 and (np.diff(numbers) > 0).all():
            raise self.table.error(f"{self.table.shown(first)} may hold the users or ratings. {self.cure}")
        return False

    @cached_property
    def others(self) -> list[int]:
        """The columns that could hold answers, for all that their headers say."""
        table = self.table
        aside = f"{_ASIDE}|{roles.INDEXES}" if table.header else None
        columns = [column for column in table.present if column != self.person]
        return [
            column for column in columns if not roles.is_named(table.names[column], aside) or _is_sign(table, column)
        ]

    @cached_property
    def rated(self) -> list[int]:
        """Those of the others that hold ratings, or nothing yet."""
        return [column for column in self.others if self.has_values(column) or not self.sample(column)]

    def note_the_rest(self, used: list[int]) -> None:
        """Say which columns were read. Cells beyond the header may be parts of others, so they stop the reading."""
        table, notes = self.table, self.table.grid.notes
        rest = [column for column in table.present if column != self.person and column not in used]
        for column in rest if table.header and not self.chosen else []:
            if not table.title(column) and column > min(used):
                raise table.grid.error(
                    (table.cells[column] != "").idxmax(),
                    f"column {column + 1} has a cell but no header. Name it, or put quotes around cells that hold the "
                    f"delimiter. Or: {self.cure}",
                )
        notes.append("users count from 1" if self.person is None else f"user = {table.shown(self.person)}")
        notes.append(f"answers = {_listed(table, used)}")
        if rest:
            notes.append(f"left out {_listed(table, rest)}")


def surely_a_choice(title: str) -> bool:
    text = _label(title)
    return bool(_CHOICE.search(text) or re.search(ORDINAL, text))


def _listed(table: Table, columns: list[int]) -> str:
    more = len(columns) - _MOST_SHOWN
    return ", ".join(map(table.shown, columns[:_MOST_SHOWN])) + (f" and {more} more" if more > 0 else "")


def _choice(title: str) -> int | None:
    """Which choice a header asks for, if any."""
    text = _label(title)
    numbers = _NUMBER.findall(text)
    worded = _CHOICE.search(text) or _CHOICE_OR_ITEM.search(text) or re.fullmatch(ORDINAL, text)
    aside = roles.is_named(roles.simplified(text), roles.COMMENTS)
    return ordinal(numbers[0]) if worded and len(numbers) == 1 and not aside else None


def _label(title: str) -> str:
    return (bracketed(title)[1] or title).casefold().replace("_", " ")


def _is_sign(table: Table, column: int) -> bool:
    """A header such as "+" is simplified to nothing, but is still a name."""
    return bool(table.title(column)) and not table.names[column]


def _names_the_users(row: list[str]) -> bool:
    names = [roles.simplified(cell) for cell in row]
    return any(len(names[column]) > 1 for column in roles.PERSON.matches(names))


def _heads_choices(row: list[str], below: list[list[str]]) -> bool:
    """Without familiar names, a row is a header if none of its cells is chosen below."""
    if any(map(_choice, row)) or _names_the_users(row):
        return True
    chosen = {cell for each in below for cell in each if cell}
    return bool(below) and not any(looks_numeric(cell) or cell in chosen for cell in row)


def _heads_items(row: list[str], below: list[list[str]], words: Words) -> bool:
    """Items that are numbers show by the corner cell, or by being distinct and unlike the ratings."""
    first = min(column for each in (row, *below) for column, cell in enumerate(each) if cell)
    corner, *rest = row[first:]
    names = [cell for cell in rest if cell]
    # "1st choice" may be a rating too, but not if it is the only one in its column.
    headings = [k for k, cell in enumerate(row) if _choice(cell) and not any(_choice(each[k]) for each in below)]
    if below and len(headings) > 1:
        return True
    texts = [k for k, cell in enumerate(row) if k > first and not (words.is_value(cell) or words.is_gap(cell))]
    numbers = set(filter(words.is_value, names))
    if texts and not numbers:
        return True
    # Beside numbers, text may also be the item in a row for each pair, or a typo in a row of ratings.
    over_ratings = ([words.is_value(each[k]) for each in below if each[k]] for k in texts)
    if any(sum(each) > 0.9 * len(each) for each in over_ratings) and not any(map(numbers.intersection, below)):
        return True
    if _names_the_users([corner]):
        return all(each[first] != corner for each in below)
    if not below or len(set(names)) < len(names) or words.is_value(corner) or not all(map(str.isdecimal, names)):
        return False
    covered = all(row[column] for each in below for column, cell in enumerate(each) if cell and column > first)
    ids = [each[first] for each in below]
    if not corner:
        return covered and all(ids) and len(set(ids)) == len(ids)
    sizes = [abs(words.size(cell)) for each in below for cell in each[first + 1 :]]
    return covered and len(names) > 1 and max(map(int, names)) > 4 * np.nanmax([1, *sizes])
