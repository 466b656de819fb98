"""This module holds a TensorBoard logger that writes to a journal.

Lightning's own writes from a background thread to a new file at each start, so a resumed run would show
rounds twice, and a full disk would go unreported.
"""

import io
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
from ilap_torch.storage.files import write_atomically
from ilap_torch.storage.run_folder import RunFolder, flattened

_FILE_VERSION = "brain.Event:2"
_SIDE_BY_SIDE = {
    "Welfare beside its optimum": ["Multiline", ["welfare/.*"]],
    "Revenue beside its bound": ["Multiline", ["purchases/revenue.*"]],
    "Mean prices": ["Multiline", ["prices/.*"]],
    "Seconds by phase": ["Multiline", ["time/.*"]],
}

# TensorBoard draws its histograms with this many bins.
_PRICE_BINS = 30
# Red, green and blue for the truth's least value, its median and its greatest: blue, white and red.
_COLOURS = np.array([[33, 102, 172], [247, 247, 247], [178, 24, 43]])


class EventLogger(Logger):
    def __init__(self, folder: RunFolder, journal: Journal) -> None:
        super().__init__()
        self._folder = folder
        self._records = RecordWriter(journal)
        self._journal = journal

    @property
    def name(self) -> str:
        return ""

    @property
    def version(self) -> str:
        return ""

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """Write the config for the HParams tab, and the layout of the combined charts.

        A resumed run may have other settings, so they have a file of their own, which is replaced.
        """
        if not params:
            return
        settings = flattened(params)
        values = {key: each if isinstance(each, bool | int | float) else str(each) for key, each in settings.items()}
        content = io.BytesIO()
        records = RecordWriter(content)
        records.write(_event(file_version=_FILE_VERSION))
        records.write(_event(summary=hparams_pb(values, trial_id=str(self._folder.path))))
        records.write(_event(summary=custom_scalars({"ILAP": _SIDE_BY_SIDE})))
        write_atomically(self._folder.hparams, content.getvalue())
        if not self._journal.length:
            self._write(file_version=_FILE_VERSION)

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in metrics.items()]
        self._write(step=step, summary=Summary(value=values))

    def log_prices(self, prices: np.ndarray, step: int) -> None:
        """Write a histogram of the offered prices."""
        self._write(step=step, summary=histogram("prices/histogram", prices, _PRICE_BINS))

    def log_estimate(self, estimate: np.ndarray, truth: np.ndarray, step: int) -> None:
        """Write a picture of the estimate with the truth to its right, both on the truth's scale of colours."""
        levels = np.quantile(truth, [0, 0.5, 1])
        left = _coloured(estimate, levels)
        right = _coloured(truth, levels)
        divider = np.zeros_like(left[:, :1])
        picture = np.hstack([left, divider, right])
        self._write(step=step, summary=image("learning/estimate_beside_truth", picture, dataformats="HWC"))

    def _write(self, **content: Any) -> None:
        self._records.write(_event(**content))


def _event(**content: Any) -> bytes:
    return Event(wall_time=time.time(), **content).SerializeToString()


def _coloured(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    channels = [np.interp(values, levels, channel) for channel in _COLOURS.T]
    return np.stack(channels, axis=2).astype(np.uint8)
