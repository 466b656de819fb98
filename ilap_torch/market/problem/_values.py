"""This module checks a caller's values, in any of their forms, and joins them with the eligibility."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from ilap_torch.core.errors import InputError
from ilap_torch.core.low_rank import LowRank
from ilap_torch.core.memory import require_memory
from ilap_torch.market._allocation import Allocation, flat_keys_of
from ilap_torch.market._numbers import numeric_array, require_sound
from ilap_torch.market.problem._market import Allowed, AnyValues, Device, Market, Stated

# Up to so many pairs, an array of them all takes less time than loading torch, and little memory.
_FEW_PAIRS = 2**19
# A float64 copy, and the flags of the check that it is finite.
_DENSE_BYTES = 12


def checked_values(values: Any) -> Stated:
    """Return the same values in float64, or raise an error that says what is wrong with their form."""
    if isinstance(values, LowRank):
        return _checked_factors(values)
    shape: Any = getattr(values, "shape", ())
    if len(shape) == 2 and not issparse(values):
        what = f"Dense values of {shape[0]:,} users and {shape[1]:,} items"
        cure = "Give LowRank or sparse values."
        require_memory(shape[0] * shape[1] * _DENSE_BYTES, what, cure)
    if not issparse(values):
        values = numeric_array("values", values)
    if values.ndim != 2:
        raise InputError(f"values must be a matrix of users x items, not shape {values.shape}.")
    if issparse(values):
        if values.dtype.kind not in "biuf":
            raise InputError(f"values must be real numbers, not {values.dtype}.")
        values = values.astype(np.float64, copy=False)
        if not isinstance(values, csr_array):
            values = csr_array(values)
        if not values.has_canonical_format:
            values = values.copy()
            values.sum_duplicates()
    return values


def with_unlisted(values: Stated, unlisted: float, missing: np.ndarray | None, device: Device) -> AnyValues:
    """Give the value `unlisted` to the pairs that are not stored, are NaN or are `missing`."""
    if isinstance(values, np.ndarray):
        return np.where(np.isnan(values) | (missing is not None and missing), unlisted, values)
    if isinstance(values, LowRank):
        return values
    if values.shape[0] * values.shape[1] > _FEW_PAIRS:
        from ilap_torch.market.problem._matrices import as_matrix

        return as_matrix(values, device, unlisted)
    whole = np.full(values.shape, unlisted)
    whole.flat[flat_keys_of(values)] = values.data
    return whole


def with_eligibility(values: AnyValues, market: Market, missing: np.ndarray | None = None) -> tuple[AnyValues, Market]:
    """Put the eligibility in the form that suits the values. Dense ones get a mask, which rules out the `missing` too.

    Sparse ones lose the pairs that are ruled out, so that the time does not grow with users x items.
    """
    eligible = market.eligible
    items = values.shape[1]
    if eligible is None and missing is None and not market.excluded:
        return values, market
    if isinstance(values, np.ndarray):
        if missing is None:
            mask = np.ones(values.shape, dtype=bool)
        else:
            mask = ~missing
        if isinstance(eligible, Allowed):
            kept = mask.flat[eligible.keys]
            mask[eligible.limited] = False
            mask.flat[eligible.keys] = kept
        elif eligible is not None:
            mask &= eligible
        for excluded in market.excluded:
            mask.flat[np.asarray(excluded)] = False
        return values, replace(market, eligible=mask, excluded=())
    if not isinstance(values, csr_array):
        return values, market
    keys = flat_keys_of(values)
    if eligible is None:
        kept = np.ones(len(keys), dtype=bool)
    else:
        kept = _permits(eligible, keys, items)
    for excluded in market.excluded:
        assert isinstance(excluded, np.ndarray)
        kept &= ~np.isin(keys, excluded)
    if not kept.all():
        values = csr_array((values.data[kept], np.divmod(keys[kept], items)), shape=values.shape)
    return values, replace(market, eligible=None, excluded=())


def _permits(eligible: np.ndarray | Allowed, keys: np.ndarray, items: int) -> np.ndarray:
    if isinstance(eligible, Allowed):
        return np.isin(keys, eligible.keys) | ~np.isin(keys // items, eligible.limited)
    return eligible[np.divmod(keys, items)]


def require_finite(values: AnyValues, eligible: Any) -> None:
    """Minus infinity rules a pair out, and pairs that a mask rules out may hold anything."""
    if not isinstance(values, np.ndarray | csr_array):
        return
    numbers = values if isinstance(values, np.ndarray) else values.data
    if numbers.max(initial=0) < np.inf:
        return
    if isinstance(values, np.ndarray):
        is_wrong = ~(numbers < np.inf)
        if eligible is not None:
            is_wrong = is_wrong & eligible
        users, items = np.nonzero(is_wrong)
    else:
        users, items = (each[~(numbers < np.inf)] for each in values.tocoo().coords)
    if len(users):
        raise InputError(
            f"values[{users[0]}, {items[0]}] is {values[users[0], items[0]]}. Values must be finite, "
            "not NaN or infinite; rule a pair out with -inf or with `eligible`."
        )


def worth(values: AnyValues, pairs: Allocation) -> np.ndarray:
    """Return the value of each of these pairs [K]."""
    if isinstance(values, LowRank):
        return np.einsum("kr,kr->k", values.user_factors[pairs.users], values.item_factors[pairs.items])
    if isinstance(values, np.ndarray | csr_array):
        if len(pairs.users):
            return values[pairs.users, pairs.items]
        return np.zeros(0)
    from ilap_torch.core.devices import to_device, to_host

    return to_host(values.at(to_device(pairs.users, values), to_device(pairs.items, values)))


def favourites(values: AnyValues, market: Market, users: np.ndarray) -> Allocation:
    """Return the best eligible item of each of these ascending users who has any. Of equal ones it is the first."""
    if isinstance(values, csr_array):
        theirs = values[users].tocoo()
        order = np.lexsort((theirs.col, -theirs.data, theirs.row))
        owners, firsts = np.unique(theirs.row[order], return_index=True)
        return Allocation(users[owners], theirs.col[order[firsts]].astype(np.int64))
    from ilap_torch.market.problem._matrices import best_items

    worths, items = best_items(values, market, users)
    return Allocation(users[worths > -np.inf], items[worths > -np.inf])


def eligible_rows(values: AnyValues, market: Market) -> np.ndarray:
    """Return the rows [n, M] of the users with demand, with minus infinity for the pairs that are not eligible."""
    if not isinstance(values, np.ndarray):
        from ilap_torch.market.problem._matrices import host_rows

        return host_rows(values, market)
    active = np.flatnonzero(market.demands)
    if market.eligible is None:
        rows = values[active]
    else:
        rows = np.where(market.eligible[active], values[active], -np.inf)
    return np.ascontiguousarray(rows)


def eligible_pairs(values: AnyValues, market: Market) -> list[np.ndarray]:
    """Return the users, items and values [K] of the eligible pairs, in order of user.

    Only users with demand are numbered.
    """
    if isinstance(values, csr_array):
        if not market.demands.all():
            values = values[np.flatnonzero(market.demands)]
        pairs = [
            np.arange(values.shape[0]).repeat(np.diff(values.indptr)),
            values.indices.astype(np.int64),
            values.data,
        ]
    else:
        rows = eligible_rows(values, market)
        pairs = [*np.indices(rows.shape).reshape(2, -1), rows.ravel()]
    require_sound(pairs[2].max(initial=0) < np.inf)
    kept = pairs[2] > -np.inf
    if kept.all():
        return pairs
    return [each[kept] for each in pairs]


def _checked_factors(values: LowRank) -> LowRank:
    sides = {name: numeric_array(name, getattr(values, name)) for name in ("user_factors", "item_factors")}
    users, items = sides.values()
    if not (users.ndim == items.ndim == 2 and users.shape[1] == items.shape[1]):
        raise InputError(
            f"LowRank needs factors of shapes [users, rank] and [items, rank], not {users.shape} and {items.shape}."
        )
    for name, side in sides.items():
        wrong = np.argwhere(~np.isfinite(side))
        if len(wrong):
            row, column = wrong[0]
            raise InputError(f"{name}[{row}, {column}] is {side[row, column]}. Factors must be finite, not NaN.")
    return LowRank(users, items)
