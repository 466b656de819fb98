"""A `Limit` is a bound on the pairs of groups of users and groups of items."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

# Series are `ArrayLike`.
Labels: TypeAlias = str | Iterable[Hashable | list[Hashable]] | Mapping[Any, Hashable | list[Hashable]] | ArrayLike
Bound: TypeAlias = float | Mapping[Any, float] | ArrayLike


@dataclass(frozen=True, eq=False)
class Limit:
    """For every group of users and every group of items, the allocated pairs number from `at_least` to `at_most`.

    Limits whose sets of pairs form two nested families keep the problem a network, which is solved exactly at any size
    (Budish, Che, Kojima and Milgrom, "Designing random allocation mechanisms", 2013).

    Args:
        users, items: how that side is grouped. None is all together, and "each" is one by one. Or a label for each id:
            a sequence in id order, a mapping or a series. None is no group, and a list is several.
        at_most, at_least: a whole number. Where only one side is grouped, it may be a mapping or a series by label.
            A group that it leaves out has no such bound.

    Example:
        Two projects share a supervisor, who takes one student:

        >>> limit = Limit(items=["A", "A", "B"], at_most={"A": 1})
        >>> solve_market([[5, 4, 1], [5, 4, 3]], capacities=1, limits=[limit]).items.tolist()
        [0, 2]
    """

    users: Labels | None = None
    items: Labels | None = None
    at_most: Bound | None = None
    at_least: Bound | None = None
