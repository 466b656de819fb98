"""`solve_market`'s arguments, lined up by their labels."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ilap_torch.core.frames import in_order, indexed, is_frame, is_numbered, is_pandas, one_column
from ilap_torch.core.low_rank import LowRank

Labels = Sequence[Hashable] | None


def unlabelled(values: Any) -> tuple[Any, Labels, Labels, np.ndarray | None]:
    """The values, the labels of their users and items if they have any, and a mask of the values that are missing."""
    if isinstance(values, LowRank):
        users, items = indexed(values.user_factors), indexed(values.item_factors)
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
    shape: tuple[int, ...], users: Labels, items: Labels, capacities: Any, demands: Any, eligible: Any
) -> tuple[Any, Any, Any]:
    """The constraints in the order of the values. A user or an item that a series leaves out gets 0."""
    eligible = indexed(eligible, users)
    of_rows, of_columns = eligible.axes if is_frame(eligible) else (None, None)
    capacities, demands = (
        one_column(indexed(each), name) for each, name in ((capacities, "capacities"), (demands, "demands"))
    )
    if is_pandas(demands) or is_frame(eligible):
        users = _settled(shape[0], users, of_rows, demands.index if is_pandas(demands) else None)
        demands = in_order(demands, users, "demands", absent=0) if is_pandas(demands) else demands
    if is_pandas(capacities) or is_frame(eligible):
        items = _settled(shape[1], items, of_columns, capacities.index if is_pandas(capacities) else None)
        capacities = in_order(capacities, items, "capacities", absent=0) if is_pandas(capacities) else capacities
    if is_frame(eligible):
        eligible = in_order(in_order(eligible, users or (), "eligible"), items or (), "eligible", axis=1)
    return capacities, demands, eligible


def _rows(values: Any) -> Labels:
    return values.index.tolist() if is_frame(values) else None


def _settled(count: int, of_values: Labels, *others: Any) -> Sequence[Hashable]:
    """One side's labels. Values with none of their own go by position, or by the first argument that has names."""
    places = list(range(count))
    if of_values is not None and of_values != places:
        return of_values
    named = (each for each in others if each is not None and len(each) == count and not is_numbered(each.sort_values()))
    return next((each.tolist() for each in named), places)
