"""Clear one market exactly: short lists, smoothed prices, an exact finish and a certificate."""

from math import inf
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ilap_torch.core.devices import to_device, to_host
from ilap_torch.core.memory import require_memory
from ilap_torch.market._assignment import assign
from ilap_torch.market._dense import solve_dense
from ilap_torch.market._duties import Duties
from ilap_torch.market._estimate import Estimate, estimate
from ilap_torch.market._exact import Proposal
from ilap_torch.market._finish import finish
from ilap_torch.market._groups import select
from ilap_torch.market._ledger import Ledger
from ilap_torch.market._lists import Lister
from ilap_torch.market._market import Allocation, Market
from ilap_torch.market._sinkhorn import list_near_equilibrium
from ilap_torch.market._whole import solve_if_tiny
from ilap_torch.matrices import Matrix

SOLVERS = ("auto", "linprog")
# With at most this many pairs, all of them are listed.
_FEW_PAIRS = 4096
# With demands of one and at most this many users and seats, an assignment is quicker than a flow.
_FEW_SEATS = 3000
_LINPROG_BYTES = 1200


class Cleared(NamedTuple):
    """An optimal allocation, equilibrium `prices` [M], and a `hint` [M] that speeds up the next, similar market."""

    allocation: Allocation
    prices: np.ndarray
    hint: np.ndarray


def clear(
    values: Matrix,
    market: Market,
    generator: np.random.Generator,
    hint: np.ndarray | None = None,
    solver: str = "auto",
    which: str = "lowest",
) -> Cleared:
    """Maximise <X, values> in a market whose constraints are already checked. `generator` breaks the ties.

    The answer is certified: at the prices no user gains more than rounding error by another choice, and no
    priced seat is unsold. `which` prices: the "lowest", the "highest" or "any". Minimums must be feasible.
    """
    if not market.wanted:
        free = np.zeros(values.shape[1])
        return Cleared(Allocation(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)), free, free)
    plain = solver == "auto" and which != "highest" and not market.has_duties
    if plain and (whole := solve_if_tiny(values, market, generator)):
        allocation, prices = whole
        return Cleared(allocation, prices, prices)
    duties = Duties(values, market)
    for premium in duties.premiums():
        lister = Lister(values, market, generator, premium)
        guess = None if hint is None else to_device(np.maximum(hint + lister.reserves, 0), values)
        start, propose = _start(lister, guess, solver)
        ledger, estimated, errors = Ledger(lister, start), to_host(start.prices), (start.error, start.outlier)
        del start  # The ledger replaces its lists as it goes, which must free them.
        prices = finish(ledger, estimated, errors, "any" if market.fill else which, propose)
        if not premium or duties.are_met(ledger.loads()):
            break
    if market.fill and which != "any":
        ledger.forbid_leaving()
        prices = finish(ledger, prices, errors, which, propose)
    allocation = allocated(lister, *select(ledger.held, ledger.users, ledger.items))
    return Cleared(allocation, prices - lister.reserves, estimated - lister.reserves.astype(estimated.dtype))


def _start(lister: Lister, hint: Tensor | None, solver: str) -> tuple[Estimate, Proposal | None]:
    """A small market leaves every listed pair undecided, and may have a quicker exact method than the flow."""
    seats, everybody, free = lister.market.capacities.sum(), lister.everybody, lister.noise.new_zeros(lister.items)
    few = lister.most_wanted == 1 and lister.size + seats <= _FEW_SEATS and not lister.premium
    if solver == "linprog" or lister.size * lister.items <= _FEW_PAIRS or not seats:
        prices, lists = free, lister.best(everybody, free, lister.items if seats else 0)
    elif few and lister.block is not None:
        prices, lists = list_near_equilibrium(lister, lister.block, hint)
    else:
        return estimate(lister, hint), None
    places = torch.arange(len(lists.users), device=free.device)
    propose = solve_dense if solver == "linprog" else assign if few else None
    return Estimate(lists, prices, prices, inf, inf, places[:0], places), propose


def require_solver(solver: str, users: int, items: int) -> None:
    if solver == "linprog":
        what = f"solver=linprog holds every pair, so a market of {users:,} users and {items:,} items"
        require_memory(users * items * _LINPROG_BYTES, what, "Use solver=auto, which is as exact.")


def allocated(lister: Lister, users: Tensor, items: Tensor) -> Allocation:
    """A lister's pairs, on the host and under the market's own numbers."""
    keys = (lister.order.index_select(0, users) * lister.items + items).sort().values
    return Allocation(*np.divmod(to_host(keys), lister.items))
