"""This module holds what passes between the loop and a back end."""

from abc import ABC, abstractmethod
from typing import Literal, NamedTuple

import numpy as np

from ilap_torch.market._allocation import Allocation
from ilap_torch.market.problem import Market
from ilap_torch.market.rules import Rents


class Program(NamedTuple):
    """This is a `market` on some of its pairs [K], beside others that are fixed.

    Attributes:
        users, items, gains: the pairs. Their users are numbered from 0.
        held, preferred: which of them are allocated so far, and which were in the previous allocation.
        numbers: each user's number [n] in the whole market.
        demands, owned: how many items each user [n] may still get, and has among the fixed pairs.
        sold: how many of each item [M] go to fixed pairs. Pairs are fixed only if all users share all rules.
    """

    market: Market
    users: np.ndarray
    items: np.ndarray
    gains: np.ndarray
    held: np.ndarray
    preferred: np.ndarray
    numbers: np.ndarray
    demands: np.ndarray
    owned: np.ndarray
    sold: np.ndarray

    @property
    def pairs(self) -> Allocation:
        """Return the pairs, with their users' numbers in the whole market."""
        return Allocation(self.numbers[self.users], self.items)


class Goal(NamedTuple):
    """This is what a program is solved for.

    Attributes:
        aim: the greatest "gain", the most "pairs", or only an allocation that "fits" the rules.
        total: the least number of pairs, the fixed ones included.
        committed: whether users must get as many items as they hold.
        prices: the "lowest", the "highest", or more quickly "any".
    """

    aim: Literal["gain", "pairs", "fits"] = "gain"
    total: int = 0
    committed: bool = False
    prices: str = "any"

    def gains(self, program: Program) -> np.ndarray:
        if self.aim == "gain":
            return program.gains
        return np.full(len(program.gains), float(self.aim == "pairs"))


class Duals(NamedTuple):
    """This is the proof that an allocation is optimal.

    Attributes:
        prices: what each item [M] costs every user, with the duals of the rules that all share.
        outside: the surplus of going without: 0, or less if the total is at its bound.
        rents: the duals of each rule that not all users share, by its number. A rule with none may be left out.
        ties: the duals of the tie-break for the previous pairs, if there was one.
        supports: whether the prices keep users to their items with no help from the rents of a group of users.
    """

    prices: np.ndarray
    outside: float = 0.0
    rents: tuple[tuple[int, Rents], ...] = ()
    ties: "Duals | None" = None
    supports: bool = True


class Shortfall(NamedTuple):
    """This says why a program has no allocation.

    Attributes:
        proofs: duals at which only a pair of positive surplus could help, if pairs gain nothing. The first is that
            of the least shortfall in all, and the last that of the `bounds`.
        bounds: some that cannot all hold [B, 3]: a rule's place in `Market.all_rules`, a row's key, and 1 for an upper
            bound or 0 for a lower one.
        loads: each item's pairs [M] in an allocation that falls least short.
    """

    proofs: tuple[Duals, ...]
    bounds: np.ndarray
    loads: np.ndarray


class Unfit(Exception):
    """A back end cannot take a market, because of the rule at this `place` in `Market.all_rules`."""

    def __init__(self, place: int) -> None:
        super().__init__(place)
        self.place = place


class BackEnd(ABC):
    """This is a way to solve programs.

    Attributes:
        most_pairs: if it gives no proof for the pairs that it has not seen, how many it can take.
        reason: the title of the rule that calls for it, if one does.
        gap: the share by which its answers so far may fall short.
    """

    most_pairs: int | None = None
    reason = ""
    gap = 0.0

    @abstractmethod
    def solve(
        self, program: Program, goal: Goal, start: Duals, generator: np.random.Generator
    ) -> tuple[np.ndarray, Duals] | None:
        """Say which pairs [K] to allocate, and give the duals. Return None if there is no allocation.

        The search begins at the pairs that are held and at the duals `start`. Raise `Unfit` if it cannot be made.
        """

    @abstractmethod
    def shortfall(self, program: Program, goal: Goal, generator: np.random.Generator) -> Shortfall:
        """Say why a program has no allocation."""
