"""This module checks the optimality conditions: how far each candidate is from changing sides at some prices."""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

from ilap_torch.core.fused import fused
from ilap_torch.market._arrays import Array, ByUser, cast, maxima, namespace, nonzero, select, sums


class Holdings(NamedTuple):
    """These are some pairs [K] with their `values`, which of them are `held`, and their users' `demands` [n].

    Only a GPU's kernel asks for their order `by_user`.
    """

    users: Array
    items: Array
    values: Array
    held: Array
    demands: Array
    by_user: Callable[[], ByUser]


class Rounding(NamedTuple):
    """Numbers are rounded to a relative `epsilon`. Those up to an `ordinary` size are forgiven that."""

    ordinary: float
    epsilon: float

    def __call__(self, numbers: Array) -> Array:
        """Return a bound on their rounding. It counts against the allocation if they are huge, and else for it."""
        return abs(numbers) * (2 * (abs(numbers) > self.ordinary) - 1) * (4 * self.epsilon)


class Slack(NamedTuple):
    """A pair's slack [K] is negative if it should change sides. A user [n] would take a surplus above the dual."""

    of_pairs: Array
    user_duals: Array


def least_held(pairs: Holdings, prices: Array, joining: float) -> Array:
    """Return what each user [n] would give up for another item: the least surplus held, or with room `joining`."""
    size = len(pairs.demands)
    holders, items, values = select(pairs.held, pairs.users, pairs.items, pairs.values)
    least = -maxima(holders, size, prices[items] - values)
    return namespace(least).where(sums(holders, size) < pairs.demands, least.clip(max=joining), least)


@fused("ilap_torch.market._triton_slack", "slack")
def slack(prices: Array, pairs: Holdings, joining: float, leaving: float | None, error: Rounding) -> Slack:
    """Check the pairs at the `prices` [2, M] that buyers see and that holders pay.

    A user with room would take a surplus above `joining`, and any user would give up one below `leaving`. If that is
    None, only the users' duals are found.
    """
    asked, paid = prices
    least = least_held(pairs, paid, joining)
    user_duals = least - cast(error(least), least.dtype)
    if leaving is None:
        return Slack(None, user_duals)

    held = nonzero(pairs.held)
    surplus = pairs.values - asked[pairs.items]
    surplus[held] = -inf
    enjoyed = pairs.values[held] - paid[pairs.items[held]]
    enjoyed -= error(enjoyed)
    rivals = maxima(pairs.users, len(pairs.demands), surplus, leaving)
    of_pairs = user_duals[pairs.users] - surplus
    of_pairs[held] = enjoyed - rivals[pairs.users[held]]
    return Slack(of_pairs, user_duals)
