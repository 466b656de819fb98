"""The layout with a row for each user and a column for each item."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._column import Column, answer_several
from ilap_torch.data.tables._grids import Heads, find_grids
from ilap_torch.data.tables._ids import parse_ids
from ilap_torch.data.tables._reading import PERIODS, Entries, Rank, Reading, require_room_for
from ilap_torch.data.tables._scales import share_ranked
from ilap_torch.data.tables._table import Table
from ilap_torch.data.tables._titles import parse_title
from ilap_torch.data.tables._users import Users, find_users


def readings(table: Table, feedback: bool) -> Iterator[Reading]:
    # One who overrules the reader may well call a column of ratings an item.
    if not all(column.has_values for column in table.given("item")):
        return
    log = feedback or any(column.is_time for column in table.columns)
    for heads, verdict in find_grids(table, table.given("value", "item"), feedback):
        heads = {column: heads[column] for column in table.columns if column in heads}
        ids = Users(tuple(table.given("user") or (column for column in table.free if column not in heads)))
        sure = verdict.rank == Rank.FORM or bool(table.words.options.layout)
        for users in find_users(table, heads, log and sure) if table.header else [ids]:
            if any(roles.ITEM.tier(column.name) for column in users.columns) and not (sure or table.given("user")):
                users = users._replace(doubt="the rows may be items, but each must be a user.")
            yield Reading("wide", users, dict.fromkeys(heads, "value"), partial(_entries, heads), verdict)


def _entries(heads: Heads, table: Table) -> Entries:
    require_room_for(table, len(heads))
    names = pd.Series([item for _, item in heads.values()], [table.line] * len(heads), dtype="str")
    item_ids, items = parse_ids(table.grid, names, "item", table.words.known)
    codes, questions = pd.factorize(np.array([question for question, _ in heads.values()], object))
    if (repeated := pd.Series(codes * len(items) + items).duplicated()).any():
        raise table.error(f"{item_ids[items[repeated.argmax()]]!r} heads several columns. Rename or remove one.")
    numbers, scale = table.words.numbers(table.grid, table.cells[[column.place for column in heads]])
    rows, places = np.nonzero(~np.isnan(numbers))
    shared = set.intersection(*(set(re.findall(r"[^\W_]+", column.title)) for column in heads))
    entries = Entries(
        rows, item_ids, items[places], numbers[rows, places], " ".join(questions) or " ".join(sorted(shared)), scale
    )
    groups = {question: [column for column in heads if heads[column][0] == question] for question in questions}
    if (
        len(groups) > 1
        and answer_several(list(groups.values()))
        and _are_periods(table, groups, entries, codes[places])
    ):
        return entries._replace(periods=pd.Categorical.from_codes(codes[places], questions))
    return entries


def _are_periods(table: Table, groups: dict[str, list[Column]], entries: Entries, codes: np.ndarray) -> bool:
    """Ranks that start again under each question show periods. Ratings of the same items may be of two things."""
    options, rows, numbers = table.words.options, entries.rows, entries.numbers
    ranks = entries.scale == "ranks" or share_ranked(rows * len(groups) + codes, numbers) > 0.6
    restart = ranks and np.median(np.bincount(rows, numbers == 1)) > 1
    if len(entries.item_ids) < sum(map(len, groups.values())):
        if not (options.periods or restart):
            every = [column for group in groups.values() for column in group]
            singles = (
                {"role": table.as_roles("ignore", *(c for c in every if c not in each))} for each in groups.values()
            )
            own = Counter(entries.item_ids[item] for item, _ in set(zip(entries.items, codes, strict=True)))
            problem = f"{max(sorted(own), key=own.__getitem__)!r} heads several columns, perhaps for several periods."
            raise table.error(problem, *PERIODS, *singles)
        return True
    if options.periods or restart or all(parse_title(question).period for question in groups):
        return options.periods != "no"
    table.grid.notes.append(f"pooled {len(groups)} questions; for one item in each, give {options.typed(PERIODS[0])}")
    return False
