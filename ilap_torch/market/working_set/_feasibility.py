"""How many seats can be filled at all, whatever they are worth: a maximum flow over the eligible pairs."""

import numpy as np

from ilap_torch.core.shards import shards
from ilap_torch.market import exact
from ilap_torch.market._arrays import nonzero, select, sums
from ilap_torch.market.problem import Duals, Limits
from ilap_torch.market.working_set._pairs import WorkingSet


def largest_allocation(working_set: WorkingSet, seats: np.ndarray) -> tuple[int, np.ndarray]:
    """Grow a working set of all candidates until it can fill as many of these `seats` [M] as the whole market can.

    Returns how many that is, and which items [M] share all the seats that are left.
    """
    pairs, limits, free = working_set.candidates, Limits(0 * seats, seats), Duals(np.zeros(len(seats)), 0)
    crowd = 2 * int(seats.sum())
    while True:
        # With every pair worth 1 the highest prices are a minimum cut: those of the short items are 0.
        problem = working_set.subproblem()
        problem = problem._replace(values=np.ones_like(problem.values))
        solution = exact.solve_exactly(problem, limits, free, "flow", "highest", pairs.generator)
        assert solution is not None
        working_set.take(solution[0])
        short, listed = (solution[1].prices == 0) & (seats > 0), 0
        while short.any() and not listed and not pairs.complete:
            # A user with a listed pair of a short item to spare has no seat elsewhere to give up for it.
            [sparing] = select(pairs.place(short)[pairs.items] & ~working_set.held, pairs.users)
            helpful = nonzero(sums(sparing, pairs.size) == 0)
            # Some of the others list short items, by chance, and more of them each time.
            [users] = select(pairs.uniform(helpful) * shards().sum(len(helpful)) <= crowd, helpful)
            prices = pairs.place(np.where(short, -pairs.scale[0] * np.log1p(seats), np.inf))
            listed, crowd = working_set.extend(users, prices, pairs.scale[0]), min(4 * crowd, pairs.total)
            pairs.cutoffs[users] = np.inf
            if not shards().any(len(users) < len(helpful)):
                break
        if not listed:
            return shards().sum(int(solution[0].sum())), short
