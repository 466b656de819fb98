"""This module writes floats as whole numbers, with nothing rounded away."""

from collections.abc import Iterator
from fractions import Fraction
from math import floor, frexp, gcd

import numpy as np
from numba import njit

from ilap_torch.core.compiling import compiled

# Values are tried as multiples of a fraction with up to this denominator.
_DENOMINATOR = 10**6
# What arithmetic such as 1 - 11 / 12 leaves, as a share of the value. No value may be off by more than 1,024 times it.
_ROUNDING = 2.0**-48
# A float holds every whole number below this one.
_WHOLE = 2.0**53
_LEAST_EXPONENT = -1074


def digits(values: np.ndarray, first_bits: int, later_bits: int) -> Iterator[tuple[np.ndarray, Fraction]]:
    """Yield whole numbers and their unit, from the most significant on. The products add up to the values."""
    common = common_unit(values, first_bits)
    if common:
        yield common
        return
    exponent = frexp(max(values.max(), -values.min()))[1] - first_bits
    rest = values
    while True:
        exponent = max(exponent, _LEAST_EXPONENT)
        whole = np.trunc(rest / 2.0**exponent)
        yield whole.astype(np.int64), Fraction(2.0**exponent)
        rest = rest - whole * 2.0**exponent
        if not rest.any():
            return
        exponent -= later_bits


def common_unit(values: np.ndarray, bits: int) -> tuple[np.ndarray, Fraction] | None:
    """Return the values as multiples of their common factor, if they have one, as ranks, stars and cents do.

    Taken as binary fractions, twelfths that ought to tie would differ in their last bits. No multiple has more `bits`.
    """
    multiples = np.empty(len(values), np.int64)
    numerator, denominator = _find_multiples(values, 2.0**bits, multiples)
    if denominator:
        return multiples, Fraction(numerator, denominator)
    return None


@njit(inline="always")
def _allowance(value: float) -> float:
    return _ROUNDING * min(abs(value), 1024.0)


@njit
def _least_denominator(value: float) -> int:
    """Return that of the first fraction within rounding of the value, by continued fractions, or 0 if it is large."""
    before = 0
    denominator = 1
    rest = abs(value) - floor(abs(value))
    while abs(np.rint(value * denominator) / denominator - value) > _allowance(value):
        if rest * (_DENOMINATOR + 1) < 1:
            return 0
        term = floor(1 / rest)
        rest = 1 / rest - term
        before, denominator = denominator, term * denominator + before
        if denominator > _DENOMINATOR:
            return 0
    return denominator


@compiled("(f8[::1], f8, i8[::1])")
def _find_multiples(values: np.ndarray, limit: float, multiples: np.ndarray) -> tuple[int, int]:
    """Write the `multiples`, and return their unit's numerator and denominator. The latter is 0 if there is none."""
    numerator = 0
    denominator = 1
    place = 0
    while True:
        inverse = denominator / max(numerator, 1) * (numerator > 0)
        unit = numerator / denominator
        while place < len(values):
            value = values[np.uint64(place)]
            multiple = np.rint(value * inverse)
            if not (abs(multiple * unit - value) <= _allowance(value) and abs(multiple) < limit):
                break
            multiples[np.uint64(place)] = multiple
            place += 1
        if place == len(values):
            return max(numerator, 1), denominator

        # This value needs a finer unit, with which all are tried again.
        value = values[place]
        if abs(value) < _WHOLE:
            own = _least_denominator(value)
        else:
            own = 0
        factor = own // gcd(own, denominator)
        if not own or denominator * factor > _DENOMINATOR:
            return 0, 0
        if max(abs(value) * denominator, float(numerator)) * factor >= _WHOLE:
            return 0, 0
        finer = gcd(numerator * factor, abs(int(np.rint(value * denominator * factor))))
        if finer == numerator and factor == 1:
            return 0, 0
        numerator = finer
        denominator *= factor
        place = 0
