"""Floats as whole numbers, with nothing rounded away."""

from collections.abc import Iterator
from fractions import Fraction
from math import frexp, gcd, lcm

import numpy as np

# Values are tried as multiples of a fraction with up to this denominator, on a sample first.
_DENOMINATOR = 10**6
_SAMPLE = 256
# What arithmetic such as 1 - 11 / 12 leaves, as a share of the value. No value may be off by more than 1,024 times it.
_ROUNDING = 2.0**-48
_LEAST_EXPONENT = -1074


def digits(values: np.ndarray, first_bits: int, later_bits: int) -> Iterator[tuple[np.ndarray, Fraction]]:
    """Whole numbers and their unit, from the most significant on. The products add up to the values."""
    largest = max(values.max(), -values.min())
    if common := common_unit(values, float(largest), first_bits):
        yield common
        return
    exponent, rest = frexp(largest)[1] - first_bits, values
    while True:
        exponent = max(exponent, _LEAST_EXPONENT)
        whole = np.trunc(rest / 2.0**exponent)
        yield whole.astype(np.int64), Fraction(2) ** exponent
        rest = rest - whole * 2.0**exponent
        if not rest.any():
            return
        exponent -= later_bits


def common_unit(values: np.ndarray, largest: float, bits: int) -> tuple[np.ndarray, Fraction] | None:
    """The values as multiples of their common factor, if they have one, as ranks, stars and cents do.

    Taken as binary fractions, twelfths that ought to tie would differ in their last bits.
    """
    step = Fraction(largest or 1).limit_denominator(_DENOMINATOR)
    if abs(float(step) - largest) > _ROUNDING * largest > 0:
        return None
    for some in (values[:: len(values) // _SAMPLE + 1], values):
        allowed = _ROUNDING * np.minimum(np.abs(some), 1024)
        while True:
            if not step or step.denominator > _DENOMINATOR or largest >= float(step) * 2**bits:
                return None
            whole = np.rint(some / float(step))
            wrong = np.abs(whole * float(step.numerator) / float(step.denominator) - some) > allowed
            if not wrong.any():
                break
            other, before = Fraction(some[wrong.argmax()]).limit_denominator(_DENOMINATOR), step
            step = Fraction(gcd(step.numerator, other.numerator), lcm(step.denominator, other.denominator))
            if step == before:
                return None
    return whole.astype(np.int64), step
