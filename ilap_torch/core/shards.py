"""This module holds the processes among which a market's users are sharded.

Items, and all that belongs to them, are replicated.

Whatever holds users is handed their `Shards`: a problem, a market, a table of pairs. One process is a group of one,
`ALONE`, in which each operation here is the identity. `collectives` has the operations for several.

Every process must make the same calls in the same order. So a branch that holds a call must hang on a number that all
of them have got from one.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from math import fsum
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ilap_torch.core.memory import require_memory
from ilap_torch.core.seeding import stream

if TYPE_CHECKING:
    import torch
    from torch.distributed import ProcessGroup

# A number, an array or a tensor, of the same shape and type in every process.
Numbers = TypeVar("Numbers")


class Shards:
    """This process's `rank` among `size` of them, which make up a `group` of `torch.distributed` if there is one."""

    rank = 0
    size = 1
    group: "ProcessGroup | None" = None

    @property
    def is_first(self) -> bool:
        """The first process solves the exact LP, and writes what is written once."""
        return self.rank == 0

    def share(self, count: int) -> range:
        """This process's even share of so many users."""
        return range(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def stream(self, seed: int, instance: int, purpose: str, round_number: int = 0) -> np.random.Generator:
        """Return a `seeding.stream` that is independent of the other processes'."""
        if self.rank:
            purpose = f"{purpose} in process {self.rank}"
        return stream(seed, instance, purpose, round_number)

    @contextmanager
    def entered(self, call: str = "") -> Iterator[None]:
        """Within this `call`, an error in one process is raised in all."""
        yield

    def for_side(self, of_users: bool) -> "Shards":
        """Return the processes that share one side. Each process is alone with all of the items."""
        return self if of_users else ALONE

    def __deepcopy__(self, memo: dict[int, Any]) -> "Shards":
        """A copy of a policy or a market belongs to the same processes."""
        return self

    def use_gpu(self, device: "torch.device") -> None:
        """Use this device from now on. A command makes its group before it knows its device."""

    def agree(self) -> None:
        """Go on only if no process has failed."""

    def require_same(self, what: str, *values: Any) -> None:
        """Raise `InputError` unless all processes have these `values`: arrays, bytes or plain values."""

    def refuse(self, what: str) -> None:
        """Raise `InputError` in a group, since this cannot be sharded."""

    def sum(self, numbers: Numbers) -> Numbers:
        return numbers

    def sums(self, *tensors: Numbers) -> Sequence[Numbers]:
        """Sum several tensors of one type over the processes, in one call."""
        return tensors

    def sum_on_machine(self, size: float, place: str = "host") -> float:
        """Add up the sizes of the processes that share this machine, and this `place` in it, such as a GPU."""
        return size

    def require_memory(
        self, needed: float, what: str, cure: str, available: int | None = None, place: str = "host"
    ) -> None:
        """Raise unless the needs of all the processes that share this `place` fit in it together."""
        together = self.sum_on_machine(needed, place)
        if together > needed:
            what = f"{what} with the other processes on this machine,"
        require_memory(together, what, cure, available)

    def fsum(self, numbers: list[float]) -> float:
        """Return the correctly rounded sum, which is the same however the numbers are shared."""
        return fsum(numbers)

    def max(self, numbers: Numbers) -> Numbers:
        return numbers

    def any(self, flag: Any) -> bool:
        return bool(flag)

    def mean(self, own: Numbers, count: float) -> Numbers:
        """Return the mean of all numbers, from each process's `own` mean of so many."""
        return own

    def median(self, own: float, count: int) -> float:
        """Return about the median of all numbers, from each process's `own` median of so many."""
        return own

    def sketch(self, ascending: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ascending numbers that stand for all processes', and how many each stands for.

        The tails are the finest.
        """
        return ascending, np.ones(len(ascending), np.int64)

    def before(self, numbers: Numbers) -> Numbers | int:
        """Return the sum over the processes of lower rank."""
        return 0

    def first(self, numbers: Numbers) -> Numbers:
        """Return the first process's numbers. Replicas may round differently on different processors."""
        return numbers

    def common(self, generator: np.random.Generator) -> np.random.Generator:
        """Return a generator that draws the same in every process."""
        return generator

    def gather(self, array: np.ndarray) -> np.ndarray:
        """Return all processes' rows, by rank."""
        return array

    def gather_list(self, values: Sequence[Any]) -> Sequence[Any]:
        """Return all processes' values by rank, for text, numbers and lists of them.

        Anything else comes back as text.
        """
        return values

    def collect(self, *vectors: np.ndarray) -> Sequence[np.ndarray]:
        """Gather each vector in the first process. The others get empty ones."""
        return vectors

    def scatter(self, array: np.ndarray, count: int) -> np.ndarray:
        """Undo a `collect`, to which this process gave so many rows."""
        return array

    def exchange(self, parts: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Give each process its part, and get one from each."""
        return list(parts)


ALONE = Shards()
