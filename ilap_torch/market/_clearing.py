"""This module is the solvers' one entrance: it picks a back end, and certifies the answer.

Compiled code is loaded only on need.
"""

from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from ilap_torch.core.memory import require_memory
from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.market._allocation import NO_PAIRS
from ilap_torch.market._conflicts import require_consistent
from ilap_torch.market.problem import AnyValues, Cleared, Device, Market, Stated, certified

if TYPE_CHECKING:
    from ilap_torch.market.back_ends import BackEnd

Result = TypeVar("Result")

SOLVERS = ("auto", "flow", "scipy", "linprog")
# HiGHS takes about so many bytes for each pair.
_LINPROG_BYTES = 1200


def clear(
    values: AnyValues,
    market: Market,
    generator: np.random.Generator,
    warm_start: np.ndarray | None = None,
    solver: str = "auto",
    which: str = "lowest",
    device: Device = "cpu",
) -> Cleared:
    """Solve the problem of `solve_market`, or raise an `InputError` that says why it has no answer.

    Args:
        values: [N, M]. Stated ones must have been through `with_eligibility`.
        market: the terms.
        generator: breaks the ties.
        warm_start: prices [M] near the equilibrium, if any are known.
        solver: one of `SOLVERS`.
        which: the "lowest" prices, the "highest", or more quickly "any".
        device: where stated values go, if they must be scanned in blocks.
    """
    require_consistent(market)
    cleared = _at_once(values, market, generator, solver, which)
    if cleared is None:
        from ilap_torch.market._loop import clear_in_loop

        cleared = _by_a_back_end(
            market,
            solver,
            lambda back_end: clear_in_loop(values, market, back_end, generator, warm_start, which, device),
        )
    return certified(cleared, market)


def require_solver(solver: str, users: int, items: int, shards: Shards = ALONE) -> None:
    """Refuse a market that is too large for the solver, or else load the solver, so that no round waits for it."""
    if solver == "linprog":
        shards.refuse("solver=linprog")
        what = f"solver=linprog holds every pair, so a market of {users:,} users and {items:,} items"
        require_memory(users * items * _LINPROG_BYTES, what, "Use solver=auto, which is as exact.")
    else:
        import_module("ilap_torch.market._loop")
        import_module("ilap_torch.market.estimate").load_kernels(users * items)
    if solver == "scipy":
        import_module("ilap_torch.market._table")


def require_feasible(market: Market, device: Device) -> None:
    """Raise `InputError` if the minimums or the rules cannot all be met whatever the values, or are too much work."""
    require_consistent(market)
    if market.minimums is not None or market.rules or market.sizes is not None:
        from ilap_torch.market._loop import require_allocation

        _by_a_back_end(market, "flow", lambda back_end: require_allocation(market, back_end, device))


def _at_once(
    values: AnyValues, market: Market, generator: np.random.Generator, solver: str, which: str
) -> Cleared | None:
    """Solve a plain market whole, with no loop, if the solver has a way to. Otherwise return None."""
    if not market.wanted and not market.needs_pairs:
        free = np.zeros(values.shape[1])
        return Cleared(NO_PAIRS, free, warm_start=free)
    if solver == "linprog" and not market.has_rules:
        from ilap_torch.market._linprog import solve_by_linprog

        return solve_by_linprog(values, market, which, generator)
    if solver == "scipy" and which != "highest" and not isinstance(values, Stated) and market.is_small_assignment:
        from ilap_torch.market._table import solve_table

        return solve_table(values, market, generator)
    return None


def _by_a_back_end(market: Market, solver: str, work: Callable[["BackEnd"], Result]) -> Result:
    """Do the work with the solver's back end for networks, or if that cannot take the market with an integer search."""
    from ilap_torch.market.back_ends import FLOW, SCIPY, IntegerSearch, Shared, Unfit

    group = market.shards
    for_networks = FLOW if solver in ("auto", "flow") else SCIPY
    with np.errstate(all="ignore"):
        try:
            if group.size == 1:
                return work(for_networks)
            return work(Shared(for_networks, group))
        except Unfit as unfit:
            title = market.all_rules()[unfit.place].title
        group.refuse(f"A market with {title}, which is no network,")
        return work(IntegerSearch(market.time_limit, title))
