"""This module encodes typed columns as numbers.

A column holds floats, times, or categories, which may be lists as in `a|b`.
"""

import re
from collections import Counter

import numpy as np
import pandas as pd

from ilap_torch.core.memory import require_memory

# Only the commonest labels of a column get a number each.
_MOST_LABELS = 64
# For each encoded number, with the copies that standardising makes.
_BYTES = 40
# In free text, at most this share of the labels occur twice.
_SHARED = 0.2


def encoded(table: pd.DataFrame, basis: int, least: int) -> np.ndarray:
    """Return finite numbers [n, D], in an encoding that the first `basis` rows settle.

    A label gets a flag if it occurs at `least` so often. A gap gets the median, and a flag of its own.
    """
    parts: list[np.ndarray] = []
    for _, column in table.items():
        if column.dtype == "category":
            counts: Counter[str] = Counter()
            if not is_free_text(column[:basis]):
                counts = label_counts(column[:basis])
            common = sorted(sorted(counts), key=counts.__getitem__, reverse=True)[:_MOST_LABELS]
            if common:
                lists = [_labels(text) for text in column.cat.categories]
            else:
                lists = []
            for label in sorted(label for label in common if counts[label] >= least):
                parts.append(np.array([*(label in each for each in lists), False])[column.cat.codes])
        elif column[:basis].notna().any():
            numbers = as_numbers(column)
            gaps = np.isnan(numbers)
            parts.append(np.where(gaps, np.nanmedian(numbers[:basis]), numbers))
            if gaps[:basis].any():
                parts.append(gaps)
    what = f"{len(table):,} rows of {len(parts):,} features"
    require_memory(_BYTES * len(table) * len(parts), what, "Leave out some columns, or merge categories.")
    if parts:
        return np.column_stack(parts).astype(np.float64, copy=False)
    return np.zeros((len(table), 0))


def as_factors(table: pd.DataFrame, basis: int) -> np.ndarray:
    """Encode for a policy that takes features as the items' factors: standardised, and with a constant."""
    numbers = encoded(table, basis, least=1)
    centre = numbers[:basis].mean(0)
    deviation = numbers[:basis].std(0)
    varied = deviation > 1e-12 * np.abs(centre)
    return np.column_stack([(numbers - centre)[:, varied] / deviation[varied], np.ones(len(table))])


def is_free_text(column: pd.Series) -> bool:
    """Say whether these categories say nothing of one row that holds for some others, and not for all."""
    counts = np.array(list(label_counts(column).values()))
    constant = column.nunique(dropna=False) == 1
    return bool(constant or counts[counts > 1].sum() <= _SHARED * counts.sum())


def as_numbers(column: pd.Series, unit: str = "s") -> np.ndarray:
    """Times count from 1970."""
    if column.dtype.kind != "M":
        return column.to_numpy(np.float64)
    return np.where(column.isna(), np.nan, column.to_numpy(f"datetime64[{unit}]").astype(np.int64))


def label_counts(column: pd.Series) -> Counter[str]:
    counts: Counter[str] = Counter()
    for text, count in column.value_counts(sort=False).items():
        for label in _labels(text) if count else ():
            counts[label] += count
    return counts


def _labels(text: str) -> set[str]:
    return {label.strip() for label in re.split("[|;,]", text)} - {""}
