"""The callback that keeps a run's folder: its metrics, checkpoints and last prices."""

import logging
from typing import Any

import numpy as np
from pytorch_lightning import Callback, Trainer

from ilap_torch.core.errors import InputError
from ilap_torch.simulation._journal import START, Journal
from ilap_torch.simulation._module import Simulation
from ilap_torch.simulation._setup import fingerprint
from ilap_torch.storage import archive
from ilap_torch.storage.files import write_atomically
from ilap_torch.storage.run_folder import COLUMNS, SALES, RunFolder

logger = logging.getLogger(__name__)

_REPLAY = "Or delete checkpoint.ckpt, and the run will start again from its first round."


class Recorder(Callback):
    """A checkpoint records how long the metrics and events were, so a resumed run can cut them back."""

    def __init__(self, folder: RunFolder, simulation: Simulation, every: int | None) -> None:
        self.folder, self.simulation, self.every = folder, simulation, every
        self.metrics, self.events = Journal(folder.metrics), Journal(folder.events)
        self._marks = START, START
        self._saved = 0
        self._columns = COLUMNS + SALES * (simulation.groups[0].environments[0].rewards == "purchases")

    def restore(self) -> bool:
        """Load the checkpoint, if there is one. No file is changed."""
        folder, simulation = self.folder, self.simulation
        if not folder.checkpoint.exists():
            return False
        try:
            saved = archive.load(folder.checkpoint, "checkpoint")
        except InputError as error:
            raise InputError(f"{error} {_REPLAY}") from error
        if not np.allclose(saved["fingerprint"], fingerprint(simulation.groups), rtol=0, atol=1e-4):
            raise InputError(f"The data set has changed since {folder.path} began. Give the first as dataset.path.")
        if not self.metrics.holds(saved["metrics"]):
            raise InputError(f"{folder.metrics} is damaged or was edited. Restore it from a copy. {_REPLAY}")
        try:
            simulation.restore(saved)
        except (RuntimeError, ValueError) as error:
            raise InputError(f"{folder.checkpoint} does not fit {folder.config}. Restore both. {_REPLAY}") from error
        # The events repeat what is in the metrics, so damage to them need not stop the run.
        self._marks = saved["metrics"], saved["events"] if self.events.holds(saved["events"]) else START
        self._saved = simulation.round
        return True

    def rewind(self) -> None:
        """Drop whatever was written after the checkpoint."""
        self.metrics.rewind(self._marks[0])
        self.events.rewind(self._marks[1])
        if not self.metrics.length:
            self.metrics.write(f"{','.join(self._columns)}\n".encode())

    def on_train_batch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        rows = self.simulation.latest.rows
        self.metrics.write("".join(",".join(str(row[name]) for name in self._columns) + "\n" for row in rows).encode())
        if self.every and self.simulation.round % self.every == 0:
            self.save()

    def save(self) -> None:
        simulation = self.simulation
        if simulation.round == self._saved:
            return
        # The prices come first, since a resumed run could not make them again, but never cost the checkpoint.
        try:
            self._write_prices()
        finally:
            if self.every:
                marks = {"metrics": self.metrics.mark(), "events": self.events.mark()}
                content = {**simulation.progress(), **marks, "fingerprint": fingerprint(simulation.groups)}
                archive.save(self.folder.checkpoint, "checkpoint", content)
        self._saved = simulation.round

    def _write_prices(self) -> None:
        simulation, lines = self.simulation, ["instance,item,true_price,equilibrium_price,offered_price\n"]
        environments = (each for group in simulation.groups for each in group.environments)
        for each, offer in zip(environments, simulation.latest.offers, strict=True):
            _, true_prices = each.optimum(each.market(simulation.round))
            prices = zip(true_prices, offer.equilibrium_prices, offer.prices, strict=True)
            lines += [f"{each.instance},{item},{a:.6g},{b:.6g},{c:.6g}\n" for item, (a, b, c) in enumerate(prices)]
        content, path = "".join(lines).encode(), self.folder.prices
        try:
            write_atomically(path, content)
        except InputError:
            spare = path.with_stem(f"prices-{simulation.round}")
            write_atomically(spare, content)
            logger.warning("Could not replace %s, which may be open elsewhere. The prices are in %s.", path, spare.name)
