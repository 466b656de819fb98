"""Features of any kind: numbers, dates, categories and lists, with gaps."""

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
    """A `table` with a row for each of one side's ids. It never changes: adding rows gives a new one.

    Its columns hold floats, UTC times or categories of text, and later rows must keep to each one's kind. They are
    encoded from all the rows at once, so that it makes no difference which ids came first.
    """

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table

    def extended(self, features: Any, vocabulary: Vocabulary) -> "Attributes":
        """With rows for the ids that `vocabulary` has gained. Those that `features` leaves out get gaps."""
        known, side = self.table, vocabulary.side
        if features is None:
            return Attributes(known.reindex(pd.RangeIndex(len(vocabulary))))
        added = self._named(feature_rows(features, vocabulary, len(known)), side)
        columns = {}
        for name in known.columns if len(known.columns) else added.columns:
            what = f"The {side} feature {name!r}"
            old = known[name].dropna() if name in known else pd.Series()
            new = _typed(added[name].dropna(), what, _kind(old)) if name in added else pd.Series()
            if len(old) and len(new) and _kind(old) != _kind(new):
                raise InputError(f"{what} holds {_kind(old)}, but the new {side}s have {_kind(new)} there.")
            parts = [part for part in (old, new) if len(part)]
            column = pd.concat(parts) if parts else pd.Series(dtype=float)
            column = column.astype("category") if _kind(column) == "text" else column
            columns[name] = column.reindex(pd.RangeIndex(len(vocabulary)))
            if not len(old) and _kind(column) == "text" and len(column) > 2 and is_free_text(columns[name]):
                logger.info("%s is free text, or sets no %ss apart from others, so it is left out", what, side)
        return Attributes(pd.DataFrame(columns, pd.RangeIndex(len(vocabulary))))

    def only(self, kept: np.ndarray) -> "Attributes":
        """With these rows [n] alone, and none of the categories that only others had."""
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
        for name in added.columns[added.columns.duplicated()][:1]:
            raise InputError(f"The {side} feature {name!r} is given twice. Keep one column of it.")
        for name in [name for name in added.columns if names and name not in names][:1]:
            raise InputError(f"Unknown {side} feature {name!r}. The present {side}s have {', '.join(map(str, names))}.")
        return added

    def matrix(self) -> np.ndarray | None:
        """Finite numbers [n, D], or None if there are none. A category of one tells nothing about another."""
        numbers = encoded(self.table, len(self.table), least=2)
        return numbers if numbers.shape[1] else None

    def factors(self, basis: int) -> np.ndarray:
        """For a policy whose features cannot change in number, in the encoding of the first `basis` rows."""
        factors = as_factors(self.table, basis)
        if factors.shape[1] == 1:
            raise InputError("The item features are all free text, or the same for every item. Give some others.")
        return factors

    def stored(self) -> list[dict[str, Any]]:
        """Tensors and plain values."""
        columns = []
        for name, column in self.table.items():
            text = _kind(column) == "text"
            numbers = column.cat.codes.to_numpy() if text else as_numbers(column)
            categories = column.cat.categories.tolist() if text else None
            columns.append({"name": name, "kind": _kind(column), "numbers": torch.tensor(numbers), "of": categories})
        return columns

    @classmethod
    def restored(cls, stored: Sequence[Mapping[str, Any]], count: int) -> "Attributes":
        columns = {}
        for column in stored:
            numbers = column["numbers"].numpy()
            if column["kind"] == "text":
                numbers = pd.Categorical.from_codes(numbers, column["of"])
            columns[column["name"]] = pd.to_datetime(numbers, unit="s") if column["kind"] == "dates" else numbers
        return cls(pd.DataFrame(columns, pd.RangeIndex(count)))


def moments(values: Any) -> np.ndarray:
    """Numbers [K] for these times, which are numbers, or dates or ISO 8601 text as seconds since 1970."""
    values = values.tolist() if isinstance(values, torch.Tensor) else values
    if getattr(values, "ndim", 1) > 1:
        raise InputError(f"The times must be flat, not of shape {values.shape}.")
    column = pd.Series(np.atleast_1d(values) if isinstance(values, np.ndarray) else values).reset_index(drop=True)
    for place in np.flatnonzero(column.isna())[:1]:
        raise InputError(f"The time at position {place} is missing. Give one for every reward, or none.")
    column = _typed(column, "A time", None)
    if _kind(column) == "text":
        raise InputError("Times must all be numbers, dates, or text such as 2024-12-31.")
    return as_numbers(column, "us") / (1e6 if _kind(column) == "dates" else 1)


def _typed(column: pd.Series, what: str, known: str | None) -> pd.Series:
    """A column without gaps as floats, times or text. It stays text if that is its `known` kind."""
    found = infer_dtype(column)
    if known != "text":
        if found == "string" and pd.to_numeric(column, errors="coerce").notna().all():
            column, found = pd.to_numeric(column), "floating"
        if found in ("timedelta", "timedelta64"):
            return pd.to_timedelta(column).dt.total_seconds()
        if found in _NUMBERS:
            if np.isinf(column := column.astype(float)).any():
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
    return canonical(str(int(value) if isinstance(value, float) and value.is_integer() else value))


def _kind(column: pd.Series) -> str | None:
    return {"f": "numbers", "M": "dates"}.get(column.dtype.kind, "text") if len(column) else None
