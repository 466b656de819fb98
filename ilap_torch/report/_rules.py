"""The parts of a round's page that concern rules: the limits, the changes, and what stood in users' way."""

from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np

from ilap_torch.market import first_choice_obstacles, limit_counts

if TYPE_CHECKING:
    from ilap_torch.report._round import Round


def limits(result: "Round") -> list[Any]:
    return list(limit_counts(result.market, result.offer.allocation))


def changes(result: "Round") -> list[tuple[str, list[str], list[str]]]:
    """Each user whose items differ from the previous ones: what was lost, and what was gained."""
    assert result.previous is not None
    before, after = (
        set(zip(*(each.tolist() for each in pairs), strict=True))
        for pairs in (result.previous, result.offer.allocation)
    )
    moved: dict[int, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
    for user, item in sorted(before ^ after):
        moved[user][(user, item) in after].append(result.items[item])
    return [(result.users[user], *items) for user, items in moved.items()]


def obstacles(result: "Round", users: np.ndarray) -> list[tuple[str, str, list[str]]]:
    """For these users, their first choice and the bounds that stood in the way."""
    found = first_choice_obstacles(result.values, result.market, result.offer.allocation, users)
    return [(result.users[user], result.items[item], bounds) for user, item, bounds in found]
