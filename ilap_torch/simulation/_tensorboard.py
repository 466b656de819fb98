"""A TensorBoard logger that writes to a journal.

Lightning's own writes from a background thread to a new file at each start, so a resumed run would show
rounds twice, and a full disk would go unreported.
"""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from pytorch_lightning.loggers import Logger
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard.summary import custom_scalars, histogram, image

from ilap_torch.simulation._journal import Journal
from ilap_torch.storage.run_folder import flattened

_SIDE_BY_SIDE = {
    "Welfare beside its optimum": ["Multiline", ["welfare/.*"]],
    "Mean prices": ["Multiline", ["prices/.*"]],
    "Seconds by phase": ["Multiline", ["time/.*"]],
}

_PRICE_BINS = 30
# Red, green and blue for the truth's least value, its median and its greatest: blue, white and red.
_COLOURS = np.array([[33, 102, 172], [247, 247, 247], [178, 24, 43]])


class EventLogger(Logger):
    def __init__(self, journal: Journal) -> None:
        super().__init__()
        self._journal, self._records = journal, RecordWriter(journal)

    @property
    def name(self) -> str:
        return "tensorboard"

    @property
    def version(self) -> None:
        return None

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """Open the file with the config, for the HParams tab, and the layout of the combined charts."""
        if params and not self._journal.length:
            values = {k: v if isinstance(v, bool | int | float) else str(v) for k, v in flattened(params).items()}
            self._write(file_version="brain.Event:2")
            self._write(summary=hparams_pb(values, trial_id=str(self._journal.path.parent)))
            self._write(summary=custom_scalars({"ILAP": _SIDE_BY_SIDE}))

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in metrics.items()]
        self._write(step=step, summary=Summary(value=values))

    def log_prices(self, prices: np.ndarray, step: int) -> None:
        """Write a histogram of the offered prices."""
        self._write(step=step, summary=histogram("prices/histogram", prices, _PRICE_BINS))

    def log_estimate(self, estimate: np.ndarray, truth: np.ndarray, step: int) -> None:
        """Write a picture of the estimate with the truth to its right, both on the truth's scale of colours."""
        levels = np.quantile(truth, [0, 0.5, 1])
        left, right = (_coloured(values, levels) for values in (estimate, truth))
        divider = np.zeros_like(left[:, :1])
        picture = np.hstack([left, divider, right])
        self._write(step=step, summary=image("learning/estimate_beside_truth", picture, dataformats="HWC"))

    def _write(self, **content: Any) -> None:
        self._records.write(Event(wall_time=time.time(), **content).SerializeToString())


def _coloured(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    channels = [np.interp(values, levels, channel) for channel in _COLOURS.T]
    return np.stack(channels, axis=2).astype(np.uint8)
