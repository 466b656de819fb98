"""This module holds the callback that keeps a run's folder: its metrics, diagnostics, checkpoints and last prices."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
from pytorch_lightning import Callback, Trainer

from ilap_torch.core.errors import InputError
from ilap_torch.core.shards import Shards
from ilap_torch.simulation._group import Played
from ilap_torch.simulation._journal import START, Journal, csv_lines
from ilap_torch.simulation._module import Simulation
from ilap_torch.simulation._setup import fingerprint
from ilap_torch.simulation._table import WideningTable
from ilap_torch.storage import parts
from ilap_torch.storage.archive import require_storable
from ilap_torch.storage.files import write_atomically
from ilap_torch.storage.run_folder import COLUMNS, SALES, RunFolder

logger = logging.getLogger(__name__)

_REPLAY = "Or delete checkpoint.ckpt, and the run will start again from its first round."


class Recorder(Callback):
    """A checkpoint records how long each growing file was, so a resumed run can cut them back.

    Every process saves its own part of a checkpoint, and the first writes all else. The states of the user's
    `callbacks` are saved too.
    """

    def __init__(
        self,
        folder: RunFolder,
        simulation: Simulation,
        every: int | None,
        callbacks: Sequence[Callback],
        shards: Shards,
    ) -> None:
        self._shards = shards
        self.folder = folder
        self.simulation = simulation
        self.every = every
        self._callbacks = callbacks
        self.metrics = Journal(folder.metrics)
        self.diagnostics = WideningTable(folder.diagnostics)
        self.events = Journal(folder.events)
        self._journals = {"metrics": self.metrics, "diagnostics": self.diagnostics, "events": self.events}
        self._marks = dict.fromkeys(self._journals, START)
        self._saved = 0
        self._environments = [each for group in simulation.groups for each in group.environments]
        self._columns = COLUMNS + SALES * (self._environments[0].rewards == "purchases")

    def restore(self) -> bool:
        """Load the checkpoint, if there is one. No file is changed."""
        folder = self.folder
        simulation = self.simulation
        if not self._shards.any(folder.checkpoint.exists()):
            return False
        users = self._environments[0].means.shape[0]
        try:
            pieces = parts.load(folder.checkpoint, "checkpoint", lambda _: users, self._shards)
        except InputError as error:
            raise InputError(f"{error} {_REPLAY}") from error
        saved = pieces[0].state
        if not np.allclose(saved["fingerprint"], fingerprint(simulation.groups), rtol=0, atol=1e-4):
            raise InputError(f"The data set has changed since {folder.path} began. Give the first as dataset.path.")
        if self._shards.is_first and not self.metrics.holds(saved["metrics"]):
            raise InputError(f"{folder.metrics} is damaged or was edited. Restore it from a copy. {_REPLAY}")
        try:
            simulation.restore(pieces)
        except (RuntimeError, ValueError) as error:
            raise InputError(f"{folder.checkpoint} does not fit {folder.config}. Restore both. {_REPLAY}") from error
        for callback in self._callbacks:
            state = saved["callbacks"].get(callback.state_key)
            if state:
                callback.load_state_dict(state)
        self.diagnostics.width = saved["diagnostics_width"]
        if self._shards.is_first and folder.diagnostics.exists() and not self.diagnostics.holds(saved["diagnostics"]):
            raise InputError(f"{folder.diagnostics} is damaged or was edited. Restore it from a copy, or move it away.")
        # No result rests on the events, or on diagnostics that have been moved away, so those begin again.
        self._marks |= {name: saved[name] for name, journal in self._journals.items() if journal.holds(saved[name])}
        self._saved = simulation.round
        return True

    def rewind(self) -> None:
        """Drop whatever was written after the checkpoint."""
        for name, journal in self._journals.items():
            journal.rewind(self._marks[name])
        if not self.metrics.length:
            self.metrics.write(csv_lines([self._columns]))

    def on_train_batch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        if self._shards.is_first:
            self._record(self.simulation.latest)
        if self.every and self.simulation.round % self.every == 0:
            self.save()

    def _record(self, played: Played) -> None:
        self.metrics.write(csv_lines([row[name] for name in self._columns] for row in played.rows))
        if played.figures:
            self.diagnostics.append(played.figures)

    def save(self) -> None:
        simulation = self.simulation
        if simulation.round == self._saved:
            return
        # The prices come first, since a resumed run could not make them again, but never cost the checkpoint.
        prices = self._prices()
        try:
            if self._shards.is_first:
                self._write_prices(prices)
        finally:
            if self.every:
                own_users = len(self._environments[0].users)
                parts.save(self.folder.checkpoint, "checkpoint", self._content(), own_users, self._shards)
        self._saved = simulation.round

    def _content(self) -> dict[str, Any]:
        callbacks = {callback.state_key: callback.state_dict() for callback in self._callbacks}
        require_storable("A callback's state", callbacks)
        return {
            **self.simulation.progress(),
            **{name: journal.mark() for name, journal in self._journals.items()},
            "diagnostics_width": self.diagnostics.width,
            "callbacks": callbacks,
            "fingerprint": fingerprint(self.simulation.groups),
        }

    def _prices(self) -> bytes:
        simulation = self.simulation
        lines = ["instance,item,true_price,equilibrium_price,offered_price\n"]
        for each, offer in zip(self._environments, simulation.latest.offers, strict=True):
            _, true_prices = each.optimum(each.market(simulation.round))
            prices = zip(true_prices, offer.equilibrium_prices, offer.prices, strict=True)
            lines += [f"{each.instance},{item},{a:.6g},{b:.6g},{c:.6g}\n" for item, (a, b, c) in enumerate(prices)]
        return "".join(lines).encode()

    def _write_prices(self, content: bytes) -> None:
        path = self.folder.prices
        try:
            write_atomically(path, content)
        except InputError:
            spare = path.with_stem(f"prices-{self.simulation.round}")
            write_atomically(spare, content)
            logger.warning("Could not replace %s, which may be open elsewhere. The prices are in %s.", path, spare.name)
