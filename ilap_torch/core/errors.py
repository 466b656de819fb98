"""This module holds the error for a user's mistake, and the checks of single values that raise it."""

import math
from collections.abc import Collection, Iterable
from numbers import Real
from typing import Any


class InputError(ValueError):
    """This is a mistake that the caller can put right. The message names the cause and the cure.

    Example:
        >>> try:
        ...     solve_market([[1.0]], capacities=-1)
        ... except InputError as error:
        ...     print("capacities" in str(error))
        True
    """


class LostProcessError(ConnectionError):
    """Another process of the group has died, or has not answered within the group's timeout."""

    def __init__(self, cause: object) -> None:
        super().__init__(f"Lost touch with another process, which may have died. What was saved is intact. {cause}")


def check_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, exclusive: bool = False
) -> float:
    """Return `value` as a finite float in the range; `exclusive` leaves the range's ends out."""
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        number = float(value)
        if low < number < high or (not exclusive and number in (low, high)):
            return number
    above, below = ("above", "below") if exclusive else ("at least", "at most")
    limits = [f" {word} {end:g}" for word, end in ((above, low), (below, high)) if math.isfinite(end)]
    raise InputError(f"{name} must be a finite number{' and'.join(limits)}, not {value!r}.")


def check_whole(name: str, value: Any, low: int = 1) -> int:
    """Return `value` as an int of at least `low`."""
    if isinstance(value, Real) and not isinstance(value, bool) and value % 1 == 0 and not value < low:
        return math.trunc(value)  # type: ignore[return-value]
    raise InputError(f"{name} must be a whole number of at least {low}, not {value!r}.")


def check_choice(name: str, value: Any, choices: Collection[Any]) -> Any:
    """Return `value` if it is one of `choices`."""
    if value not in list(choices):
        raise InputError(f"{name} must be one of {', '.join(map(str, choices))}; not {value!r}.")
    return value


def check_options(owner: str, given: Iterable[str], known: Collection[str]) -> None:
    """Name an option that `owner` does not have."""
    for option in given:
        if option not in known:
            raise InputError(f"{owner} has no option {option!r}. It has: {', '.join(known) or 'none'}.")


def check_rank(name: str, rank: Any, users: int, items: int) -> int:
    """Return `rank` if a matrix of this shape can have it."""
    if check_whole(name, rank) > min(users, items):
        raise InputError(
            f"{name}={rank} is too high for {users} users and {items} items. Set {name} to {min(users, items)} or less."
        )
    return int(rank)
