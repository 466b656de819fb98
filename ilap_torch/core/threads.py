"""Share work on the host among as many threads as torch is set to use.

Numba's own parallel loops are not safe after a fork, or beside torch on macOS. So kernels free the GIL, and run here.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

# Less work than this, in numbers read, is done sooner than a thread wakes.
_LEAST_WORK = 2**20
_this_thread = threading.local()


def thread_count(work: float) -> int:
    """How many threads to give a job that reads so many numbers."""
    if work < 2 * _LEAST_WORK or "torch" not in sys.modules or hasattr(_this_thread, "in_pool"):
        return 1
    return int(min(sys.modules["torch"].get_num_threads(), work // _LEAST_WORK))


def shares(size: int, count: int) -> list[tuple[int, int]]:
    """Where each of `count` equal shares of 0..size starts and ends."""
    return list(pairwise(size * share // count for share in range(count + 1)))


def in_parallel(function: Callable[[Task], Result], tasks: Iterable[Task], work: float) -> list[Result]:
    """The function's result for each task, in order. Together the tasks read `work` numbers."""
    if thread_count(work) == 1:
        return list(map(function, tasks))
    return list(_pool(os.getpid(), sys.modules["torch"].get_num_threads()).map(function, tasks))


def in_shares(kernel: Callable[..., None], size: int, work: float, *arguments: object) -> None:
    """Call kernel(start, end, *arguments) on shares of 0..size. Each thread takes several, in case one is held up."""
    count = thread_count(work)
    in_parallel(lambda share: kernel(*share, *arguments), shares(size, 4 * count if count > 1 else 1), work)


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """A forked `process` inherits no threads, and so gets a pool of its own."""
    return ThreadPoolExecutor(threads, "ilap", _keep_to_one_core)


def _keep_to_one_core() -> None:
    """OpenMP's count of threads belongs to the calling thread. torch sets it on first use, so that comes first."""
    from threadpoolctl import threadpool_limits

    _this_thread.in_pool = True
    sys.modules["torch"].get_num_threads()
    threadpool_limits(1, user_api="openmp")
