"""Choices for several periods, of which each user gets one item in each."""

from collections import Counter, defaultdict

import numpy as np
import pandas as pd

from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._column import Column, is_nested, seldom_repeat, sharing_words
from ilap_torch.data.tables._ids import in_natural_order
from ilap_torch.data.tables._reading import PERIODS, Entries
from ilap_torch.data.tables._table import Table


def by_period(table: Table, columns: list[Column]) -> dict[str, list[Column]]:
    """Columns of choices under each period's name, best first."""
    options, (groups, sure) = table.words.options, _groups(columns)
    if options.periods == "yes" and not groups[1:]:
        groups = [[column] for column in columns]
    elif groups[1:] and not (sure or options.periods or options.column_list()):
        raise table.error("these columns may be one list of choices, or be for several periods.", *PERIODS)
    elif not sure and options.periods != "yes":
        groups = [columns]
    names = [_name(group) for group in groups]
    names = names if all(names) and len(set(names)) == len(names) else [f"period {k + 1}" for k in range(len(names))]
    return dict(zip(names, groups if options.column_list() else map(_best_first, groups), strict=True))


def _groups(columns: list[Column]) -> tuple[list[list[Column]], bool]:
    """Periods show by numbers that start again, by their names, or by items of their own. Also whether that is sure."""
    titles, groups, seen = [column.heading for column in columns], defaultdict(list), Counter[int]()
    firsts = sum(title.place == 1 for title in titles)
    if firsts > 1 and all(title.place for title in titles):
        by_stem = len(set(titles)) == len(titles) and len({title.stem for title in titles}) == firsts
        for column, title in zip(columns, titles, strict=True):
            groups[title.stem if by_stem else str(seen[title.place])].append(column)
            seen[title.place] += 1
        return list(groups.values()), True
    own_items = sharing_words(columns)
    # Where nothing repeats, columns share no item by chance.
    own_items *= all(group[1:] or len(group[0].vocabulary) < len(group[0].sample) for group in own_items)
    if all(title.period for title in titles):
        for column, title in zip(columns, titles, strict=True):
            groups[title.period.lower()].append(column)
        # "Session 1" and "Session 2" may also be a first and a second choice of session.
        numbered = titles[0].period[-1].isdigit() and len(groups) == len(columns) and not own_items[1:]
        return list(groups.values()), not (numbered and seldom_repeat(columns))
    if all(column.separator for column in columns) and not any(title.choice for title in titles):
        return [[column] for column in columns], True
    # How often a group's items come again.
    counts = [
        sum(len(c.sample) for c in group) / len(set().union(*(c.vocabulary for c in group))) for group in own_items
    ]
    many = all(count > 3 for count in counts) and len(columns[0].sample) > 9
    plain = all(c.title and not c.heading.choice and (many or not c.heading.place) for c in columns)
    if plain and own_items[1:] and min(counts) >= 1.5:
        return own_items, many or all(group[1:] for group in own_items)
    return [columns], True


def _best_first(columns: list[Column]) -> list[Column]:
    """By their numbers, or else from the left, unless the gaps show another order."""
    if all(column.heading.place for column in columns):
        return sorted(columns, key=lambda column: column.heading.place)
    fuller = sorted(columns, key=lambda column: column.head.count(""))
    return fuller if is_nested(fuller) and columns[0].title else columns


def _name(columns: list[Column]) -> str:
    """What the headers have in common."""
    titles = [column.heading for column in columns]
    words = [word for word in titles[0].stem.split() if all(word in title.stem.split() for title in titles)]
    return titles[0].period or " ".join(word for word in words if not roles.CHOICE.search(word))


def split_items(entries: Entries) -> tuple[Entries, dict[str, str], dict[str, str]]:
    """If some item is in several periods, each gets an id for each of its own. Also the ids' periods and origins."""
    if entries.periods is None:
        return entries, {}, {}
    labels, ids = entries.periods.categories, entries.item_ids
    keys, codes = np.unique(entries.periods.codes.astype(np.int64) * len(ids) + entries.items, return_inverse=True)
    pairs = [(ids[item], labels[period]) for period, item in zip(*np.divmod(keys, len(ids)), strict=True)]
    if len({item for item, _ in pairs}) == len(pairs):
        return entries, dict(pairs), {}
    names = {f"{item} ({label})": (item, label) for item, label in pairs}
    ordered = in_natural_order(names)
    entries = entries._replace(item_ids=ordered, items=pd.Index(ordered).get_indexer(list(names))[codes])
    return (
        entries,
        {name: label for name, (_, label) in names.items()},
        {name: item for name, (item, _) in names.items()},
    )
