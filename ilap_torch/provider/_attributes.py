"""This module holds features of any kind: numbers, dates, categories and lists, with gaps."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from pandas.api.types import infer_dtype

from ilap_torch.core.errors import InputError
from ilap_torch.core.frames import plain_name
from ilap_torch.core.ids import canonical
from ilap_torch.data.tables import as_factors, as_numbers, encoded, is_free_text, iso_times
from ilap_torch.provider._feature_rows import feature_rows
from ilap_torch.provider._vocabulary import Vocabulary, as_list

logger = logging.getLogger(__name__)
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
_ISO_DATE = r"\d{4}-\d\d-\d\d(?:[T ].*)?"


class Attributes:
    """This is a `table` with a row for each of one side's ids. It never changes: adding rows gives a new one.

    Its columns hold floats, UTC times or categories of text, and later rows must keep to each one's kind. They are
    encoded from all the rows at once, so that it makes no difference which ids came first.
    """

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table

    def extended(self, features: Any, vocabulary: Vocabulary) -> "Attributes":
        """Return the attributes with rows for the ids that `vocabulary` has gained.

        Those that `features` leaves out get gaps.
        """
        known = self.table
        side = vocabulary.side
        if features is None:
            return Attributes(known.reindex(pd.RangeIndex(len(vocabulary))))
        added = self._named(feature_rows(features, vocabulary, len(known)), side)
        columns = {}
        names = known.columns if len(known.columns) else added.columns
        for name in names:
            what = f"The {side} feature {name!r}"
            if name in known:
                old = known[name].dropna()
            else:
                old = pd.Series()
            if name in added:
                new = _typed(added[name].dropna(), what, _kind(old))
            else:
                new = pd.Series()
            if len(old) and len(new) and _kind(old) != _kind(new):
                raise InputError(f"{what} holds {_kind(old)}, but the new {side}s have {_kind(new)} there.")
            parts = [part for part in (old, new) if len(part)]
            if parts:
                column = pd.concat(parts)
            else:
                column = pd.Series(dtype=float)
            if _kind(column) == "text":
                column = column.astype("category")
            columns[name] = column.reindex(pd.RangeIndex(len(vocabulary)))
            if not len(old) and _kind(column) == "text" and len(column) > 2 and is_free_text(columns[name]):
                logger.info("%s is free text, or sets no %ss apart from others, so it is left out", what, side)
        return Attributes(pd.DataFrame(columns, pd.RangeIndex(len(vocabulary))))

    def only(self, kept: np.ndarray) -> "Attributes":
        """Return the attributes with these rows [n] alone, and none of the categories that only others had."""
        table = self.table[kept].reset_index(drop=True)
        for name in table.columns[table.dtypes == "category"]:
            table[name] = table[name].cat.remove_unused_categories()
        return Attributes(table)

    def _named(self, added: pd.DataFrame, side: str) -> pd.DataFrame:
        """Columns without names go by position."""
        names = list(self.table.columns)
        if names and list(added.columns) == list(range(added.shape[1])) and added.shape[1]:
            if added.shape[1] != len(names):
                raise InputError(f"New {side}s need {len(names)} features each, as the present ones have.")
            return added.set_axis(names, axis=1)
        added = added.set_axis(list(map(plain_name, as_list(added.columns))), axis=1)
        repeated = added.columns[added.columns.duplicated()]
        if len(repeated):
            name = repeated[0]
            raise InputError(f"The {side} feature {name!r} is given twice. Keep one column of it.")
        unknown = [name for name in added.columns if names and name not in names]
        if len(unknown):
            name = unknown[0]
            raise InputError(f"Unknown {side} feature {name!r}. The present {side}s have {', '.join(map(str, names))}.")
        return added

    def matrix(self) -> np.ndarray | None:
        """Return finite numbers [n, D], or None if there are none. A category of one tells nothing about another."""
        numbers = encoded(self.table, len(self.table), least=2)
        return numbers if numbers.shape[1] else None

    def factors(self, basis: int) -> np.ndarray:
        """Encode for a policy whose features cannot change in number, as the first `basis` rows were encoded."""
        factors = as_factors(self.table, basis)
        if factors.shape[1] == 1:
            raise InputError("The item features are all free text, or the same for every item. Give some others.")
        return factors

    def stored(self) -> list[dict[str, Any]]:
        """Return the columns as tensors and plain values."""
        columns = []
        for name, column in self.table.items():
            if _kind(column) == "text":
                numbers = column.cat.codes.to_numpy()
                categories = column.cat.categories.tolist()
            else:
                numbers = as_numbers(column)
                categories = None
            columns.append({"name": name, "kind": _kind(column), "numbers": torch.tensor(numbers), "of": categories})
        return columns

    @classmethod
    def restored(cls, stored: Sequence[Mapping[str, Any]], count: int) -> "Attributes":
        columns = {}
        for column in stored:
            numbers = column["numbers"].numpy()
            if column["kind"] == "text":
                numbers = pd.Categorical.from_codes(numbers, column["of"])
            if column["kind"] == "dates":
                columns[column["name"]] = pd.to_datetime(numbers, unit="s")
            else:
                columns[column["name"]] = numbers
        return cls(pd.DataFrame(columns, pd.RangeIndex(count)))


def moments(values: Any) -> np.ndarray:
    """Return numbers [K] for these times, which are numbers, or dates or ISO 8601 text as seconds since 1970."""
    if isinstance(values, torch.Tensor):
        values = values.tolist()
    if getattr(values, "ndim", 1) > 1:
        raise InputError(f"The times must be flat, not of shape {values.shape}.")
    if isinstance(values, np.ndarray):
        values = np.atleast_1d(values)
    column = pd.Series(values).reset_index(drop=True)
    missing = np.flatnonzero(column.isna())
    if len(missing):
        place = missing[0]
        raise InputError(f"The time at position {place} is missing. Give one for every reward, or none.")
    column = _typed(column, "A time", None)
    if _kind(column) == "text":
        raise InputError("Times must all be numbers, dates, or text such as 2024-12-31.")
    if _kind(column) == "dates":
        return as_numbers(column, "us") / 1e6
    return as_numbers(column, "us")


def _typed(column: pd.Series, what: str, known: str | None) -> pd.Series:
    """Return a column without gaps as floats, times or text. It stays text if that is its `known` kind."""
    found = infer_dtype(column)
    if known != "text":
        if found == "string" and pd.to_numeric(column, errors="coerce").notna().all():
            column = pd.to_numeric(column)
            found = "floating"
        if found in ("timedelta", "timedelta64"):
            return pd.to_timedelta(column).dt.total_seconds()
        if found in _NUMBERS:
            column = column.astype(float)
            if np.isinf(column).any():
                raise InputError(f"{what} is infinite. It must be finite, or NaN for a gap.")
            return column
        if found.startswith("date") or (found == "string" and column.str.fullmatch(_ISO_DATE).all()):
            try:
                return iso_times(column)
            except ValueError as error:
                raise InputError(f"{what} is no real date: {str(error).splitlines()[0]}") from None
    return column.map(_label).astype(str)


def _label(value: Any) -> str:
    """A gap among whole numbers makes floats of them, which are still the same categories."""
    if isinstance(value, list | tuple | set | frozenset | np.ndarray):
        return "|".join(sorted(map(_label, value)))
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return canonical(str(value))


def _kind(column: pd.Series) -> str | None:
    if len(column):
        return {"f": "numbers", "M": "dates"}.get(column.dtype.kind, "text")
    return None
