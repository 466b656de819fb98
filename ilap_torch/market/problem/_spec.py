"""This module builds a market from a caller's keywords, for `solve_market`, `Provider` and the commands alike."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from ilap_torch.core.errors import InputError, check_choice, check_number
from ilap_torch.market._allocation import Allocation, flat_keys_of
from ilap_torch.market._numbers import MOST_SEATS, numeric_array, whole_numbers
from ilap_torch.market.problem._market import Allowed, Market
from ilap_torch.market.rules import (
    Closable,
    Limit,
    Pinned,
    Roster,
    Rule,
    Together,
    by_id,
    given_counts,
    given_pairs,
    listed,
)


def build_market(
    users: Roster,
    items: Roster,
    capacities: Any,
    demands: Any = 1,
    eligible: Any = None,
    *,
    excluded: tuple[Any, ...] = (),
    minimums: Any = None,
    fill: bool = False,
    limits: Limit | Iterable[Limit] | None = (),
    pinned: Any = None,
    weights: Any = None,
    previous: Any = None,
    change_cost: float = 0.0,
    fair: bool = False,
    closable: Any = False,
    sizes: Any = None,
    together: Any = None,
    time_limit: float = 60.0,
) -> Market:
    """Check these keywords of `solve_market`, or say what is wrong with them. A rule that changes nothing is left out.

    Each process states the rules of its own users, and gets those of all.
    """
    group = users.shards
    shape = len(users.ids), len(items.ids)
    eligible = _eligibility(eligible, shape)
    capacities = whole_numbers("capacities", capacities, shape[1], MOST_SEATS)
    demands = whole_numbers("demands", demands, shape[0])
    if minimums is not None:
        minimums = _unless_zero(whole_numbers("minimums", minimums, shape[1], MOST_SEATS))
    fill = bool(check_choice("fill", fill, (False, True)))
    group.require_same("their capacities, minimums or fill", capacities, minimums, fill)

    fair = bool(check_choice("fair", fair, (False, True)))
    change_cost = check_number("change_cost", change_cost, 0)
    if time_limit != inf:
        time_limit = check_number("time_limit", time_limit, 0, exclusive=True)
    limits = listed(() if limits is None else limits)
    group.require_same("their limits, change_cost or fair", len(limits), change_cost, fair)
    rules: list[Rule] = [given_counts(limit, users, items) for limit in limits]
    if group.any(pinned is not None):
        rules.append(_pinned(pinned, users, items))
    if together is not None:
        rules += _together(together, users)
    if group.any(previous is not None):
        previous = given_pairs("previous", previous, users, items)
    elif change_cost:
        raise InputError("A change cost needs the previous allocation. Give that too.")

    if sizes is not None:
        sizes = _sizes(sizes, users, demands)
    if group.any(weights is not None):
        weights = _weights(weights, users)
    market = Market(
        capacities,
        demands,
        eligible,
        excluded,
        minimums,
        fill or fair,
        tuple(rules),
        sizes=sizes,
        weights=weights,
        previous=previous,
        change_cost=change_cost,
        fair=fair,
        time_limit=time_limit,
        user_ids=users.ids,
        item_ids=items.ids,
        shards=group,
    )
    if closable is False:
        return market
    return _with_closable(market, closable, items)


def _unless_zero(minimums: np.ndarray) -> np.ndarray | None:
    return minimums if minimums.any() else None


def _eligibility(given: Any, shape: tuple[int, int]) -> np.ndarray | Allowed | None:
    if given is None or isinstance(given, Allowed):
        return given
    if issparse(given):
        # A pair that is stored twice is no mistake, but one that is stored as false is not eligible.
        _require_flags(given.tocoo().data, given.shape, shape)
        matrix = csr_array(given.astype(bool))
        matrix.sum_duplicates()
        return Allowed(np.arange(shape[0]), flat_keys_of(matrix)[matrix.data])
    if hasattr(given, "detach") and given.element_size() == 1:
        given = given.cpu().numpy()
    # As numbers, a large mask would take eight times the memory.
    is_mask = type(given) is np.ndarray and given.dtype == bool
    if is_mask:
        mask = given
    else:
        mask = numeric_array("eligible", given)
    _require_flags(mask, mask.shape, shape)
    return mask.astype(bool, copy=False)


def _require_flags(flags: np.ndarray, shape: tuple[int, ...], wanted: tuple[int, int]) -> None:
    if shape != wanted or not (flags.dtype == bool or np.isin(flags, (0, 1)).all()):
        users, items = wanted
        raise InputError(
            f"eligible must hold true or false for each of {users} users x {items} items; it has shape {shape}."
        )


def _pinned(given: Any, users: Roster, items: Roster) -> Pinned:
    group = users.shards
    own = given_pairs("pinned", given, users, items)
    pairs = Allocation(group.gather(own.users + group.before(len(users.ids))), group.gather(own.items))
    return Pinned(pairs, group.gather_list(users.ids), items.ids)


def _together(given: Any, users: Roster) -> list[Rule]:
    users.shards.refuse("The rule `together`, which is no network,")
    groups = listed(given)
    if isinstance(given, Mapping) or any(isinstance(each, str) or not isinstance(each, Iterable) for each in groups):
        raise InputError("together must be a list of groups, each a list of users, such as [[0, 1], [2, 5, 6]].")
    places = [sorted(set(users.places(list(each)).tolist())) for each in groups]
    if any(len(each) > 1 for each in places):
        return [Together(places, users.ids)]
    return []


def _sizes(given: Any, users: Roster, demands: np.ndarray) -> np.ndarray | None:
    users.shards.refuse("The rule `sizes`, which is no network,")
    sizes = whole_numbers("sizes", by_id("sizes", given, users, 1), len(demands), MOST_SEATS)
    in_play = sizes[demands > 0]
    if sum(in_play.tolist()) >= MOST_SEATS:
        raise InputError(
            f"The sizes must add up to less than {MOST_SEATS:,}, to be counted exactly. Use a larger unit."
        )
    return None if (in_play == 1).all() else sizes


def _weights(given: Any, users: Roster) -> np.ndarray | None:
    count = len(users.ids)
    if given is None:
        given = 1
    weights = numeric_array("weights", by_id("weights", given, users, 1))
    if weights.shape not in ((), (count,)):
        raise InputError(f"weights must be one number or {count} numbers, not shape {weights.shape}.")
    weights = np.full(count, weights)
    wrong = np.flatnonzero(~((weights >= 0) & (weights < inf)))
    if len(wrong):
        user = wrong[0]
        raise InputError(f"weights must be finite and not negative; user {users.ids[user]!r} has {weights[user]:g}.")
    return weights if users.shards.any((weights != 1).any()) else None


def _with_closable(market: Market, given: Any, items: Roster) -> Market:
    """Turn the minimums of the items that may close into a rule. One that any user meets alone needs none."""
    market.shards.refuse("The rule `closable`, which is no network,")
    flags = numeric_array("closable", by_id("closable", given, items, False))
    if flags.shape not in ((), (len(items.ids),)) or not np.isin(flags, (0, 1)).all():
        raise InputError(f"closable must be true or false, or one of those for each of the {len(items.ids)} items.")
    if market.sizes is None:
        sizes = np.ones(len(market.demands), np.int64)
    else:
        sizes = market.sizes
    closing = np.flatnonzero((flags == 1) & (market.least > sizes[market.demands > 0].min(initial=1)))
    rules = market.rules
    if len(closing):
        rules += (Closable(closing, market.least[closing], market.capacities[closing], sizes, items.ids),)
    return replace(market, minimums=_unless_zero(market.least * (flags == 0)), rules=rules)
