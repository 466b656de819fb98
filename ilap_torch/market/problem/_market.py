"""This module holds one round's constraints, and what is offered under them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from ilap_torch.core.low_rank import LowRank
from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.market._allocation import NO_PAIRS, Allocation, pairs_of
from ilap_torch.market.rules import Counts, Grouping, Rule

if TYPE_CHECKING:
    import torch

    from ilap_torch.matrices import LazyMatrix, Pairs

Device: TypeAlias = "str | torch.device"
Stated: TypeAlias = np.ndarray | LowRank | csr_array
AnyValues: TypeAlias = "Stated | LazyMatrix"

# SciPy's dense assignment is the quickest way to clear up to so many users by seats.
_SMALL_TABLE = 2**17


class Cleared(NamedTuple):
    """This is an optimal allocation, and its equilibrium `prices` [M].

    Under rules, the optimum may be better by the share `gap`, and the prices may not have `supported` the allocation.
    A similar market is best cleared from the `warm_start` [M]. A solver that has the allocated pairs' `values` [K] at
    hand gives them, in any order.
    """

    allocation: Allocation
    prices: np.ndarray
    gap: float = 0.0
    supported: bool = True
    warm_start: np.ndarray | None = None
    values: np.ndarray | None = None


@dataclass(frozen=True)
class PricedAllocation:
    """This is an allocation with its offered and its equilibrium prices, both [M]. See `Cleared` for the others.

    If some seats went by lot, `propensities` [K] has each such pair's chance, and NaN for the others.
    """

    allocation: Allocation
    prices: np.ndarray
    equilibrium_prices: np.ndarray
    gap: float = 0.0
    supported: bool = True
    propensities: np.ndarray | None = None


class Allowed(NamedTuple):
    """The `limited` users [L] may have only the pairs with these ascending `keys`. It takes the place of a mask."""

    limited: np.ndarray
    keys: np.ndarray


@dataclass(frozen=True)
class Market:
    """A market is all that an allocation must keep to, and what the allocation is for.

    `build_market` makes one from a caller's keywords.

    Among several processes each has its own users, but the `rules` are of all users, by rank.

    Attributes:
        capacities, minimums: seats of each item [M]. A pair takes one, or as many as its user's `sizes` [N] say.
        demands: the most items that each user gets [N].
        eligible: which pairs may be allocated: a mask [N, M], lists, or None for all.
        excluded: sets of pairs that may not be, whatever `eligible` says: ascending flat keys, or `Pairs`.
        floor: a pair of less value is not eligible either.
        rules: further rows of the linear program.
        fill, fair, weights, previous, change_cost, time_limit: as in `solve_market`.
        user_ids, item_ids: what messages call them, if not their positions.
        shards: the processes that share the users.
    """

    capacities: np.ndarray
    demands: np.ndarray
    eligible: np.ndarray | Allowed | None = None
    excluded: "tuple[np.ndarray | Pairs, ...]" = ()
    minimums: np.ndarray | None = None
    fill: bool = False
    rules: tuple[Rule, ...] = ()
    sizes: np.ndarray | None = None
    weights: np.ndarray | None = None
    previous: Allocation | None = None
    change_cost: float = 0.0
    fair: bool = False
    floor: float = -inf
    time_limit: float = 60.0
    user_ids: Sequence[Hashable] = field(default=(), repr=False)
    item_ids: Sequence[Hashable] = field(default=(), repr=False)
    shards: Shards = field(default=ALONE, repr=False)

    def only(self, users: range, shards: Shards) -> "Market":
        """Return a process's share of a whole market, whose `excluded` must be keys."""
        width = len(self.capacities)
        rows = slice(users.start, users.stop)

        def own(numbers: np.ndarray, scale: int) -> np.ndarray:
            return numbers[(numbers >= users.start * scale) & (numbers < users.stop * scale)] - users.start * scale

        eligible = self.eligible
        if isinstance(eligible, Allowed):
            eligible = Allowed(own(eligible.limited, 1), own(eligible.keys, width))
        elif eligible is not None:
            eligible = eligible[rows]
        return replace(
            self,
            demands=self.demands[rows],
            eligible=eligible,
            excluded=tuple(own(np.asarray(keys), width) for keys in self.excluded),
            weights=None if self.weights is None else self.weights[rows],
            previous=None if self.previous is None else pairs_of(self.previous, users),
            user_ids=self.user_ids[rows],
            shards=shards,
        )

    def all_rules(self) -> tuple[Rule, ...]:
        """State the capacities and the demands as rules, before the others. All processes must call this together."""
        each_user = Grouping("user", self.shards.gather_list(self.user_ids or range(len(self.demands))))
        each_item = Grouping("item", self.item_ids or range(len(self.capacities)))
        seats = self.least[None] * 1.0, self.capacities[None] * 1.0
        demands = np.zeros(1), self.shards.gather(self.demands)[:, None] * 1.0
        return (
            Counts("sizes", Grouping("user"), each_item, *seats, self.sizes, ("minimum", "capacity")),
            Counts("demands", each_user, Grouping("item"), *demands, None, ("", "demand")),
            *self.rules,
        )

    @property
    def has_rules(self) -> bool:
        """Say whether it has more than capacities, demands, eligibility, minimums and `fill`."""
        further = self.sizes, self.weights, self.previous
        return bool(self.rules) or self.fair or any(each is not None for each in further)

    @property
    def has_private_rules(self) -> bool:
        """Say whether some rule's duals differ between users, so that they are no part of the prices."""
        return not all(rule.is_shared for rule in self.rules)

    @property
    def has_lower_bounds(self) -> bool:
        return self.fill or self.minimums is not None or any(rule.compels for rule in self.rules)

    @property
    def needs_pairs(self) -> bool:
        """Say whether an empty allocation would break a minimum or a rule."""
        return self.minimums is not None or not all(rule.is_kept_by(NO_PAIRS) for rule in self.rules if rule.compels)

    @property
    def least(self) -> np.ndarray:
        """Return the minimums [M], or zeros."""
        if self.minimums is None:
            return np.zeros(len(self.capacities), np.int64)
        return self.minimums

    @property
    def seats(self) -> np.ndarray:
        """Return the capacities [M] for work that needs small numbers.

        An item that cannot sell out has one seat to spare.
        """
        return np.minimum(self.capacities, self.active + 1)

    @cached_property
    def own_size(self) -> tuple[int, int]:
        """Return how many of this process's users want anything, and how many items they want in all."""
        return int(np.count_nonzero(self.demands)), int(np.minimum(self.demands, len(self.capacities)).sum())

    @cached_property
    def active(self) -> int:
        """Return how many users want anything, in all processes."""
        return self.shards.sum(self.own_size[0])

    @cached_property
    def wanted(self) -> int:
        """Return how many items the users of all processes want."""
        return self.shards.sum(self.own_size[1])

    @property
    def is_small_assignment(self) -> bool:
        """Say whether it has demands of one, no lower bounds or rules, and few users by seats, all in one process."""
        seats = max(self.seats.sum(), len(self.capacities))
        is_small = self.active * seats <= _SMALL_TABLE and self.shards.size == 1
        return self.wanted == self.active and not (self.has_lower_bounds or self.has_rules) and bool(is_small)

    @property
    def floors(self) -> np.ndarray:
        """Return what a pair must gain more than to be of use, by item [M].

        Only a lower bound makes a loss worth having.
        """
        may_compel = self.fill or any(rule.compels for rule in self.rules)
        floors = np.where((self.least > 0) | may_compel, -inf, 0)
        floors[self.capacities == 0] = inf
        return floors
