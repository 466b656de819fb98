"""A market's first working set, and the estimate of the prices that it is chosen by."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array

from ilap_torch.market.problem import Device, Duals, Market, Stated, require_room
from ilap_torch.market.working_set._host import AllPairs, NearPairs, eligible_pairs, eligible_rows
from ilap_torch.market.working_set._interface import WorkingSet

if TYPE_CHECKING:
    from ilap_torch.matrices import LazyMatrix

# Sparse values of at most so many levels, in a sample, leave the estimate only ties to guess at.
_FEW_LEVELS, _SAMPLE = 128, 2048
# Pairs in a market that is its own working set, and in one that is held on the host.
_TINY, _SMALL = 2**13, 2**19
# The host's working set starts with so many spare pairs for each user, or half as many after an estimate.
_SPARE = 10


def first_working_set(
    values: "Stated | LazyMatrix",
    market: Market,
    generator: np.random.Generator,
    warm_start: np.ndarray | None,
    solver: str,
    device: Device,
) -> tuple[WorkingSet, Duals]:
    """With its duals. The estimate is cheaper, or skipped, where it would not pay."""
    prices = np.zeros(len(market.capacities)) if warm_start is None else warm_start.astype(np.float64)
    sparse = isinstance(values, csr_array)
    pairs = values.nnz if isinstance(values, csr_array) else market.active * values.shape[1]
    if pairs <= _TINY or (sparse and solver == "flow" and (pairs <= _SMALL // 8 or _has_few_levels(values))):
        return AllPairs(*eligible_pairs(values, market), market), Duals(prices, 0)
    # HiGHS needs the smaller working set that the device's estimate gives. An assignment does not.
    if pairs <= _SMALL and not sparse and (solver == "flow" or market.demands.max() == 1):
        rows = eligible_rows(values, market)
        # The kernel mends a warm start more quickly than an estimate would.
        if market.has_lower_bounds or (warm_start is not None and solver == "flow"):
            return NearPairs(rows, market, prices, _SPARE), Duals(prices, 0)
        from ilap_torch.market.estimate import estimate_small

        prices = estimate_small(rows, market, warm_start)
        return NearPairs(rows, market, prices, _SPARE // 2), Duals(prices, 0)
    # Imported late, since torch takes longer to load than most markets of stated values take to solve.
    from ilap_torch.core.devices import device_memory
    from ilap_torch.market._matrices import as_matrix, masked
    from ilap_torch.market.estimate import Retriever, estimate
    from ilap_torch.market.working_set._device import DevicePairs

    matrix = masked(as_matrix(values, device), market)
    if matrix.device.type != "cpu":
        require_room(market, pairs, matrix.dtype.itemsize, device_memory(matrix.device))
    retriever = Retriever(matrix, market, generator)
    start = estimate(retriever, warm_start)
    return DevicePairs(retriever, start), start.duals


def _has_few_levels(values: csr_array) -> bool:
    return len(np.unique(values.data[:: values.nnz // _SAMPLE + 1])) <= _FEW_LEVELS
