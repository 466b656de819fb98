"""This module holds an upper estimate of the memory that clearing takes."""

from ilap_torch.core.memory import require_memory
from ilap_torch.market.problem._market import Market

# For each listed pair: its user, item and value, and the temporaries of the estimate, in indices and numbers.
_INDICES = 7
_NUMBERS = 8
# Items that a list holds beyond one and a half times its user's demand.
_SPARE = 20


def clearing_bytes(users: int, items: int, demand: int, itemsize: int) -> int:
    """Return the bytes that clearing takes for this many active users, who want `demand` items in all."""
    return min(2 * demand + _SPARE * users, users * items) * candidate_bytes(itemsize)


def require_room(market: Market, pairs: int, itemsize: int, available: int | None = None) -> None:
    """Refuse a market with so many `pairs` that cannot be cleared in the `available` bytes, by default the host's."""
    active, wanted = market.own_size
    needed = clearing_bytes(active, len(market.capacities), wanted, itemsize)
    what = f"Clearing {active:,} users who want {wanted:,} items in all"
    needed = min(needed, 2 * pairs * candidate_bytes(itemsize))
    cure = "Split the market, or lower the demands."
    if available is None:
        market.shards.require_memory(needed, what, cure)
    else:
        require_memory(needed, what, cure, available)


def candidate_bytes(itemsize: int) -> int:
    return 8 * _INDICES + itemsize * _NUMBERS
