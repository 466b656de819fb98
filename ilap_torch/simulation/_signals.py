"""Stop a run between rounds, where its state is whole."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pytorch_lightning import Callback, Trainer

from ilap_torch.core.errors import InputError
from ilap_torch.core.shards import Shards
from ilap_torch.core.signals import StopRequest, handling, leave


class Stopper(Callback):
    """This ends the loop on a signal, or once `called_off` says that the run's sweep is stopping."""

    def __init__(self, save: Callable[[], None], called_off: Callable[[], bool], shards: Shards) -> None:
        self._shards = shards
        self._save = save
        self._called_off = called_off
        self._request = StopRequest()
        self._must_save = False
        self._before: dict[int, Any] = {}

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Hold signals back. At the end, whoever handled the signal before gets it: submitit then requeues the job."""
        with handling(self._note) as self._before:
            yield
        number = self._request.received
        if number and not self._called_off():
            earlier = self._before[number]
            (earlier if callable(earlier) else leave)(number, None)
            if not self._called_off():
                raise InputError(f"{signal.Signals(number).name} stopped the run. Start it again to go on.")

    def must_stop(self) -> bool:
        """A signal to any process counts for all."""
        number = self._shards.max(self._request.received or 0)
        if number:
            self._request.received = number
        return bool(number) or self._called_off()

    def _note(self, number: int, frame: object) -> None:
        if number == signal.SIGTERM and getattr(self._before[number], "__module__", "").startswith("submitit"):
            # Slurm may send this ahead of its warning, and a job that ended now would not be requeued.
            self._must_save = True
        else:
            self._request.note(number)

    def on_train_start(self, *args: Any) -> None:
        if self._before:
            # Lightning has just added a handler, which would end the loop on any SIGTERM.
            signal.signal(signal.SIGTERM, self._note)

    def on_train_batch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        if self._shards.any(self._must_save):
            self._must_save = False
            self._save()
        # A user's callback may have asked to stop in one process only.
        trainer.should_stop = self.must_stop() | self._shards.any(trainer.should_stop)
