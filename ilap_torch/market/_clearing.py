"""The solvers' one entrance, and what is checked before it. Compiled code is loaded only when it is needed."""

import logging
from collections.abc import Hashable, Sequence
from dataclasses import replace
from importlib import import_module

import numpy as np

from ilap_torch.core.errors import InputError
from ilap_torch.core.low_rank import LowRank
from ilap_torch.core.memory import require_memory
from ilap_torch.core.shards import shards
from ilap_torch.market.problem import Allocation, AnyValues, Cleared, Device, Market, Stated

logger = logging.getLogger(__name__)
SOLVERS = ("auto", "flow", "scipy", "linprog")
_LINPROG_BYTES = 1200
_MOST_NAMED = 12
# From about so many users, HiGHS can take minutes over one working set.
_MANY_FOR_SCIPY = 200_000


def clear(
    values: AnyValues,
    market: Market,
    generator: np.random.Generator,
    warm_start: np.ndarray | None = None,
    solver: str = "auto",
    which: str = "lowest",
    device: Device = "cpu",
) -> Cleared:
    """Solve the LP of `solve_market`, for a market that is checked and whose minimums can be met.

    Args:
        values: [N, M]. Stated ones must have been through `with_eligibility`.
        market: the limits.
        generator: breaks the ties.
        warm_start: prices [M] near the equilibrium, if any are known.
        solver: one of `SOLVERS`.
        which: the "lowest" prices, the "highest", or more quickly "any".
        device: where stated values go, if they must be scanned in blocks.
    """
    if market.rules and len(market.rules.sizes) and len(market.capacities):
        from ilap_torch.market.rules._stages import clear_by_rules

        with np.errstate(all="ignore"):
            return clear_by_rules(values, market, generator, solver, device)
    if not market.wanted and market.minimums is None:
        free = np.zeros(values.shape[1])
        return Cleared(Allocation(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)), free, free)
    if solver == "linprog":
        from ilap_torch.market._linprog import solve_by_linprog

        return solve_by_linprog(values, market, which, generator)
    from ilap_torch.market._loop import solve_on_working_set

    with np.errstate(all="ignore"):
        return solve_on_working_set(
            values, market, generator, warm_start, solver.replace("auto", "flow"), which, device
        )


def require_solver(solver: str, users: int, items: int) -> None:
    """Refuse a market that is too large for the solver, or else load the solver, so that no round waits for it."""
    if solver == "linprog":
        shards().refuse("solver=linprog")
        what = f"solver=linprog holds every pair, so a market of {users:,} users and {items:,} items"
        require_memory(users * items * _LINPROG_BYTES, what, "Use solver=auto, which is as exact.")
    else:
        import_module("ilap_torch.market._loop")
    if solver == "scipy" and users * shards().size >= _MANY_FOR_SCIPY:
        logger.info("SciPy can take very long over a market this large. solver=flow is as exact, and far quicker")


def require_feasible(market: Market, names: Sequence[Hashable], device: Device, values: Stated | None = None) -> None:
    """Raise `InputError` if the minimums or the rules cannot all be met. `values` may rule out more pairs."""
    if market.rules and len(market.rules.sizes) and len(market.capacities):
        from ilap_torch.market.rules._stages import require_rules_can_hold

        with np.errstate(all="ignore"):
            return require_rules_can_hold(values, market, shards().stream(0, 0, "placing"))
    if (minimums := market.minimums) is None:
        return
    for item in np.flatnonzero(minimums > market.capacities)[:1]:
        raise InputError(
            f"The minimum of item {names[item]!r} is {minimums[item]}, which is above its capacity of "
            f"{market.capacities[item]}. Lower the one, or raise the other."
        )
    from ilap_torch.market.estimate import Candidates
    from ilap_torch.market.working_set import WorkingSet, largest_allocation

    if values is None:
        values = LowRank(np.ones((len(market.demands), 1)), np.ones((len(minimums), 1)))
    with np.errstate(all="ignore"):
        candidates = Candidates(values, replace(market, capacities=minimums), shards().stream(0, 0, "placing"), device)
        placed, short = largest_allocation(WorkingSet(candidates), minimums)
    if shortfall := int(minimums.sum()) - placed:
        items, needed = np.flatnonzero(short), int(minimums[short].sum())
        listed = ", ".join(repr(names[item]) for item in items[:_MOST_NAMED])
        listed += f" and {len(items) - _MOST_NAMED:,} more" * (len(items) > _MOST_NAMED)
        need = f"items {listed} need {needed:,} in all" if len(items) > 1 else f"item {listed} needs {needed:,}"
        raise InputError(
            f"The minimums cannot be met: {need}, but the eligible users can take only {needed - shortfall:,}, a "
            f"shortfall of {shortfall:,}. Lower the minimums, raise the demands, or allow more pairs."
        )
