"""This module counts the seconds spent in each phase."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from time import perf_counter
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Stopwatch:
    """Time in a phase within another counts for the inner one alone."""

    def __init__(self, clock: Callable[[], float] = perf_counter) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._clock = clock

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        started = self._clock()
        counted = sum(self.seconds.values())
        yield
        self.seconds[phase] += self._clock() - started - (sum(self.seconds.values()) - counted)

    @contextmanager
    def profiling(self) -> Iterator[None]:
        """Within this, the functions that are marked `profiled` count as phases too."""
        token = _profiler.set(self)
        try:
            yield
        finally:
            _profiler.reset(token)


_profiler: ContextVar[Stopwatch | None] = ContextVar("profiler", default=None)


def profiled(phase: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    def marked(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(function)
        def timed(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
            watch = _profiler.get()
            if watch is None:
                return function(*arguments, **options)
            with watch(phase):
                return function(*arguments, **options)

        return timed

    return marked
