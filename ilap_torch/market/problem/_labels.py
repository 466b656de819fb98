"""This module lines up `solve_market`'s arguments by their labels."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ilap_torch.core.frames import in_order, indexed, is_frame, is_numbered, is_pandas, one_column
from ilap_torch.core.low_rank import LowRank

Labels = Sequence[Hashable] | None


def unlabelled(values: Any) -> tuple[Any, Labels, Labels, np.ndarray | None]:
    """Return the values, the labels of their users and items if they have any, and a mask of the values that are
    missing.
    """
    if isinstance(values, LowRank):
        users = indexed(values.user_factors)
        items = indexed(values.item_factors)
        if is_frame(users) and is_frame(items) and set(users.columns) == set(items.columns):
            items = in_order(items, users.columns.tolist(), "item_factors", axis=1)
        return LowRank(users, items), _rows(users), _rows(items), None
    values = indexed(values)
    if isinstance(values, np.ma.MaskedArray):
        return values.filled(0), None, None, np.ma.getmaskarray(values)
    if not is_frame(values):
        return values, None, None, None
    # In pandas's own types a gap is a mask. In NumPy's it is NaN, which may be the result of a mistake.
    missing = values.isna().to_numpy() & np.array([not isinstance(kind, np.dtype) for kind in values.dtypes], bool)
    return values.mask(missing, 0), _rows(values), values.columns.tolist(), missing if missing.any() else None


def aligned(
    shape: tuple[int, ...], users: Labels, items: Labels, given: dict[str, Any]
) -> tuple[dict[str, Any], list[Sequence[Hashable]]]:
    """Return the `given` constraints in the order of the values, and both sides' labels.

    What a series leaves out gets 0.
    """
    eligible = indexed(given["eligible"], users)
    axes = eligible.axes if is_frame(eligible) else (None, None)
    lined_up = {name: one_column(indexed(each), name) for name, each in given.items() if name != "eligible"}
    sides = []
    for axis, labels, names in ((0, users, ["demands"]), (1, items, ["capacities", "minimums"])):
        series = {name: lined_up[name] for name in names if is_pandas(lined_up[name])}
        if series or is_frame(eligible):
            labels = _settled(shape[axis], labels, axes[axis], *(each.index for each in series.values()))
            lined_up |= {name: in_order(each, labels, name, absent=0) for name, each in series.items()}
            if is_frame(eligible):
                eligible = in_order(eligible, labels, "eligible", axis)
        sides.append(labels or range(shape[axis]))
    return lined_up | {"eligible": eligible}, sides


def _rows(values: Any) -> Labels:
    if is_frame(values):
        return values.index.tolist()
    return None


def _settled(count: int, of_values: Labels, *others: Any) -> Sequence[Hashable]:
    """Return one side's labels.

    Values with none of their own go by position, or by the first argument that has names.
    """
    places = list(range(count))
    if of_values is not None and of_values != places:
        return of_values
    named = (each for each in others if each is not None and len(each) == count and not is_numbered(each.sort_values()))
    return next((each.tolist() for each in named), places)
