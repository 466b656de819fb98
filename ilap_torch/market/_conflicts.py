"""This module holds the errors for minimums and rules that cannot all hold, in the caller's own ids and labels."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from ilap_torch.core.errors import InputError
from ilap_torch.market._allocation import NO_PAIRS
from ilap_torch.market.problem import Market

if TYPE_CHECKING:
    from ilap_torch.market.back_ends import Shortfall

# A message names at most so many items, and so many bounds on each side.
_MOST_ITEMS = 12
_MOST_BOUNDS = 4


def require_consistent(market: Market) -> None:
    """Raise `InputError` if a lower bound is above its own upper bound."""
    if market.minimums is not None:
        overfull = np.flatnonzero(market.minimums > market.capacities)
        if len(overfull):
            item = overfull[0]
            raise InputError(
                f"The minimum of item {_name(market, item)} is {market.minimums[item]}, which is above its capacity of "
                f"{market.capacities[item]}. Lower the one, or raise the other."
            )
    for rule in market.rules:
        if rule.compels:
            rows = rule.rows(NO_PAIRS)
            crossed = rows.keys[rows.low > rows.high]
            if len(crossed):
                key = crossed[0].item()
                raise _between([rule.says(key, False)], [rule.says(key, True)])


def conflict(market: Market, shortfall: "Shortfall") -> InputError:
    """Put a shortfall in words. All processes must call this together."""
    if shortfall.proofs and not market.rules:
        return _of_minimums(market, shortfall.proofs[0].prices < 0, shortfall.loads)
    rules = market.all_rules()
    needs: dict[str, None] = {}
    limits: dict[str, None] = {}
    for place, key, is_upper in shortfall.bounds.tolist():
        of_its_kind = limits if is_upper else needs
        of_its_kind[rules[place].says(key, bool(is_upper))] = None
    named = list(needs)[:_MOST_BOUNDS]
    return _between(needs, (limit for limit in limits if limit not in named))


def _of_minimums(market: Market, is_short: np.ndarray, loads: np.ndarray) -> InputError:
    items = np.flatnonzero(is_short)
    needed = sum(market.least[items].tolist())
    placed = int(loads[items].sum())
    names = ", ".join(_name(market, item) for item in items[:_MOST_ITEMS])
    if len(items) > _MOST_ITEMS:
        names += f" and {len(items) - _MOST_ITEMS:,} more"
    if len(items) > 1:
        need = f"items {names} need {needed:,} in all"
    else:
        need = f"item {names} needs {needed:,}"
    return InputError(
        f"The minimums cannot be met: {need}, but the eligible users can take only {placed:,}, a "
        f"shortfall of {needed - placed:,}. Lower the minimums, raise the demands, or allow more pairs."
    )


def _between(needs: Iterable[str], limits: Iterable[str]) -> InputError:
    against = _some(list(limits)) or "too few pairs are eligible (one needs a value, and its user a demand)"
    return InputError(
        f"These rules cannot all hold: {_some(list(needs))}, but {against}. Loosen one of them, or allow more pairs."
    )


def _some(bounds: list[str]) -> str:
    if len(bounds) > _MOST_BOUNDS:
        bounds = [*bounds[:_MOST_BOUNDS], f"and {len(bounds) - _MOST_BOUNDS:,} more"]
    return "; ".join(bounds)


def _name(market: Market, item: int) -> str:
    if market.item_ids:
        return repr(market.item_ids[item])
    return repr(int(item))
