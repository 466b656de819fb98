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
    names = [name for name in ("rewards", "bought", "prices") if name in columns]
    arrays = {"user ids": users.places(columns["user_ids"]), "item ids": items.places(columns["item_ids"])}
    arrays |= {name: np.atleast_1d(numeric_array(name, columns[name])) for name in names}
    if columns["times"] is not None:
        from ilap_torch.provider._attributes import moments

        arrays["times"] = moments(columns["times"])
    ids = None
    if columns["event_ids"] is not None:
        ids = checked_ids("event", columns["event_ids"])
    # A list of one is more likely a slip than a short way to write many.
    single = {name for name in arrays if _is_one_value(columns[name.replace(" ", "_")])} - {names[0]}
    shapes = {name: each.shape for name, each in arrays.items() if name not in single}
    shapes |= {} if ids is None else {"event ids": (len(ids),)}
    if len(set(shapes.values())) > 1 or len(shapes[names[0]]) > 1:
        sizes = (f"{name} of shape {shape}" if shape[1:] else f"{shape[0]} {name}" for name, shape in shapes.items())
        raise InputError(f"There are {' and '.join(sizes)}. They must be flat, and of the same length.")
    arrays = {
        name: np.broadcast_to(each, shapes[names[0]]) if name in single else each for name, each in arrays.items()
    }
    masks = [np.ma.getmaskarray(columns[name]) for name in names if np.ma.isMaskedArray(columns[name])]
    if masks:
        kept = ~np.broadcast_to(np.logical_or.reduce(np.broadcast_arrays(*masks)), shapes[names[0]])
        arrays = {name: each[kept] for name, each in arrays.items()}
        ids = ids and [ids[place] for place in np.flatnonzero(kept)]
    times = arrays.pop("times", None)
    kind = Purchases if names[1:] else Feedback
    return Delivery(kind(*arrays.values()), times, ids)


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
