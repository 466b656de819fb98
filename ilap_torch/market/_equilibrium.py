"""`solve_market` clears one market whose values are known."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from ilap_torch.core.errors import InputError, check_choice, check_number, check_whole
from ilap_torch.core.memory import require_memory
from ilap_torch.core.processes import shards_of
from ilap_torch.market._clearing import SOLVERS, clear, require_solver
from ilap_torch.market.problem import (
    AnyValues,
    Device,
    Market,
    Stated,
    aligned,
    build_market,
    checked_values,
    require_finite,
    require_room,
    unlabelled,
    with_eligibility,
    with_unlisted,
    worth,
)
from ilap_torch.market.rules import Limit, Positions

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


@dataclass(frozen=True)
class Equilibrium:
    """User `users[k]` gets item `items[k]`. That maximises `welfare`, and `prices` [M] make it stable.

    Attributes:
        users, items: the positions of the allocated pairs [K].
        prices: for each item [M], in the units of the values.
        welfare: the sum of the allocated pairs' values.
        gap: 0 if the allocation is proved optimal. Otherwise the optimum may be better by this share, or by any if inf.
        supported: whether each user's items are known to be a best choice at these prices, within that user's own
            limits. Some rules leave no such prices, and `prices` are then only a measure of scarcity.

    Example:
        >>> solve_market([[5, 1], [3, 2]], capacities=1).allocation.tolist()
        [[True, False], [False, True]]
    """

    users: np.ndarray
    items: np.ndarray
    prices: np.ndarray
    welfare: float
    _shape: tuple[int, int] = field(repr=False)
    gap: float = 0.0
    supported: bool = True

    @cached_property
    def allocation(self) -> np.ndarray:
        """Return the same pairs as bool [N, M], made when asked for."""
        require_memory(self._shape[0] * self._shape[1], "The allocation as a matrix", "Read `users` and `items`.")
        allocation = np.zeros(self._shape, dtype=bool)
        allocation[self.users, self.items] = True
        return allocation


def solve_market(
    values: Any,
    capacities: Any,
    demands: Any = 1,
    eligible: Any = None,
    prices: str = "lowest",
    solver: str = "auto",
    *,
    minimums: Any = None,
    fill: bool = False,
    seed: int = 0,
    device: Device = "auto",
    limits: Iterable[Limit] = (),
    pinned: tuple[ArrayLike, ArrayLike] | None = None,
    weights: ArrayLike | Mapping[int, float] | None = None,
    previous: tuple[ArrayLike, ArrayLike] | None = None,
    change_cost: float = 0.0,
    fair: bool = False,
    closable: ArrayLike | Mapping[int, bool] = False,
    sizes: ArrayLike | Mapping[int, int] | None = None,
    together: Iterable[Iterable[int]] | None = None,
    time_limit: float = 60.0,
    unlisted: float | None = None,
    group: "ProcessGroup | None" = None,
) -> Equilibrium:
    """Find the allocation of greatest welfare, and prices at which no user wants another.

    Solves this linear program, a transportation problem whose vertices are 0 or 1::

        maximise    sum_ui values[u, i] x[u, i]
        subject to  sum_i x[u, i] <= demands[u]                        for each user u
                    minimums[i] <= sum_u x[u, i] <= capacities[i]      for each item i
                    0 <= x[u, i] <= 1, and x[u, i] = 0 if the pair is not eligible

    The prices are duals of the items' rows: a competitive equilibrium (Shapley and Shubik, "The assignment game I: the
    core", 1971). Pairs of no positive value are allocated only to meet a minimum or to `fill`. Frames and series go by
    their labels, and the result by the positions in `values`.

    Args:
        values: [N, M], what each item is worth to each user: an array, a `LowRank`, or a SciPy sparse matrix.
            A pair that is not stored, is masked or is worth `-inf` is not eligible. 1e30 may stand beside 0.1.
        capacities: a whole number, or [M] of them. `inf` is no limit.
        demands: like `capacities`, but [N]. A user gets an item at most once.
        eligible: [N, M], false for the pairs that must not be allocated. Their values are ignored. It may be sparse.
        prices: "lowest" or "highest". Equilibrium prices form a range, and each end is unique. No negative
            price is lower than it must be.
        solver: "auto" or "flow" for the compiled min-cost flow, "scipy" for SciPy on the same pairs, or "linprog" for
            HiGHS on every pair. All are exact.
        minimums: like `capacities`. An item that is held at its minimum may have a negative price.
        fill: meet as much demand as possible, and only then maximise welfare. At the prices nobody would swap or add
            an item, but one may cost more than it is worth.
        seed: breaks the ties.
        device: where a large market is scanned and its prices estimated, in float64. The CPU stands in for MPS.
        limits: further bounds on groups of pairs. See `Limit`.
        pinned: (users, items) of pairs that are allocated. They must be eligible.
        weights: [N], priorities: each user's values count so many times. `welfare` stays the plain sum.
        previous, change_cost: (users, items) of an earlier allocation, and the cost of dropping each of its pairs.
            Among equally good allocations, the fewest are dropped.
        fair: as `fill`; then the least value of an allocated pair as great as it can be; then the total.
        closable: true, or [M] of true and false. Such an item gets its minimum, or nobody.
        sizes: [N], the seats that each user takes of an item's capacity and minimum.
        together: groups of users who get the same items.
        time_limit: in seconds, for rules that are no network and so need an integer program.
        unlisted: the value of a pair that has none stated, which makes it eligible.
        group: of `torch.distributed`. Each of its processes gives its own users, and the same items. It gets its own
            users' pairs, with the whole market's prices and welfare. A mistake in any is raised in all.

    Returns:
        An `Equilibrium`: the allocated pairs' `users` and `items` [K], the `prices` [M], the `welfare` and the `gap`.

    Raises:
        InputError: if an argument is malformed, the minimums or rules cannot all hold, or the market is too large.

    Example:
        >>> result = solve_market([[5, 1], [3, 2]], capacities=1)
        >>> result.items.tolist(), result.prices.tolist(), result.welfare
        ([0, 1], [1.0, 0.0], 7.0)
    """
    shards = shards_of(group, device)
    with shards.entered("solve_market"):
        check_choice("prices", prices, ("lowest", "highest"))
        check_choice("solver", solver, SOLVERS)
        if prices == "highest" and fill:
            raise InputError("Under fill nobody may walk away, so there are no highest prices. Ask for the lowest.")
        values, user_labels, item_labels, missing = unlabelled(values)
        values = checked_values(values)
        given = {"capacities": capacities, "demands": demands, "eligible": eligible, "minimums": minimums}
        given, (user_ids, item_ids) = aligned(values.shape, user_labels, item_labels, given)
        shards.require_same("their items, prices or solver", list(item_ids), prices, solver)
        market = build_market(
            Positions("user", user_ids, shards),
            Positions("item", item_ids),
            **given,
            fill=fill,
            limits=limits,
            pinned=pinned,
            weights=weights,
            previous=previous,
            change_cost=change_cost,
            fair=fair,
            closable=closable,
            sizes=sizes,
            together=together,
            time_limit=time_limit,
        )
        if prices == "highest" and market.has_rules:
            raise InputError("Under these rules only the lowest prices are found. Ask for those.")
        return equilibrium(values, market, seed, device, unlisted, missing, solver, prices)


def equilibrium(
    stated: Stated,
    market: Market,
    seed: int,
    device: Device,
    unlisted: float | None = None,
    missing: np.ndarray | None = None,
    solver: str = "auto",
    which: str = "lowest",
) -> Equilibrium:
    """Solve a market that is built. Of dense values, some may be `missing`."""
    ties = market.shards.stream(check_whole("seed", seed, 0), 0, "ties")
    if device not in ("auto", "cpu"):
        # Only a large market loads torch, but a wrong name is a mistake in any.
        from ilap_torch.core.devices import resolve_device

        device = resolve_device(device)
    values: AnyValues = stated
    if unlisted is not None:
        if isinstance(stated, csr_array):
            require_finite(with_eligibility(stated, market)[0], None)
        values = with_unlisted(stated, check_number("unlisted", unlisted), missing, device)
        missing = None
    values, market = with_eligibility(values, market, missing)
    require_finite(values, market.eligible)
    users, items = values.shape
    require_solver(solver, users, items, market.shards)
    stored = values.nnz if isinstance(values, csr_array) else users * items
    require_room(market, stored, 8)
    try:
        cleared = clear(values, market, ties, solver=solver, which=which, device=device)
        if cleared.values is None:
            worths = worth(values, cleared.allocation)
        else:
            worths = cleared.values
        welfare = market.shards.fsum(worths.tolist())
    except (FloatingPointError, OverflowError):
        raise InputError("The values overflow: their sums and prices must be below 1e308. Scale them down.") from None
    return Equilibrium(*cleared.allocation, cleared.prices, welfare, (users, items), cleared.gap, cleared.supported)
