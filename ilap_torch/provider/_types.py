"""This module holds what a provider takes, and what it returns."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple, TypeAlias, TypeVar
from uuid import UUID

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import sparray, spmatrix

from ilap_torch.provider._vocabulary import Id

Value = TypeVar("Value")
# Tensors, series and frames are all `ArrayLike`.
Ids: TypeAlias = Iterable[Id] | ArrayLike
ById: TypeAlias = Mapping[str, Value] | Mapping[int, Value] | Mapping[UUID, Value] | Mapping[Id, Value]
Counts: TypeAlias = ArrayLike | ById[int]
FeatureTable: TypeAlias = ArrayLike | ById[ArrayLike | Mapping[str, object]]
Moment: TypeAlias = float | str | date | np.datetime64
Eligible: TypeAlias = ArrayLike | sparray | spmatrix | ById[Ids]


@dataclass(frozen=True)
class Offers:
    """This is one round's result: `users[k]` is offered `items[k]`.

    Attributes:
        users, items: the ids of the pairs [K].
        prices: what to ask for each item [M], in the order of `Provider.items` and in reward units.
        equilibrium_prices: the same before the pricing rule's discount.
        propensities: for each pair [K] that was drawn by lot, the chance of its item, given that its user got a seat
            by lot. It is NaN for the others.
        gap, supported: as for `solve_market`, on the policy's scores.

    Example:
        >>> offer = Provider(["ann"], ["bar"]).offer(1)
        >>> list(zip(offer.users, offer.items, offer.prices.tolist()))
        [('ann', 'bar', 0.0)]
    """

    users: list[Id]
    items: list[Id]
    prices: np.ndarray
    equilibrium_prices: np.ndarray
    gap: float = 0.0
    supported: bool = True
    propensities: np.ndarray = field(default_factory=lambda: np.zeros(0))


class Served(NamedTuple):
    """This is what a pacer gives a request: the `item`, and the `price` to ask for it, in reward units.

    Example:
        >>> Provider(["ann"], ["bar"]).pacer({"bar": 5}, expected=1).serve("ann")
        Served(item='bar', price=0.0)
    """

    item: Id
    price: float


class Prediction(NamedTuple):
    """This has the expected reward of each pair [K], and the standard deviation of that estimate, in reward units.

    Example:
        >>> mean, deviation = Provider(["ann"], ["window", "bar"], "bayes").predict("ann", "bar")
        >>> mean.shape
        (1,)
    """

    mean: np.ndarray
    deviation: np.ndarray


class Rewards(NamedTuple):
    """`users[k]` gave `items[k]` the reward `rewards[k]`.

    Example:
        >>> provider = Provider(["ann"], ["bar"], "bayes", max_reward=5)
        >>> provider.observe(["ann"] * 41, ["bar"] * 41, [3, 4] * 20 + [44])
        >>> provider.outliers.rewards.tolist()
        [44.0]
    """

    users: list[Id]
    items: list[Id]
    rewards: np.ndarray
