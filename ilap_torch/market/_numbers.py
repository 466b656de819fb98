"""This module turns a caller's numbers into arrays, or says what is wrong with them."""

from typing import Any

import numpy as np

from ilap_torch.core.errors import InputError
from ilap_torch.core.frames import as_pandas, is_pandas

# No market has more users or items, so a larger bound on pairs means the same as this one.
MOST_PAIRS = 2**31 - 1
# Seats are counted in float64, which holds every whole number below this one.
MOST_SEATS = 2**53


def numeric_array(name: str, values: Any) -> np.ndarray:
    """Turn a number, list, array or tensor on any device into a float64 array. What is masked becomes NaN."""
    if hasattr(values, "detach"):
        values = values.detach().cpu().double().numpy()
    try:
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(np.float64), np.nan)
        values = as_pandas(values)
        if is_pandas(values):
            return values.to_numpy(np.float64, na_value=np.nan)
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers in rows of equal length: {error}") from None


def whole_numbers(name: str, values: Any, length: int, unlimited: int = MOST_PAIRS) -> np.ndarray:
    """Return one non-negative integer for each of `length` places; a single number serves for all.

    No count can reach `unlimited`, which therefore stands for infinity and for any larger number.
    """
    numbers = numeric_array(name, values)
    if numbers.shape not in ((), (length,)):
        raise InputError(f"{name} must be one number or {length} numbers, not shape {numbers.shape}.")
    wrong = numbers != np.floor(np.abs(numbers))
    if np.count_nonzero(wrong):
        if numbers.ndim:
            place = f" at position {wrong.argmax()}"
        else:
            place = ""
        raise InputError(
            f"{name} must be whole numbers and not negative; found {numbers.flat[wrong.argmax()]:g}{place}."
        )
    return np.full(length, np.minimum(numbers, unlimited), np.int64)


def require_sound(finite: Any) -> None:
    if not finite:
        raise FloatingPointError("The values to allocate on contain NaN or infinity.")
