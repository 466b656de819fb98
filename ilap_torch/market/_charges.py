"""Rules that users do not share charge for a pair, on top of its item's price."""

import numpy as np

from ilap_torch.market._allocation import NO_PAIRS, Allocation
from ilap_torch.market._arrays import Array, to_host
from ilap_torch.market.estimate import Candidates, View
from ilap_torch.market.rules import Rents


class Charges:
    """These are some `rents`, by their rules' numbers, as they fall on the candidates' users.

    The rules work on the host.

    This process's users are numbered from the `first_user` on in the whole market.
    """

    def __init__(self, candidates: Candidates, first_user: int, rents: tuple[tuple[int, Rents], ...]) -> None:
        self.rents = [(candidates.market.rules[number], theirs) for number, theirs in rents]
        self._candidates = candidates
        self._first_user = first_user

    @property
    def vary(self) -> bool:
        """Say whether any pair that is not listed may be charged."""
        return any(rule.charges(rents, NO_PAIRS.users) is not None for rule, rents in self.rents)

    @property
    def view(self) -> View | None:
        """Return the way to rank pairs that are not listed, if it is not by their values."""
        return self.taken_off if self.vary else None

    def taken_off(self, users: Array, block: Array) -> Array:
        """Return a block [n, M] of these users' values, minus what their pairs are charged."""
        for rule, rents in self.rents:
            charges = rule.charges(rents, self._numbers(users))
            if charges is not None:
                block = block - self._candidates.place(np.ascontiguousarray(charges))
        return block

    def of_pairs(self, users: Array, items: Array) -> Array:
        """Return what these pairs [K] are charged."""
        total = np.zeros(len(users))
        for rule, rents in self.rents:
            total += rule.charged(rents, Allocation(self._numbers(users), to_host(items)))
        return self._candidates.place(total)

    def _numbers(self, users: Array) -> np.ndarray:
        return self._candidates.rows[to_host(users)] + self._first_user
