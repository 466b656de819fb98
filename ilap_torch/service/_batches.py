"""Let the calls that are waiting share one transaction, and so one wait for the disk."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

Question = TypeVar("Question")
Reply = TypeVar("Reply")

# A batch has at most so many calls, so that it holds no lock for long.
_LARGEST = 32


class Batches(Generic[Question, Reply]):
    """It hands a thread one batch after another. A call that finds it idle waits for no other.

    Args:
        work: returns a reply to each question of a batch, or the error to raise for it.
    """

    def __init__(self, work: Callable[[Sequence[Question]], Sequence[Reply | Exception]]) -> None:
        self._work = work
        self._waiting: deque[tuple[Question, asyncio.Future]] = deque()
        self._task: asyncio.Task | None = None

    async def ask(self, question: Question) -> Reply:
        future = asyncio.get_running_loop().create_future()
        self._waiting.append((question, future))
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._answer_all())
        reply = await asyncio.shield(future)
        if isinstance(reply, Exception):
            raise reply
        return reply

    async def _answer_all(self) -> None:
        while self._waiting:
            batch = [self._waiting.popleft() for _ in range(min(len(self._waiting), _LARGEST))]
            try:
                replies = await asyncio.to_thread(self._work, [question for question, _ in batch])
            except Exception as error:
                # Those behind would only wait as long for the same failure.
                batch += self._waiting
                self._waiting.clear()
                replies = [error] * len(batch)
            for (_, future), reply in zip(batch, replies, strict=True):
                future.set_result(reply)
