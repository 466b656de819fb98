"""An upper estimate of the memory that clearing takes."""

# For each listed pair: its user, item and value, and the temporaries of a Newton step, in indices and numbers.
_INDICES, _NUMBERS = 7, 8
# Items that a list holds beyond one and a half times its user's demand.
_SPARE = 20


def clearing_bytes(users: int, items: int, demand: int, itemsize: int) -> int:
    """For this many active users, who want `demand` items in all."""
    return min(2 * demand + _SPARE * users, users * items) * candidate_bytes(itemsize)


def candidate_bytes(itemsize: int) -> int:
    return 8 * _INDICES + itemsize * _NUMBERS
