"""Clear one market on the best device, exactly and by a plain Sinkhorn in torch, and say what welfare that loses.

python -m benchmarks.sinkhorn
"""

import numpy as np
import torch
from torch import Tensor

from benchmarks.harness import clock
from ilap_torch.core.devices import resolve_device
from ilap_torch.core.seeding import stream
from ilap_torch.data import Synthetic
from ilap_torch.market import Allocation, Market, clear, worth
from ilap_torch.matrices import Product

_USERS = 50_000
_ITEMS = 1000
_RANK = 10
# Each is a temperature on the reward scale 0..1, with its iterations.
_SETTINGS = (0.02, 50), (0.005, 200)


def sinkhorn(values: Tensor, capacities: Tensor, temperature: float, iterations: int) -> Tensor:
    """Return the plan [N, M] in which each user has at most one seat, and each item at most its capacity."""
    odds = values / temperature
    best = odds.amax(1).clamp_(min=0)
    odds.sub_(best[:, None]).clamp_(min=-80).exp_()
    nothing = (-best).exp()
    of_items = torch.ones_like(capacities)
    for _ in range(iterations):
        of_users = 1 / (odds @ of_items + nothing)
        of_items = (capacities / (of_users @ odds)).clamp_(max=1)
    of_users = 1 / (odds @ of_items + nothing)
    return odds.mul_(of_users[:, None]).mul_(of_items)


def rounded(plan: Tensor, capacities: Tensor) -> Allocation:
    """Give out whole seats. Users ask for their likeliest item that has room, and the surest are served first."""
    left = capacities.long()
    waiting = torch.arange(len(plan), device=plan.device)
    given = torch.full_like(waiting, -1)
    while len(waiting) and left.any():
        shares, items = plan[waiting].masked_fill_(left == 0, -1).max(1)
        order = (2 * items - shares.double()).argsort()
        waiting, items = waiting[order], items[order]
        is_served = torch.arange(len(items), device=plan.device) - torch.searchsorted(items, items) < left[items]
        given[waiting[is_served]] = items[is_served]
        left = left - torch.bincount(items[is_served], minlength=len(left))
        waiting = waiting[~is_served]
    chosen = given.cpu().numpy()
    return Allocation(np.flatnonzero(chosen >= 0), chosen[chosen >= 0])


def main() -> None:
    device = resolve_device("auto")
    rng = stream(1, 0, "large")
    truth = Synthetic(_USERS, _ITEMS, _RANK).truth(_RANK, rng).means
    market = Market(rng.integers(1, 2 * _USERS // _ITEMS, _ITEMS), np.ones(_USERS, int))
    given = truth.user_factors, truth.item_factors, market.capacities
    users, items, capacities = (torch.tensor(each).float().to(device) for each in given)

    # Each runs once before it is timed, to compile and to load its libraries.
    clear(Product(users, items), market, rng)
    rounded(sinkhorn(users @ items.T, capacities, _SETTINGS[0][0], 1), capacities)
    started = clock(device)
    best = clear(Product(users, items), market, rng).allocation
    print(f"{_USERS:,} x {_ITEMS:,} on {device}, from cold. Exact: {clock(device) - started:.3f} s")
    for temperature, iterations in _SETTINGS:
        started = clock(device)
        allocation = rounded(sinkhorn(users @ items.T, capacities, temperature, iterations), capacities)
        seconds = clock(device) - started
        lost = 1 - worth(truth, allocation).sum() / worth(truth, best).sum()
        print(f"Sinkhorn at {temperature}, {iterations} iterations, rounded: {seconds:.3f} s, loses {lost:.3%}")


if __name__ == "__main__":
    main()
