"""One round's constraints, and what is offered under them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, issparse

from ilap_torch.core.errors import InputError, check_choice
from ilap_torch.core.frames import as_pandas, is_pandas
from ilap_torch.core.shards import shards

if TYPE_CHECKING:
    from ilap_torch.market.rules import Rules
    from ilap_torch.matrices import Pairs

# No market has more users or items, so a larger bound on pairs means the same as this one.
_UNLIMITED = 2**31 - 1
# Seats are counted in float64, which holds every whole number below this one.
MOST_SEATS = 2**53
_SMALL_TABLE = 2**17


class Allocation(NamedTuple):
    """The allocated pairs (the paper's A_t), as two index arrays [K] sorted by user."""

    users: np.ndarray
    items: np.ndarray


class Cleared(NamedTuple):
    """An optimal allocation, equilibrium `prices` [M], and a `warm_start` [M] for the next, similar market.

    Under rules, the optimum may be the share `gap` better, and the prices may not have `supported` the allocation.
    """

    allocation: Allocation
    prices: np.ndarray
    warm_start: np.ndarray
    gap: float = 0.0
    supported: bool = True


@dataclass(frozen=True)
class Offer:
    """An allocation with its offered and its equilibrium prices, both [M]. See `Cleared` for the others."""

    allocation: Allocation
    prices: np.ndarray
    equilibrium_prices: np.ndarray
    gap: float = 0.0
    supported: bool = True


class Allowed(NamedTuple):
    """Eligibility without a mask: the `limited` users [L] may have only the pairs with these ascending flat `keys`."""

    limited: np.ndarray
    keys: np.ndarray


@dataclass(frozen=True)
class Market:
    """Capacities [M], demands [N], and which pairs may be allocated: a mask [N, M], lists, or None for all.

    Whatever `eligible` says, the `excluded` pairs may not be. Each set of them is ascending flat keys, or `Pairs`.
    Its lower bounds are the items' `minimums` [M], and to `fill` as much demand as it can. It may have
    further `rules`. Among several processes each has its own users, but the rules are of all users, by rank.

    The capacities and minimums count pairs. Where users have sizes, those that were stated count `seats` [2, M].
    """

    capacities: np.ndarray
    demands: np.ndarray
    eligible: np.ndarray | Allowed | None = None
    excluded: "tuple[np.ndarray | Pairs, ...]" = ()
    minimums: np.ndarray | None = None
    fill: bool = False
    rules: "Rules | None" = None
    seats: np.ndarray | None = None

    @classmethod
    def checked(
        cls,
        users: int,
        items: int,
        capacities: Any,
        demands: Any,
        eligible: Any,
        minimums: Any = None,
        fill: bool = False,
    ) -> "Market":
        """Build a market from a caller's numbers or arrays, or say what is wrong with them."""
        if eligible is not None and not isinstance(eligible, Allowed):
            eligible = _stored(eligible, users, items) if issparse(eligible) else _mask(eligible, users, items)
        capacities = whole_numbers("capacities", capacities, items, MOST_SEATS)
        demands = whole_numbers("demands", demands, users)
        minimums = whole_numbers("minimums", 0 if minimums is None else minimums, items, MOST_SEATS)
        fill = bool(check_choice("fill", fill, (False, True)))
        seats = np.stack([capacities, minimums])
        shards().require_same("their capacities, minimums or fill", seats, fill)
        capacities, minimums = np.minimum(seats, _UNLIMITED)
        return cls(capacities, demands, eligible, (), minimums if minimums.any() else None, fill, seats=seats)

    def only(self, users: range) -> "Market":
        """A process's share of a whole market. `excluded` must be keys."""
        width = len(self.capacities)

        def own(numbers: Any, scale: int) -> np.ndarray:
            return numbers[(numbers >= users.start * scale) & (numbers < users.stop * scale)] - users.start * scale

        eligible, rows = self.eligible, slice(users.start, users.stop)
        if isinstance(eligible, Allowed):
            eligible = Allowed(own(eligible.limited, 1), own(eligible.keys, width))
        elif eligible is not None:
            eligible = eligible[rows]
        excluded = tuple(own(keys, width) for keys in self.excluded)
        return replace(self, demands=self.demands[rows], eligible=eligible, excluded=excluded)

    @property
    def has_lower_bounds(self) -> bool:
        return self.fill or self.minimums is not None

    @property
    def least(self) -> np.ndarray:
        """The minimums [M], or zeros."""
        return np.zeros(len(self.capacities), np.int64) if self.minimums is None else self.minimums

    @cached_property
    def own_size(self) -> tuple[int, int]:
        """How many of this process's users want anything, and how many items they want in all."""
        return int(np.count_nonzero(self.demands)), int(np.minimum(self.demands, len(self.capacities)).sum())

    @cached_property
    def active(self) -> int:
        """How many users want anything, in all processes."""
        return shards().sum(self.own_size[0])

    @cached_property
    def wanted(self) -> int:
        """How many items they want in all."""
        return shards().sum(self.own_size[1])

    @property
    def is_small_assignment(self) -> bool:
        """Whether it has demands of one, no lower bounds, and few users by seats, all in one process."""
        seats = max(np.minimum(self.capacities, self.active + 1).sum(), len(self.capacities))
        small = self.active * seats <= _SMALL_TABLE and shards().size == 1
        return self.wanted == self.active and not self.has_lower_bounds and bool(small)

    @property
    def floors(self) -> np.ndarray:
        """What a pair's value must exceed to be of use, by item [M]. Only a lower bound makes a loss worth having."""
        bound = self.fill or self.least > 0
        return np.where(self.capacities == 0, np.inf, np.where(bound, -np.inf, 0))


def require_sound(finite: Any) -> None:
    if not finite:
        raise FloatingPointError("The values to allocate on contain NaN or infinity.")


def flat_keys_of(matrix: csr_array) -> np.ndarray:
    """Those of its stored pairs. They ascend if it has no duplicates."""
    return np.repeat(np.arange(matrix.shape[0]) * matrix.shape[1], np.diff(matrix.indptr)) + matrix.indices


def _stored(eligible: Any, users: int, items: int) -> Allowed:
    """A pair that is stored twice is no mistake, but one that is stored as false is not eligible."""
    if eligible.shape != (users, items) or not np.isin(eligible.tocoo().data, (0, 1)).all():
        raise _misfit(eligible.shape, users, items)
    matrix = csr_array(eligible.astype(bool))
    matrix.sum_duplicates()
    return Allowed(np.arange(users), flat_keys_of(matrix)[matrix.data])


def _misfit(shape: tuple[int, ...], users: int, items: int) -> InputError:
    return InputError(
        f"eligible must hold true or false for each of {users} users x {items} items; it has shape {shape}."
    )


def _mask(eligible: Any, users: int, items: int) -> np.ndarray:
    if hasattr(eligible, "detach") and eligible.element_size() == 1:
        eligible = eligible.cpu().numpy()
    # As numbers, a large mask would take eight times the memory.
    mask = eligible if type(eligible) is np.ndarray and eligible.dtype == bool else numeric_array("eligible", eligible)
    if mask.shape != (users, items) or not (mask.dtype == bool or np.isin(mask, (0, 1)).all()):
        raise _misfit(mask.shape, users, items)
    return mask.astype(bool, copy=False)


def numeric_array(name: str, values: Any) -> np.ndarray:
    """Turn a number, list, array or tensor on any device into a float64 array. What is masked becomes NaN."""
    if hasattr(values, "detach"):
        values = values.detach().cpu().double().numpy()
    try:
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(np.float64), np.nan)
        if is_pandas(values := as_pandas(values)):
            return values.to_numpy(np.float64, na_value=np.nan)
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers in rows of equal length: {error}") from None


def whole_numbers(name: str, values: Any, length: int, unlimited: int = _UNLIMITED) -> np.ndarray:
    """Return one non-negative integer for each of `length` places; a single number serves for all.

    No count can reach `unlimited`, which therefore stands for infinity and for any larger number.
    """
    numbers = numeric_array(name, values)
    if numbers.shape not in ((), (length,)):
        raise InputError(f"{name} must be one number or {length} numbers, not shape {numbers.shape}.")
    if (wrong := numbers != np.floor(np.abs(numbers))).any():
        place = f" at position {wrong.argmax()}" if numbers.ndim else ""
        raise InputError(
            f"{name} must be whole numbers and not negative; found {numbers.flat[wrong.argmax()]:g}{place}."
        )
    return np.full(length, np.minimum(numbers, unlimited), np.int64)
