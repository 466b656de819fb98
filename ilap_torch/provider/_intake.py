"""This module turns the columns that a caller gives into checked events, on the policy's scale."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from ilap_torch.core.errors import InputError
from ilap_torch.core.frames import side_by_side
from ilap_torch.market import numeric_array
from ilap_torch.policies import Events, Feedback, Model, Purchases
from ilap_torch.provider._vocabulary import Id, Vocabulary, checked_ids

# A reward this many times `max_reward` is no noise, and would swamp float32 sums for good.
WILDEST = 1e4
# Noise alone seldom takes a reward this many times `max_reward`.
_FAR_ABOVE = 2


class Delivery(NamedTuple):
    """These are some `events` [K], and their `times` and `ids` if they have any."""

    events: Events
    times: np.ndarray | None
    ids: list[Id] | None


def delivery(users: Vocabulary, items: Vocabulary, **given: Any) -> Delivery:
    """Make a delivery from `user_ids`, `item_ids`, `rewards` or else `bought` and `prices`, `times` and `event_ids`.

    One value stands for all the events, but for their ids. Those with a masked number are skipped.
    """
    columns = dict(zip(given, side_by_side(**given), strict=True))
    amounts: list[str] = [name for name in ("rewards", "bought", "prices") if name in columns]
    arrays = {"user_ids": users.places(columns["user_ids"]), "item_ids": items.places(columns["item_ids"])}
    for name in amounts:
        arrays[name] = np.atleast_1d(numeric_array(name, columns[name]))
    if columns["times"] is not None:
        from ilap_torch.provider._attributes import moments

        arrays["times"] = moments(columns["times"])
    ids = None
    if columns["event_ids"] is not None:
        ids = checked_ids("event", columns["event_ids"])

    # The first of the amounts says how many events there are.
    shape = arrays[amounts[0]].shape
    shapes = {}
    for name, array in arrays.items():
        # A list of one is more likely a slip than a short way to write many.
        if name == amounts[0] or not _is_one_value(columns[name]):
            shapes[name] = array.shape
    if ids is not None:
        shapes["event_ids"] = (len(ids),)
    _require_one_length(shapes)
    for name in arrays.keys() - shapes.keys():
        arrays[name] = np.broadcast_to(arrays[name], shape)

    masks = [np.ma.getmaskarray(columns[name]) for name in amounts if np.ma.isMaskedArray(columns[name])]
    if masks:
        kept = np.ones(shape, bool)
        for mask in masks:
            kept &= ~mask
        arrays = {name: array[kept] for name, array in arrays.items()}
        if ids:
            ids = [ids[place] for place in np.flatnonzero(kept)]

    times = arrays.pop("times", None)
    if "prices" in arrays:
        return Delivery(Purchases(*arrays.values()), times, ids)
    return Delivery(Feedback(*arrays.values()), times, ids)


def _require_one_length(shapes: dict[str, tuple[int, ...]]) -> None:
    """Raise `InputError` unless the columns with these shapes are flat, and equally long."""
    is_flat = all(len(shape) == 1 for shape in shapes.values())
    if is_flat and len(set(shapes.values())) == 1:
        return
    sizes = []
    for name, shape in shapes.items():
        words = name.replace("_", " ")
        if len(shape) > 1:
            sizes.append(f"{words} of shape {shape}")
        else:
            sizes.append(f"{shape[0]} {words}")
    raise InputError(f"There are {' and '.join(sizes)}. They must be flat, and of the same length.")


def _is_one_value(column: Any) -> bool:
    return isinstance(column, str) or getattr(column, "ndim", None) == 0 or not hasattr(column, "__iter__")


def scaled(events: Events, model: Model, unit: float) -> Events:
    """Return the events with their rewards or prices divided by the top of their scale, the `unit`."""
    if isinstance(events, Purchases):
        what = "price"
        numbers = events.prices
    else:
        what = "reward"
        numbers = events.rewards
    wild = ~(np.abs(numbers) <= WILDEST * unit)
    if model.drops_outliers and wild.sum() < len(wild) / 10:
        wild = ~np.isfinite(numbers / unit)
    wrong = np.flatnonzero(wild)
    if len(wrong):
        place = wrong[0]
        raise InputError(
            f"The {what} at position {place} is {numbers[place]}. {what.title()}s must be finite, not NaN, and on "
            f"the scale of max_reward={unit:g}. Leave out the pairs that have no feedback."
        )
    if isinstance(events, Purchases):
        wrong = np.flatnonzero((events.rewards != 0) & (events.rewards != 1))
        if len(wrong):
            place = wrong[0]
            raise InputError(f"bought is {events.rewards[place]:g} at position {place}. It must be true or false.")
        return events._replace(prices=numbers / unit)
    model.check(numbers / unit)
    if (numbers > _FAR_ABOVE * unit).sum() > np.count_nonzero(numbers) / 4:
        # The caller of `observe`, beyond its decorator.
        warnings.warn(
            f"Many rewards are far above max_reward={unit:g}. Set it to the top of their scale.", stacklevel=5
        )
    return events._replace(rewards=numbers / unit)
