"""This is the first step for all features: whatever the caller gave becomes a table with one row for each id."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from ilap_torch.core.errors import InputError
from ilap_torch.core.frames import has_labels, indexed, is_pandas, require_once
from ilap_torch.provider._vocabulary import Vocabulary, as_list


def feature_rows(features: Any, vocabulary: Vocabulary, first: int, needs_all: bool = False) -> pd.DataFrame:
    """Return the features of the ids from place `first` on, indexed by place.

    Usually ids may be left out, but every label must be an id. With `needs_all` it is the other way round, so a
    catalogue of more items serves too.
    """
    side = vocabulary.side
    wanted = pd.RangeIndex(first, len(vocabulary))
    table, labels = _table(features, vocabulary, first, needs_all)
    if labels is None:
        if len(table) != len(wanted):
            raise InputError(
                f"The {side} features must have one row for each of {len(wanted)} {side}s, not {len(table)}."
            )
        return table.set_axis(wanted)

    if needs_all:
        is_known = np.array([label in vocabulary for label in labels], bool)
        table = table[is_known]
        labels = [label for label, known in zip(labels, is_known, strict=True) if known]
    try:
        places = vocabulary.places(labels)
    except InputError as error:
        raise InputError(f"Features were given for an id that is not there. {error}") from None
    require_once(places, vocabulary.ids, f"The table of {side} features")
    table = table.set_axis(pd.Index(places))
    if not needs_all:
        return table[table.index >= first]
    missing = wanted.difference(table.index)
    if len(missing):
        name = vocabulary.ids[missing[0]]
        raise InputError(f"{side.title()} {name!r} has no features. Give a row for every {side}.")
    return table.loc[wanted]


def _table(
    features: Any, vocabulary: Vocabulary, first: int, needs_all: bool
) -> tuple[pd.DataFrame, Sequence[Any] | None]:
    """Return the features as a frame, and the ids of its rows unless they go by position."""
    side = vocabulary.side
    features = indexed(features, vocabulary.ids)
    labels = None
    if is_pandas(features):
        if has_labels(features.index, vocabulary.ids[first:]):
            labels = as_list(features.index)
        # Where each item must have numbers, a series of lists holds vectors, and not categories.
        if needs_all and features.ndim == 1 and len(features) and np.ndim(features.iloc[0]):
            features = list(features)
    elif isinstance(features, Mapping):
        labels = as_list(list(features))
        features = [_row(row) for row in features.values()]
    elif isinstance(features, torch.Tensor):
        features = features.detach().cpu().double().numpy()

    if isinstance(features, list | tuple):
        features = [row.tolist() if isinstance(row, torch.Tensor) else row for row in features]
        if len({len(row) for row in features if isinstance(row, list | tuple | np.ndarray)}) > 1:
            raise InputError(f"The rows of {side} features differ in length. Put None for a gap.")
    try:
        return pd.DataFrame(features), labels
    except (TypeError, ValueError) as error:
        raise InputError(f"The {side} features must be a matrix, a frame or a mapping from id: {error}") from None


def _row(row: Any) -> dict[Any, Any] | list[Any]:
    if isinstance(row, Mapping | pd.Series):
        return dict(row)
    return as_list(row)
