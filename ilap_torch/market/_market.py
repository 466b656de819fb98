"""One round's constraints, and what is offered under them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ilap_torch.core.errors import InputError

# No market has more users or items, so larger capacities and demands mean the same as this one.
_UNLIMITED = 2**31 - 1


class Allocation(NamedTuple):
    """The allocated pairs (the paper's A_t), as two index arrays [K] sorted by user."""

    users: np.ndarray
    items: np.ndarray


@dataclass(frozen=True)
class Offer:
    """An allocation with its offered and its equilibrium prices, both [M]."""

    allocation: Allocation
    prices: np.ndarray
    equilibrium_prices: np.ndarray


@dataclass(frozen=True)
class Market:
    """Capacities [M], demands [N], and which pairs may be allocated [N, M] (None for all)."""

    capacities: np.ndarray
    demands: np.ndarray
    eligible: np.ndarray | None = None

    @classmethod
    def checked(cls, users: int, items: int, capacities: Any, demands: Any, eligible: Any) -> "Market":
        """Build a market from a caller's numbers or arrays, or say what is wrong with them."""
        if eligible is not None:
            eligible = numeric_array("eligible", eligible)
            if eligible.shape != (users, items) or not np.isin(eligible, (0, 1)).all():
                raise InputError(
                    f"eligible must hold true or false for each of {users} users x {items} items; "
                    f"it has shape {eligible.shape}."
                )
            eligible = eligible.astype(bool)
        return cls(whole_numbers("capacities", capacities, items), whole_numbers("demands", demands, users), eligible)

    def among(self, users: np.ndarray) -> "Market":
        """The market of these users alone."""
        eligible = None if self.eligible is None else self.eligible[users]
        return Market(self.capacities, self.demands[users], eligible)

    def masked(self, values: np.ndarray) -> np.ndarray:
        """`values` [N, M] with minus infinity for the pairs that are not eligible."""
        return values if self.eligible is None else np.where(self.eligible, values, -np.inf)


def numeric_array(name: str, values: Any) -> np.ndarray:
    """Turn a number, list, array or tensor on any device into a float64 array."""
    if hasattr(values, "detach"):
        values = values.detach().cpu().double().numpy()
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers in rows of equal length: {error}") from None


def whole_numbers(name: str, values: Any, length: int) -> np.ndarray:
    """One non-negative integer for each of `length` places; a single number serves for all."""
    numbers = numeric_array(name, values)
    if numbers.shape not in ((), (length,)):
        raise InputError(f"{name} must be one number or {length} numbers, not shape {numbers.shape}.")
    wrong = np.flatnonzero(~np.isfinite(numbers) | (numbers < 0) | (numbers != np.floor(numbers)))
    if wrong.size:
        place = f" at position {wrong[0]}" if numbers.ndim else ""
        raise InputError(f"{name} must be whole numbers and not negative; found {numbers.flat[wrong[0]]:g}{place}.")
    return np.broadcast_to(np.minimum(numbers, _UNLIMITED), (length,)).astype(np.int64)
