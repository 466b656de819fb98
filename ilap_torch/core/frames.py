"""Frames and series mean their labels. pandas is imported only for a caller who brings one."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ilap_torch.core.errors import InputError

_ID_HEADER = re.compile(r"(.*[\W_])?(id|user|item)s?|(user|item|movie)id", re.IGNORECASE)
# With no ids to compare, "power users" or "menu item" may as well head values.
_SURE_ID_HEADER = re.compile(r"(.*[\W_]|user|item|movie)?ids?|users?|items?", re.IGNORECASE)


def as_pandas(values: Any) -> Any:
    """Return a Polars or Arrow frame or column as a pandas one. Anything else comes back as it is."""
    if is_pandas(values) or not (hasattr(values, "__arrow_c_stream__") or hasattr(values, "__arrow_c_array__")):
        return values
    import pyarrow as pa

    if hasattr(values, "__arrow_c_stream__"):
        column = pa.chunked_array(values)
    else:
        column = pa.chunked_array([pa.array(values)])
    if pa.types.is_struct(column.type):
        return pa.Table.from_struct_array(column).to_pandas()
    return column.to_pandas()


def is_pandas(values: Any) -> bool:
    return hasattr(values, "iloc")


def is_frame(values: Any) -> bool:
    return is_pandas(values) and values.ndim == 2


def is_numbered(labels: Any) -> bool:
    """Say whether these labels are the ones that pandas makes up: 0, 1, 2 and so on."""
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


def has_labels(labels: Any, ids: Sequence[Hashable]) -> bool:
    """Labels that merely number all the ids are positions, unless they are those ids."""
    return not (len(labels) == len(ids) and is_numbered(labels)) or set(ids) == set(range(len(ids)))


def indexed(values: Any, ids: Sequence[Hashable] | None = None) -> Any:
    """Convert as `as_pandas` does, but give a frame with no labels of its own those in a first column of ids."""
    values = as_pandas(values)
    if not (is_frame(values) and values.shape[1] > 1 and is_numbered(values.index)):
        return values
    first = values.iloc[:, 0]
    id_header = _SURE_ID_HEADER if ids is None else _ID_HEADER
    named = first.dtype.kind in "iuO" and id_header.fullmatch(str(first.name))
    if not (len(first) and (named or isinstance(first.iloc[0], str))):
        return values
    # A column such as `category_id` is a feature, which shows by its repeats or by holding other numbers.
    fits = ids is None or (first.is_unique and first.isin(ids).sum() > min(len(first), len(ids)) / 2)
    if fits:
        return values.iloc[:, 1:].set_axis(first.tolist())
    return values


def plain_name(name: Hashable) -> int | str:
    """Return a column's name as it is compared and saved."""
    return name if type(name) is int else str(name)


def one_column(values: Any, name: str) -> Any:
    """Convert as `as_pandas` does, but take a frame's only column."""
    values = as_pandas(values)
    if is_frame(values) and values.shape[1] != 1:
        raise InputError(f"{name} must be one column, not a frame of {values.shape[1]}. Pick it.")
    return values.iloc[:, 0] if is_frame(values) else values


def places_of_labels(
    labels: Sequence[Hashable], ids: Sequence[Hashable], name: str, part: str = "row", what: str = "ids"
) -> np.ndarray:
    """Return the place of each of the labels of the argument `name`. Each must be one of the ids, and come once.

    An error says that a label stands for such a `part` of the argument, and calls the ids `what`.
    """
    known = {each: place for place, each in enumerate(ids)}
    for label in labels:
        if label not in known:
            raise InputError(
                f"{name} has a {part} for {label!r}, which is none of the {what}, such as {list(ids[:3])}."
            )
    places = np.array([known[label] for label in labels], np.int64)
    require_once(places, ids, name)
    return places


def require_once(places: np.ndarray, ids: Sequence[Hashable], name: str) -> None:
    """Raise `InputError` if the argument `name` has something for one of the ids twice."""
    counts = np.bincount(places, minlength=1)
    if counts.max() > 1:
        raise InputError(f"{name} has {ids[int(counts.argmax())]!r} twice. Keep one.")


def in_order(values: Any, ids: Sequence[Hashable], name: str, axis: int = 0, absent: int | None = None) -> Any:
    """Return a pandas object with a row, or a column, for each id in turn. Ids that it lacks get `absent`, if given."""
    labels = values.axes[axis]
    if not has_labels(labels, ids):
        return values
    part = ("row", "column")[axis]
    if labels.has_duplicates or not labels.isin(ids).all():
        # pandas is quicker to notice a fault, and this names it.
        places_of_labels(labels.tolist(), ids, name, part)
    if absent is not None:
        return values.reindex(list(ids), axis=axis, fill_value=absent)
    if len(labels) < len(set(ids)):
        missing = next(each for each in ids if each not in labels)
        raise InputError(f"{name} has no {part} for {missing!r}. Add it.")
    return values.reindex(list(ids), axis=axis)


def matrix_in_order(values: Any, users: Sequence[Hashable], items: Sequence[Hashable], name: str) -> Any:
    """Return a frame with the users' rows and the items' columns, in turn. Anything else comes back as it is."""
    values = indexed(values, users)
    if is_frame(values):
        return in_order(in_order(values, users, name), items, name, axis=1)
    return values


def side_by_side(**columns: Any) -> list[Any]:
    """Line up the columns of one table. The series among them are put in the order of the first one's labels."""
    aligned = {name: one_column(values, name) for name, values in columns.items()}
    series = {name: values for name, values in aligned.items() if is_pandas(columns[name]) and len(values) > 1}
    for name, values in series.items():
        reference = next(iter(series.values())).index
        labels = values.index
        if labels.equals(reference) or len(labels) != len(reference):
            continue
        if labels.is_unique and reference.is_unique and labels.isin(reference).all():
            aligned[name] = values.reindex(reference)
        elif not (is_numbered(labels) or is_numbered(reference)):
            raise InputError(
                f"{next(iter(series))} and {name} have different labels. To pair them by position, pass `.to_numpy()`."
            )
    return list(aligned.values())
