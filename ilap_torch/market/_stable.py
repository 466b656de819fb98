"""This module finds the user-optimal stable matching, by deferred acceptance (Gale and Shapley, 1962).

Where all items rank the users alike, it is what comes of the users picking in that order: serial dictatorship.
"""

from collections import defaultdict
from heapq import heappop, heappush

import numpy as np
from scipy.sparse import csr_array

from ilap_torch.market._allocation import Allocation, distinct_pairs


def stable_matching(
    wishes: csr_array, priorities: np.ndarray, capacities: np.ndarray, demands: np.ndarray, periods: np.ndarray
) -> Allocation:
    """Return the stable matching that every user likes best.

    Args:
        wishes: [N, M], with a rank for each pair that both sides accept. A user's ranks differ, and the lowest is best.
        priorities: the item's rank for the user of each stored pair [K]. An item's differ, and the lowest is best.
        capacities, demands: the most pairs of each item [M] and of each user [N].
        periods: a number for each item [M]. A user gets at most one of the items that share one.

    Example:
        >>> from scipy.sparse import csr_array
        >>> ones = np.ones(2, int)
        >>> stable_matching(csr_array([[1, 2], [1, 2]]), np.array([2, 1, 1, 2]), ones, ones, np.arange(2)).items
        array([1, 0])
    """
    owners = np.repeat(np.arange(wishes.shape[0]), np.diff(wishes.indptr))
    order = np.lexsort((wishes.data, owners))
    users = owners[order].tolist()
    items = wishes.indices[order].tolist()
    ranks = priorities[order].tolist()
    groups = periods[wishes.indices[order]].tolist()
    seats = capacities.tolist()
    wanted = demands.tolist()

    # Each user has a heap of the pairs that may yet be asked for. Those of a period in which one is held wait aside.
    untried = [list(range(start, end)) for start, end in zip(wishes.indptr[:-1], wishes.indptr[1:], strict=True)]
    aside: dict[tuple[int, int], list[int]] = {}
    # Each item has a heap of the pairs that it holds, with its worst on top.
    held: dict[int, list[tuple[int, int]]] = defaultdict(list)
    asking = list(range(len(untried)))
    while asking:
        user = asking.pop()
        while wanted[user] and untried[user]:
            pair = heappop(untried[user])
            if (user, groups[pair]) in aside:
                aside[user, groups[pair]].append(pair)
                continue
            aside[user, groups[pair]] = []
            wanted[user] -= 1
            heappush(held[items[pair]], (-ranks[pair], pair))
            if len(held[items[pair]]) > seats[items[pair]]:
                _, refused = heappop(held[items[pair]])
                loser = users[refused]
                wanted[loser] += 1
                for waiting in aside.pop((loser, groups[refused])):
                    heappush(untried[loser], waiting)
                asking.append(loser)

    pairs = order[np.array([pair for heap in held.values() for _, pair in heap], np.int64)]
    return distinct_pairs(owners[pairs], wishes.indices[pairs].astype(np.int64))
