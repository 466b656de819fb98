"""This module has the operations of `_conditional`, compiled for float32 on a CPU.

No user's precision matrix is kept. It is summed from a table of the items and factorised whenever it is needed, with
one user in each SIMD lane. The items' sums are made in a pass over the users, so the pairs need no second order.
A row of sums holds a packed Gram matrix and then the moments, each padded to whole vectors.
"""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from numba import njit
from torch import Tensor

from ilap_torch.core.compiling import compiled
from ilap_torch.core.devices import empty, host_view
from ilap_torch.core.simd import LANES, fma, gather, lane_sum, load, load_some, splat, sqrt, store, store_some
from ilap_torch.core.threads import in_parallel, in_shares, shares
from ilap_torch.learning.bayes._conditional import Conditional
from ilap_torch.matrices import Factors, Pairs

Array = Any
# A Gram matrix is summed in registers, so many vectors at a time.
_STRIDE = 5 * LANES
# The items' sums are added up from at most so many shares of the users. That depends on no count of threads.
_MOST_SHARES = 64
_ZERO = np.float32(0)
_ONE = np.float32(1)
_PAIRS = "Tuple((i8[::1], i4[::1], f4[::1], f4[::1]))"


class CompiledConditional(Conditional):
    def solve(self, rows: Tensor) -> Tensor:
        return self._solved("solution", rows=rows)[0]

    def sample(self, normals: Tensor) -> Tensor:
        return self._solved("sample", normals=normals)[0]

    def mean_and_sample(self, normals: Tensor) -> tuple[Tensor, Tensor]:
        mean, sample = self._solved("solution", "sample", normals=normals)
        return mean, sample

    def newton_step(self, weighted_errors: Tensor, others: Tensor) -> Tensor:
        pairs = *self._pairs[:3], host_view(weighted_errors)
        table = self._tabulated(pairs, others, self.offsets[:, :0])
        if self.weights.is_transposed:
            first_moment = table[0].shape[1] - _padded(others.shape[2], LANES)
            table[0][:, :first_moment] = self._table[0][:, :first_moment]
        return self._solved("solution", table=table, pairs=pairs)[0]

    @cached_property
    def moments(self) -> Tensor:
        return self._solved("moments")[0]

    @cached_property
    def inverse(self) -> Tensor:
        return self._solved("inverse")[0]

    @cached_property
    def _pairs(self) -> tuple[Array, ...]:
        pairs = self.weights.pairs
        return tuple(map(host_view, (pairs.keys, pairs.starts, self.weights.numbers, self.means)))

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        return self._tabulated(self._pairs, self.partners, self.offsets)

    def _tabulated(self, pairs: tuple[Array, ...], others: Tensor, offsets: Tensor) -> tuple[Array, Array]:
        """Return each item's terms of the users' sums, or for the items the sums themselves.

        The offsets come with them.

        Moments are of the `others`. Without offsets, the last of the `pairs`' numbers are weighted already, and the
        items' sums are of the moments alone.
        """
        instances, users, items = self.weights.pairs.shape
        size = self.partners.shape[2]
        rows = *(host_view(each.flatten(0, 1)) for each in (self.partners, others)), host_view(offsets.flatten())
        width = _padded(size * (size + 1) // 2, _STRIDE) + _padded(size, LANES)
        if not self.weights.is_transposed:
            table = _aligned(instances * items, width)
            _item_terms(*rows[:2], table)
            return table, rows[2]
        count = min(1 << int(users // (16 * items)).bit_length(), _MOST_SHARES)
        sums = _aligned(count, instances, items, width)

        def add(task: tuple[int, ...]) -> None:
            share, instance = task
            first = task[1] * users
            start, end = shares(users, count)[share]
            _item_sums(first + start, first + end, pairs, *rows, sums[share, instance])

        in_parallel(add, np.ndindex(count, instances), len(pairs[0]) * width)
        return self.weights.pairs.shards.sum(sums.sum(0).reshape(-1, width)), rows[2]

    def _solved(
        self,
        *wanted: str,
        rows: Tensor | None = None,
        normals: Tensor | None = None,
        table: tuple[Array, Array] | None = None,
        pairs: tuple[Array, ...] | None = None,
    ) -> list[Tensor]:
        """Return those of the kernel's results that are `wanted`.

        The solution is for the `rows`, or else for the moments.
        """
        instances, count, _ = self.weights.shape
        size = self.partners.shape[2]
        like = self.partners
        widths = {"moments": size, "solution": size, "sample": size, "inverse": size * (size + 1) // 2}
        results = {name: empty(like, instances, count * (name in wanted), width) for name, width in widths.items()}
        given = (like[:, :0] if each is None else each for each in (rows, normals))
        arrays = tuple(host_view(each.flatten(0, 1)) for each in (*given, *results.values()))
        assert self.prior is not None
        prior = host_view(self.prior.diagonal(dim1=1, dim2=2))
        terms = prior, 1 + self._regularisation * torch.finfo(like.dtype).eps, self.weights.is_transposed
        pairs = pairs or self._pairs
        table = table or self._table
        work = (instances * count * size + len(pairs[0]) * (not self.weights.is_transposed)) * table[0].shape[1]
        in_shares(_solve_rows, instances * count, work, count, pairs, *table, *terms, arrays)
        return [results[name] for name in wanted]


def _padded(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple


def _aligned(*shape: int) -> Array:
    """Return zeros, whose vectors each lie in one line of the cache."""
    size = np.prod(shape)
    numbers = np.zeros(size + LANES, np.float32)
    return numbers[-numbers.ctypes.data // 4 % LANES :][:size].reshape(shape)


@njit(inline="always")
def _terms(partners: Array, others: Array, row: int, out: Array, at: int, width: int) -> None:
    """Write the row of sums for one pair of weight 1. Each vector that is stored spills zeros past its numbers."""
    size = partners.shape[1]
    place = at
    zero = splat(_ZERO)
    for first in range(size):
        factor = splat(partners[row, first])
        for k in range(first, size, LANES):
            store(out, place + k - first, factor * load_some(partners, row * size + k, size - k, zero))
        place += size - first
    for k in range(0, size, LANES):
        store(
            out, at + width - (size + LANES - 1) // LANES * LANES + k, load_some(others, row * size + k, size - k, zero)
        )


@compiled("(f4[:, ::1], f4[:, ::1], f4[:, ::1])")
def _item_terms(partners: Array, others: Array, table: Array) -> None:
    for row in range(len(table)):
        _terms(partners, others, row, table, row * table.shape[1], table.shape[1])


@compiled(f"(i8, i8, {_PAIRS}, f4[:, ::1], f4[:, ::1], f4[::1], f4[:, ::1])")
def _item_sums(
    start: int, end: int, pairs: tuple[Array, ...], partners: Array, others: Array, offsets: Array, sums: Array
) -> None:
    keys, starts, weights, means = pairs
    items, width = sums.shape
    size = partners.shape[1]
    terms = np.zeros(width, np.float32)
    first_moment = width - (size + LANES - 1) // LANES * LANES
    for user in range(start, end):
        _terms(partners, others, user, terms, 0, width)
        for k in range(np.uint64(starts[user]), np.uint64(starts[user + 1])):
            at = (keys[k] - user * items) * width
            weight = splat(weights[k])
            target = splat(weights[k] * (means[k] - offsets[user]) if len(offsets) else means[k])
            for j in range(0, size * (size + 1) // 2 if len(offsets) else 0, LANES):
                store(sums, at + j, fma(weight, load(terms, j), load(sums, at + j)))
            for j in range(first_moment, width, LANES):
                store(sums, at + j, fma(target, load(terms, j), load(sums, at + j)))


@njit(inline="always")
def _user_sums(
    user: int,
    shift: int,
    pairs: tuple[Array, ...],
    table: Array,
    offsets: Array,
    out: Array,
    at: int,
    first_moment: int,
) -> None:
    """A pair's row of the table is its key plus `shift`."""
    keys, starts, weights, means = pairs
    width = table.shape[1]
    zero = splat(_ZERO)
    first = np.uint64(starts[user])
    last = np.uint64(starts[user + 1])
    for j in range(0, first_moment, _STRIDE):
        a = b = c = d = e = zero
        for k in range(first, last):
            place = (keys[k] + shift) * width + j
            weight = splat(weights[k])
            a = fma(weight, load(table, place), a)
            b = fma(weight, load(table, place + LANES), b)
            c = fma(weight, load(table, place + 2 * LANES), c)
            d = fma(weight, load(table, place + 3 * LANES), d)
            e = fma(weight, load(table, place + 4 * LANES), e)
        store(out, at + j, a)
        store(out, at + j + LANES, b)
        store(out, at + j + 2 * LANES, c)
        store(out, at + j + 3 * LANES, d)
        store(out, at + j + 4 * LANES, e)
    for j in range(first_moment, width, LANES):
        total = zero
        for k in range(first, last):
            item = keys[k] + shift
            if len(offsets):
                target = weights[k] * (means[k] - offsets[np.uint64(item)])
            else:
                target = means[k]
            total = fma(splat(target), load(table, item * width + j), total)
        store(out, at + j, total)


@njit(inline="always")
def _to_lanes(rows: Array, first: int, count: int, column: int, lanes: Array) -> None:
    """Copy into lanes [D, LANES] `count` rows from the `first`, and D of their numbers from this `column`."""
    for j in range(len(lanes)):
        store(lanes, j * LANES, gather(rows, first * rows.shape[1] + column + j, rows.shape[1], count))


@njit(inline="always")
def _from_lanes(lanes: Array, rows: Array, first: int, count: int) -> None:
    size = len(lanes)
    for lane in range(count):
        for j in range(0, size, LANES):
            store_some(rows, (first + lane) * size + j, size - j, gather(lanes, j * LANES + lane, LANES, size - j))


@njit(inline="always")
def _cholesky(packed: Array, size: int) -> None:
    """Factorise G = U^T U in place, with the reciprocals on U's diagonal."""
    row = 0
    for i in range(size):
        scale = splat(_ONE) / sqrt(load(packed, row))
        later = row + (size - i) * LANES
        store(packed, row, scale)
        for j in range(LANES, (size - i) * LANES, LANES):
            store(packed, row + j, load(packed, row + j) * scale)
        for j in range(LANES, (size - i) * LANES, LANES):
            factor = splat(_ZERO) - load(packed, row + j)
            for k in range(j, (size - i) * LANES, LANES):
                store(packed, later, fma(factor, load(packed, row + k), load(packed, later)))
                later += LANES
        row += (size - i) * LANES


@njit(inline="always")
def _forward(packed: Array, vector: Array, first: int) -> None:
    """Replace x by U^-T x, for an x that is zero above its entry `first`."""
    size = len(vector)
    row = (first * size - first * (first - 1) // 2) * LANES
    for i in range(first, size):
        entry = load(vector, i * LANES) * load(packed, row)
        store(vector, i * LANES, entry)
        for j in range(LANES, (size - i) * LANES, LANES):
            store(vector, i * LANES + j, load(vector, i * LANES + j) - entry * load(packed, row + j))
        row += (size - i) * LANES


@njit(inline="always")
def _backward(packed: Array, vector: Array, first: int) -> None:
    """Replace x by U^-1 x, from its entry `first` on."""
    size = len(vector)
    row = len(packed) * LANES
    for i in range(size - 1, first - 1, -1):
        row -= (size - i) * LANES
        entry = load(vector, i * LANES)
        for j in range((size - i - 1) * LANES, 0, -LANES):
            entry = entry - load(packed, row + j) * load(vector, i * LANES + j)
        store(vector, i * LANES, entry * load(packed, row))


@compiled(f"(i8, i8, i8, {_PAIRS}, f4[:, ::1], f4[::1], f4[:, ::1], f4, b1, UniTuple(f4[:, ::1], 6))")
def _solve_rows(
    start: int,
    end: int,
    per_instance: int,
    pairs: tuple[Array, ...],
    table: Array,
    offsets: Array,
    prior: Array,
    inflation: float,
    summed: bool,
    arrays: tuple[Array, ...],
) -> None:
    """The `table` holds the rows' sums if they are `summed`. Of the `arrays`, only those with rows are used."""
    rows, normals, moments, solution, sample, inverse = arrays
    size = prior.shape[1]
    width = table.shape[1]
    first_moment = width - (size + LANES - 1) // LANES * LANES
    items = len(table) // len(prior)
    sums = np.empty((LANES, width), np.float32)
    vector = np.zeros((size, LANES), np.float32)
    packed, inverted = np.ones((2, size * (size + 1) // 2, LANES), np.float32)
    first = start
    while first < end:
        # The rows in the lanes share a prior.
        instance = first // per_instance
        count = min(LANES, end - first, (instance + 1) * per_instance - first)
        for lane in range(0 if summed else count):
            shift = (instance - first - lane) * items
            _user_sums(first + lane, shift, pairs, table, offsets, sums, lane * width, first_moment)
        for lane in range(count):
            for j in range(0, width if summed else 0, LANES):
                store(sums, lane * width + j, load(table, (first + lane) * width + j))
        _to_lanes(sums, 0, count, 0, packed)
        _to_lanes(sums, 0, count, first_moment, vector)
        diagonal = 0
        for i in range(size):
            store(packed, diagonal, (load(packed, diagonal) + splat(prior[instance, i])) * splat(inflation))
            diagonal += (size - i) * LANES
        _cholesky(packed, size)
        if len(moments):
            _from_lanes(vector, moments, first, count)
        if len(rows):
            _to_lanes(rows, first, count, 0, vector)
        if len(solution):
            _forward(packed, vector, 0)
            _backward(packed, vector, 0)
            _from_lanes(vector, solution, first, count)
        if len(sample):
            _to_lanes(normals, first, count, 0, vector)
            _backward(packed, vector, 0)
            _from_lanes(vector, sample, first, count)
        if len(inverse):
            place = 0
            for i in range(size):
                for j in range(i, size):
                    store(vector, j * LANES, splat(_ONE if i == j else _ZERO))
                _forward(packed, vector, i)
                _backward(packed, vector, i)
                for j in range(i, size):
                    store(inverted, place, load(vector, j * LANES) * splat(_ONE if i == j else _ONE + _ONE))
                    place += LANES
            _from_lanes(inverted, inverse, first, count)
        first += count


def add_entries(pairs: Pairs, factors: Factors, out: Tensor, kept: float) -> Tensor:
    """See `entries`."""
    instances, users, items = pairs.shape
    size = factors.items.shape[2]
    table = _aligned(instances, items, _padded(size, LANES))
    table[..., :size] = factors.items.numpy()
    arrays = map(host_view, (pairs.keys, pairs.starts, factors.users.flatten(0, 1), out))
    in_shares(_add_entries, instances * users, len(pairs) * table.shape[2], *arrays, table, kept)
    return out


@compiled("(i8, i8, i8[::1], i4[::1], f4[:, ::1], f4[::1], f4[:, :, ::1], f4)")
def _add_entries(
    start: int, end: int, keys: Array, starts: Array, users: Array, out: Array, table: Array, kept: float
) -> None:
    instances, items, width = table.shape
    size = users.shape[1]
    zero = splat(_ZERO)
    for user in range(start, end):
        shift = (user // (len(users) // instances) - user) * items
        for j in range(0, size, 2 * LANES):
            # Most rows fit two registers.
            left = load_some(users, user * size + j, size - j, zero)
            right = load_some(users, user * size + j + LANES, size - j - LANES, zero)
            second = LANES if j + LANES < size else 0
            share = _ONE if j else kept
            for k in range(np.uint64(starts[user]), np.uint64(starts[user + 1])):
                at = (keys[k] + shift) * width + j
                total = lane_sum(fma(left, load(table, at), right * load(table, at + second)))
                out[k] = total + share * out[k] if share else total
