"""This module turns the flags that state rules into the keywords of `solve_market`."""

import logging
from argparse import Namespace
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ilap_torch.cli._files import Files
from ilap_torch.cli._output import BY_USER
from ilap_torch.core.errors import InputError
from ilap_torch.data.tables import Known, Listing, NamedColumn, Ratings, column_beside, read_listing, read_pairs
from ilap_torch.market import Limit

logger = logging.getLogger(__name__)
_TABLES = {"user": "--demands", "item": "--capacities"}
_OF_USERS = "weights", "sizes", "together"


class LimitFlag(NamedTuple):
    """This is `--at-most` or `--at-least` KEYS=BOUND.

    `name` is `Limit`'s for that bound, and `text` the flag as typed.
    """

    name: str
    keys: list[str]
    bound: str
    text: str

    @property
    def number(self) -> float | None:
        try:
            return float(self.bound)
        except ValueError:
            return None


def limit_flags(options: Namespace) -> list[LimitFlag]:
    flags = []
    for name in ("at_most", "at_least"):
        for given in getattr(options, name):
            keys, _, bound = (part.strip() for part in given.partition("="))
            text = f"--{name.replace('_', '-')} {given}"
            flag = LimitFlag(name, [key.strip() for key in keys.split(",")], bound, text)
            flags.append(flag)
            if not (bound and all(flag.keys) and len(set(flag.keys)) == len(flag.keys) <= 2):
                raise InputError(f"{text} must be KEYS=BOUND with one or two keys, such as user,day=1 or teacher=3.")
    return flags


def named_columns(files: Files, side: str) -> set[str]:
    """Return those that the flags may mean in this side's table."""
    options = files.options
    flags = limit_flags(options)
    names = {key for flag in flags for key in flag.keys} - set(_TABLES)
    names |= {flag.bound for flag in flags if flag.number is None and not files.has(Path(flag.bound))}
    if side != "user":
        return names
    given = [getattr(options, flag, None) for flag in (*_OF_USERS, "order")]
    return names | set(filter(None, given))


def users_column(files: Files, flag: str, demands: Listing | None) -> NamedColumn:
    """Return the column that this flag names, from the demands' table or else from the form."""
    name = getattr(files.options, flag)
    if demands and name in demands.columns:
        beside = None
    else:
        beside = column_beside(files.main, name)
    return beside or _column(name, f"--{flag} {name}", {"user": demands})[1]


def read_rules(files: Files, ratings: Ratings, tables: dict[str, Listing | None]) -> dict[str, Any]:
    """The `ratings` have the ids of the whole market, and `tables` are those of the "user" and the "item" side."""
    options = files.options
    ids = {"user": ratings.user_ids, "item": ratings.item_ids}
    rules: dict[str, Any] = {name: getattr(options, name) for name in ("change_cost", "fair", "closable", "time_limit")}
    rules["limits"] = [_limit(flag, ids, ratings.origins, tables, files) for flag in limit_flags(options)]
    if options.closable and options.minimums is None:
        raise InputError("--closable lets an item miss its minimum by taking nobody, so it needs --minimums.")
    if options.pinned:
        rules["pinned"] = read_pairs(*files.table("pinned", options.pinned), ids["user"], ids["item"])
    if options.previous:
        previous = files.table("previous", options.previous, BY_USER)
        rules["previous"] = read_pairs(*previous, ids["user"], ids["item"], earlier=True)
    for flag in _OF_USERS:
        if getattr(options, flag):
            column = users_column(files, flag, tables["user"])
            if flag == "together":
                rules[flag] = _groups(column.labels())
            else:
                rules[flag] = column.numbers()
    return rules


def _column(name: str, flag: str, tables: dict[str, Listing | None]) -> tuple[str, NamedColumn]:
    """Return the column with this name, and the side whose table has it."""
    found = [(side, table.columns[name]) for side, table in tables.items() if table and name in table.columns]
    if len(found) > 1:
        raise InputError(f"{flag}: the tables of --demands and --capacities both have a column {name!r}. Rename one.")
    if not found:
        facts = []
        for each_side, each_table in tables.items():
            if each_table:
                headings = ", ".join(map(repr, each_table.header)) or "no header"
                facts.append(f"that of {_TABLES[each_side]} has {headings}")
            else:
                facts.append(f"{_TABLES[each_side]} names no table")
        raise InputError(f"{flag}: no table has a column {name!r}: {'; '.join(facts)}.")
    return found[0]


def _groups(labels: dict[str, str]) -> list[list[str]]:
    groups = defaultdict(list)
    for name, label in labels.items():
        groups[label].append(name)
    return list(groups.values())


def _limit(
    flag: LimitFlag,
    ids: dict[str, list[str]],
    origins: Mapping[str, str],
    tables: dict[str, Listing | None],
    files: Files,
) -> Limit:
    columns: dict[str, list[NamedColumn | None]] = defaultdict(list)
    for key in flag.keys:
        if key in _TABLES:
            side = key
            column = None
        else:
            side, column = _column(key, flag.text, tables)
        columns[side].append(column)
    groupings = {side: _grouping(each, ids[side]) for side, each in columns.items()}
    # To one user, an item is the same in every period.
    if origins and sorted(flag.keys) == ["item", "user"]:
        groupings["item"] = pd.Series([origins.get(name, name) for name in ids["item"]], ids["item"], object, "item")
    bound: Any = flag.number
    if bound is None:
        if len(groupings) > 1:
            raise InputError(f"{flag.text}: with keys of both users and items, the bound must be one number.")
        [(side, grouping)] = groupings.items()
        if isinstance(grouping, str):
            labels = {name: [name] for name in ids[side]}
        else:
            labels = grouping.to_dict()
        bound = _bounds(flag, labels, {side: tables[side]}, files)
    elif bound != np.floor(abs(bound)):
        raise InputError(f"{flag.text}: the bound must be a whole number and not negative.")
    return Limit(groupings.get("user"), groupings.get("item"), **{flag.name: bound})


def _grouping(columns: Sequence[NamedColumn | None], ids: list[str]) -> str | pd.Series:
    """Two columns of one side group by both. None stands for the ids themselves."""
    given = [column for column in columns if column]
    if len(given) < len(columns):
        return "each"
    lists = [column.label_lists() for column in given]
    labels = [list(map(", ".join, product(*(each.get(name, []) for each in lists)))) for name in ids]
    return pd.Series(labels, ids, object, " and ".join(column.title for column in given))


def _bounds(
    flag: LimitFlag, labels: dict[str, list[str]], tables: dict[str, Listing | None], files: Files
) -> dict[str, float]:
    """Return each group's bound, from a file or from a column in which its members agree."""
    groups = {label for each in labels.values() for label in each}
    bounds = dict[str, float]()
    path = Path(flag.bound)
    if files.has(path):
        file, reading = files.table("bound", path)
        what = "capacity" if flag.name == "at_most" else "minimum"
        listing = read_listing(file, what, reading, (), {"": groups})
        if not listing.counted:
            raise InputError(f"{path} has no column of numbers. It needs a label and a bound on each row.")
        known = Known(groups)
        names = (known.match(name) or name for name in listing.counts.ids)
        for name, number in zip(names, listing.counts.numbers.tolist(), strict=True):
            if bounds.setdefault(name, number) != number:
                raise InputError(f"{path}: {name!r} has both {bounds[name]:g} and {number:g}. Keep one.")
        unknown = set(bounds) - groups
        if unknown:
            if groups - set(bounds):
                raise InputError(
                    f"{path}: {min(unknown)!r} is no {' and '.join(flag.keys)} of this market, and "
                    f"{min(groups - set(bounds))!r} has no bound. Spell each alike in both files."
                )
            logger.info("%s: %d labels are not in this market, such as %r", path, len(unknown), min(unknown))
    else:
        for name, number in _column(flag.bound, f"{flag.text} names no file, and", tables)[1].numbers().items():
            for label in labels[name]:
                if bounds.setdefault(label, number) != number:
                    raise InputError(f"{flag.text}: {label!r} has both {bounds[label]:g} and {number:g}. Keep one.")
    free = groups - set(bounds)
    if free:
        logger.info("%s: %d groups have no bound, such as %r", flag.text, len(free), min(free))
    return {label: bound for label, bound in bounds.items() if label in groups}
