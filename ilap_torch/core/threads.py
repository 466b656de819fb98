"""Share work on the host among as many threads as torch is set to use.

Kernels free the GIL, and run on torch's own OpenMP team. Its threads spin for milliseconds after an operation, and a
second pool would wait that long for a core. Numba's parallel loops are not safe after a fork, or beside torch on macOS.
"""

import ctypes
import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache, lru_cache, partial
from itertools import pairwise
from threading import Event, Thread
from time import perf_counter
from typing import Any, TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

# Less work than this, in numbers read, is done sooner than a thread wakes.
_LEAST_WORK = 2**18
# A market of no more pairs than this is no quicker on two threads than on one.
_SMALL_MARKET = 2**19
# A team meets in microseconds, unless a thread waits for the scheduler. It is watched for so long.
_HELD_UP_SECONDS = 0.001
_TRIAL_SECONDS = 0.003
# This is OpenMP's omp_pause_soft, which keeps the settings.
_SOFT_PAUSE = 1
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def thread_count(work: float) -> int:
    """Return how many threads to give a job that reads so many numbers."""
    if work < 2 * _LEAST_WORK or "torch" not in sys.modules:
        return 1
    return int(min(sys.modules["torch"].get_num_threads(), work // _LEAST_WORK))


def shares(size: int, count: int) -> list[tuple[int, int]]:
    """Return where each of `count` equal shares of 0..size starts and ends."""
    return list(pairwise(size * share // count for share in range(count + 1)))


def in_parallel(function: Callable[[Task], Result], tasks: Iterable[Task], work: float) -> list[Result]:
    """Return the function's result for each task, in order. Together the tasks read `work` numbers."""
    count = thread_count(work)
    if count == 1:
        return list(map(function, tasks))
    start_team = _in_torch("GOMP_parallel")
    if start_team is None:
        with ThreadPoolExecutor(count) as pool:
            return list(pool.map(function, tasks))
    waiting = deque(enumerate(tasks))
    results = {}
    size = len(waiting)
    errors = list[BaseException]()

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
    pieces = 4 * count if count > 1 else 1
    in_parallel(lambda share: kernel(*share, *arguments), shares(size, pieces), work)


def _next(waiting: deque[Task]) -> Task | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def suited_to(pairs: int) -> AbstractContextManager[None]:
    """Return a context that fits this thread's team to a market with so many pairs.

    Between operations the team's threads spin, and one that shares its core then holds up the others for milliseconds.
    So a small market wakes no team. Where cores are shared, a large one's threads sleep while they wait. That changes
    no result, but would cost a fifth of the time where they are not.
    """
    if _in_torch("GOMP_parallel") is None or sys.modules["torch"].get_num_threads() == 1:
        return nullcontext()
    if pairs <= _SMALL_MARKET:
        return _alone()
    if _shares_cores(int(perf_counter())):
        return _not_spinning()
    return nullcontext()


@lru_cache(1)
def _shares_cores(second: int) -> bool:
    """Say whether the team's threads hold each other up. That is measured once in each `second`."""
    meet = partial(_in_torch("GOMP_parallel"), _in_torch("omp_get_thread_num"), None, 0, 0)
    # The first meeting may have to start them.
    meet()
    start = perf_counter()
    while perf_counter() - start < _TRIAL_SECONDS:
        before = perf_counter()
        meet()
        if perf_counter() - before > _HELD_UP_SECONDS:
            return True
    return False


@contextmanager
def _alone() -> Iterator[None]:
    """Give this thread no team. `torch.set_num_threads` would also bind any thread that starts meanwhile."""
    with ExitStack() as stack:
        set_threads = _in_torch("omp_set_num_threads")
        stack.callback(set_threads, sys.modules["torch"].get_num_threads())
        set_threads(1)
        set_mkl_threads = _in_torch("MKL_Set_Num_Threads_Local")
        if set_mkl_threads:
            stack.callback(set_mkl_threads, set_mkl_threads(1))
        yield


@contextmanager
def _not_spinning() -> Iterator[None]:
    """GNU OpenMP spins only briefly while it has more threads than there are cores. So keep a second team asleep."""
    is_over = Event()
    size = max((os.cpu_count() or 1) - sys.modules["torch"].get_num_threads(), 0) + 2

    def keep_team() -> None:
        _in_torch("GOMP_parallel")(_CALLBACK(lambda _: None), None, size, 0)
        is_over.wait()

    Thread(target=keep_team, daemon=True).start()
    try:
        yield
    finally:
        is_over.set()


def survive_forks() -> None:
    """A forked child has none of the team's threads, and would wait for them for good."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_dismiss_team, after_in_child=_do_without_team)


def _dismiss_team() -> None:
    """Parent and child then each make a new one when they need it."""
    dismiss = _in_torch("omp_pause_resource_all")
    if dismiss:
        dismiss(_SOFT_PAUSE)


def _do_without_team() -> None:
    """An OpenMP from before version 5 cannot dismiss its team."""
    if _in_torch("GOMP_parallel") and not _in_torch("omp_pause_resource_all"):
        sys.modules["torch"].set_num_threads(1)


def _in_torch(name: str) -> Any:
    """Return this C function of torch's libraries, or None if they lack it or are not loaded. Linux has them all."""
    module = sys.modules.get("torch._C")
    return module and getattr(_library(module.__file__), name, None)


_library = cache(ctypes.CDLL)
