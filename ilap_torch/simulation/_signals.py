"""Let Ctrl-C and SIGTERM stop a run between rounds, where its state is whole."""

import signal
import threading
from typing import Any, Self

from pytorch_lightning import Callback, Trainer


class StopOnSignal(Callback):
    """A context in which `received` notes the signal. A second Ctrl-C stops at once."""

    def __init__(self) -> None:
        self.received: int | None = None
        self._before: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._before = {number: signal.signal(number, self._note) for number in (signal.SIGINT, signal.SIGTERM)}
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, frame: object) -> None:
        self.received = number
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    def on_train_batch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        if self.received:
            trainer.should_stop = True
