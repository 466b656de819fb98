"""Share work on the host among as many threads as torch is set to use.

Kernels free the GIL, and run on torch's own OpenMP team. Its threads spin for milliseconds after each operation, so a
second pool would wait that long for a core. Numba's parallel loops are not safe after a fork, or beside torch on macOS.
"""

import ctypes
import sys
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

# Less work than this, in numbers read, is done sooner than a thread wakes.
_LEAST_WORK = 2**18
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def thread_count(work: float) -> int:
    """How many threads to give a job that reads so many numbers."""
    if work < 2 * _LEAST_WORK or "torch" not in sys.modules:
        return 1
    return int(min(sys.modules["torch"].get_num_threads(), work // _LEAST_WORK))


def shares(size: int, count: int) -> list[tuple[int, int]]:
    """Where each of `count` equal shares of 0..size starts and ends."""
    return list(pairwise(size * share // count for share in range(count + 1)))


def in_parallel(function: Callable[[Task], Result], tasks: Iterable[Task], work: float) -> list[Result]:
    """The function's result for each task, in order. Together the tasks read `work` numbers."""
    if (count := thread_count(work)) == 1:
        return list(map(function, tasks))
    if (start_team := _openmp()) is None:
        with ThreadPoolExecutor(count) as pool:
            return list(pool.map(function, tasks))
    waiting, results = deque(enumerate(tasks)), {}
    size, errors = len(waiting), list[BaseException]()

    def take_tasks(_: object) -> None:
        try:
            while not errors and (task := _next(waiting)):
                results[task[0]] = function(task[1])
        except BaseException as error:
            # It cannot pass through C.
            errors.append(error)

    # A team of another size would have to be made anew.
    start_team(_CALLBACK(take_tasks), None, sys.modules["torch"].get_num_threads(), 0)
    if errors:
        raise errors[0]
    return [results[number] for number in range(size)]


def in_shares(kernel: Callable[..., None], size: int, work: float, *arguments: object) -> None:
    """Call kernel(start, end, *arguments) on shares of 0..size. Each thread takes several, in case one is held up."""
    count = thread_count(work)
    in_parallel(lambda share: kernel(*share, *arguments), shares(size, 4 * count if count > 1 else 1), work)


def _next(waiting: deque[Task]) -> Task | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


@cache
def _openmp() -> Any:
    """The function that runs a callback on each of the team's threads, if torch's OpenMP has it, as on Linux."""
    return getattr(ctypes.CDLL(sys.modules["torch"]._C.__file__), "GOMP_parallel", None)
