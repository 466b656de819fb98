"""This module checks features, and probes what each one says about a user who has no feedback.

The model's prior is linear in the features. So the learner scores a made-up user for each label, and two for each kind
of number. A worker adds up their effects for a newcomer, and needs no model.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ilap_torch.service._bodies import MOST_FEATURES

# The learner publishes a column of effects for each.
_MOST_PROBES = 256
# A provider would split a label at any of these marks.
_MARKS = str.maketrans("|;,", "   ")

Row = Mapping[str, Any]


class Probe(NamedTuple):
    """A made-up user has one feature. Its `value` is a label, or one end of a range whose `other_end` is given."""

    name: str
    value: str | float
    other_end: float | None = None


def columns_of(row: Row) -> dict[str, str | float]:
    """Return the features as a provider takes them.

    Numbers and labels of one name go in two columns, and labels begin with their separator. So no user's features can
    change how those of the others are read.
    """
    columns: dict[str, str | float] = {}
    for name, value in row.items():
        if isinstance(value, int | float):
            columns[f"number {name}"] = float(value)
        else:
            columns[f"labels {name}"] = "|" + "|".join(_labels(value))
    return columns


def common_columns(rows: Mapping[int, Row]) -> dict[int, Row] | None:
    """Return these rows' `columns_of` with only the commonest columns, or None if there are none."""
    table = {key: columns_of(row) for key, row in rows.items()}
    counts = Counter(name for row in table.values() for name in row)
    common = sorted(name for name, _ in counts.most_common(MOST_FEATURES))
    if not common:
        return None
    return {key: {name: row.get(name) for name in common} for key, row in table.items()}


def probes_for(rows: Collection[Row]) -> list[Probe]:
    """Return probes for the commonest of these users' features. What only one user has is left out."""
    numbers: dict[str, list[float]] = {}
    counts: Counter[Probe] = Counter()
    for row in rows:
        for name, value in row.items():
            if isinstance(value, int | float):
                numbers.setdefault(name, []).append(float(value))
            else:
                counts.update(Probe(name, label) for label in _labels(value))

    probes = []
    for name in sorted(numbers, key=lambda name: -len(numbers[name]))[:MOST_FEATURES]:
        low = min(numbers[name])
        high = max(numbers[name])
        if low < high:
            probes += [Probe(name, low, high), Probe(name, high, low)]
    return probes + [probe for probe, count in counts.most_common(_MOST_PROBES - len(probes)) if count > 1]


def weights_of(row: Row, probes: Sequence[Probe]) -> np.ndarray:
    """Return how much of each probe's effect [P] a user with these features has."""
    labels = {name: _labels(value) for name, value in row.items() if not isinstance(value, int | float)}
    weights = np.zeros(len(probes), np.float32)
    for place, (name, value, other_end) in enumerate(probes):
        if other_end is None:
            weights[place] = value in labels.get(name, ())
        elif name in row and name not in labels:
            share = (row[name] - other_end) / (float(value) - other_end)
            weights[place] = min(max(share, 0), 1)
    return weights


def _labels(value: str | list[str]) -> list[str]:
    given = [value] if isinstance(value, str) else value
    return sorted({label.translate(_MARKS) for label in given})
