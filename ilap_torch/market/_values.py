"""A caller's values, in any of their forms, as a matrix on a device."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array, issparse

from ilap_torch.core.devices import device_memory, to_device
from ilap_torch.core.errors import InputError
from ilap_torch.core.low_rank import LowRank
from ilap_torch.core.memory import require_memory
from ilap_torch.market._market import Allowed, Market, flat_keys_of, numeric_array
from ilap_torch.matrices import Dense, Matrix, Pairs, Product, Sparse

# A float64 copy, and the flags of the check that it is finite.
_DENSE_BYTES = 12


def checked_values(values: Any, device: torch.device) -> np.ndarray | LowRank | csr_array:
    """The same values in float64, or an error that says what is wrong with their form."""
    if isinstance(values, LowRank):
        return _checked_factors(values)
    shape: Any = getattr(values, "shape", ())
    if len(shape) == 2 and not issparse(values):
        what, cure = f"Dense values of {shape[0]:,} users and {shape[1]:,} items", "Give LowRank or sparse values."
        for available in (None, device_memory(device)):
            require_memory(shape[0] * shape[1] * _DENSE_BYTES, what, cure, available)
    values = values if issparse(values) else numeric_array("values", values)
    if values.ndim != 2:
        raise InputError(f"values must be a matrix of users x items, not shape {values.shape}.")
    if issparse(values):
        if values.dtype.kind not in "biuf":
            raise InputError(f"values must be real numbers, not {values.dtype}.")
        values = csr_array(values.astype(np.float64))
        values.sum_duplicates()
    return values


def with_eligibility(
    values: np.ndarray | LowRank | csr_array, market: Market, missing: np.ndarray | None
) -> tuple[np.ndarray | LowRank | csr_array, Market]:
    """Eligibility in the form that suits the values. Dense ones get a mask, which rules out the `missing` too.

    Sparse ones lose the pairs that are ruled out, so that the time does not grow with users x items.
    """
    eligible, items = market.eligible, values.shape[1]
    if isinstance(values, np.ndarray):
        if isinstance(eligible, Allowed):
            mask = np.ones(values.shape, dtype=bool)
            mask[eligible.limited] = False
            mask.flat[eligible.keys] = True
            eligible = mask
        if missing is not None:
            eligible = ~missing & (True if eligible is None else eligible)
        return values, replace(market, eligible=eligible)
    if isinstance(values, LowRank):
        return values, market
    keys = flat_keys_of(values)
    kept = np.ones(len(keys), dtype=bool) if eligible is None else _permits(eligible, keys, items)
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


def require_finite(values: np.ndarray | LowRank | csr_array, eligible: Any) -> None:
    """Pairs that a mask rules out may hold anything."""
    if isinstance(values, LowRank):
        return
    if isinstance(values, np.ndarray):
        users, items = np.nonzero(~np.isfinite(values) & (True if eligible is None else eligible))
    else:
        users, items = (each[~np.isfinite(values.data)] for each in values.tocoo().coords)
    if len(users):
        raise InputError(
            f"values[{users[0]}, {items[0]}] is {values[users[0], items[0]]}. Values must be finite, "
            "not NaN or infinite; rule a pair out with `eligible`."
        )


def as_matrix(values: np.ndarray | LowRank | csr_array, device: torch.device | str = "cpu") -> Matrix:
    """In float64. On the CPU, arrays that are in float64 already are not copied."""
    like = torch.empty(0, dtype=torch.float64, device=device)

    def placed(numbers: Any) -> torch.Tensor:
        return to_device(np.asarray(numbers, dtype=np.float64), like)

    if isinstance(values, LowRank):
        return Product(placed(values.user_factors), placed(values.item_factors))
    if not issparse(values):
        return Dense(placed(values))
    assert isinstance(values, csr_array)
    return Sparse(Pairs(to_device(flat_keys_of(values), like), (1, *values.shape)), placed(values.data))


def _checked_factors(values: LowRank) -> LowRank:
    sides = {name: numeric_array(name, getattr(values, name)) for name in ("user_factors", "item_factors")}
    users, items = sides.values()
    if not (users.ndim == items.ndim == 2 and users.shape[1] == items.shape[1]):
        raise InputError(
            f"LowRank needs factors of shapes [users, rank] and [items, rank], not {users.shape} and {items.shape}."
        )
    for name, side in sides.items():
        for row, column in np.argwhere(~np.isfinite(side))[:1]:
            raise InputError(f"{name}[{row}, {column}] is {side[row, column]}. Factors must be finite, not NaN.")
    return LowRank(users, items)
