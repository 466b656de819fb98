"""The LightningModule: one training step is one round of every instance."""

from collections.abc import Callable, Iterable, Sequence
from time import perf_counter
from typing import Any

import numpy as np
from pytorch_lightning import LightningModule
from torch import nn

from ilap_torch.simulation._group import PHASES, Group, Played
from ilap_torch.simulation._tensorboard import EventLogger
from ilap_torch.storage.parts import Piece

# TensorBoard's tag for the mean over instances of each metric.
_TAGS = {
    "welfare": "welfare/achieved",
    "optimal_welfare": "welfare/optimal",
    "regret": "regret/round",
    "regret_with_rejections": "regret/with_rejections",
    "instability": "instability/round",
    "instability_with_rejections": "instability/with_rejections",
    "rejections": "rejections/round",
    "offered_price": "prices/offered",
    "equilibrium_price": "prices/equilibrium",
    "true_price": "prices/true",
    "sales": "purchases/sales",
    "revenue": "purchases/revenue",
    "width": "learning/confidence_width",
    "error": "learning/estimation_error",
}


class Simulation(LightningModule):
    """Plays the groups through `group_map`, with diagnostics every so many rounds, or never.

    `parked` groups visit the device only for their turn.
    """

    def __init__(
        self, groups: list[Group], group_map: Callable[..., Iterable[Any]], parked: bool, diagnostics_every: int | None
    ) -> None:
        super().__init__()
        # The policies take their own steps; there is nothing for autograd or an optimizer to do.
        self.automatic_optimization = False
        self.groups, self.group_map, self.parked = groups, group_map, parked
        self.diagnostics_every = diagnostics_every
        self.resident = nn.ModuleList([] if parked else groups)
        self.round = 0
        self.cumulative = {"regret": 0.0, "instability": 0.0}
        self.seconds = dict.fromkeys(("total", *PHASES), 0.0)
        self.latest = Played([], [], {})

    def configure_optimizers(self) -> None:
        return None

    def on_train_start(self) -> None:
        self._clock = perf_counter()

    def training_step(self, round_number: int, batch_index: int) -> None:
        played = list(self.group_map(lambda group: self._play(group, round_number), self.groups))
        self.round = round_number
        self.latest = Played.joined(played)
        rows, offers, seconds, diagnosis = self.latest

        # From the end of the last step, so that logging and Lightning's own work count too.
        before, self._clock = self._clock, perf_counter()
        scalars = {tag: float(np.mean([row[name] for row in rows])) for name, tag in _TAGS.items() if name in rows[0]}
        for phase, spent in {"total": self._clock - before, **seconds}.items():
            self.seconds[phase] += spent
            scalars[f"time/{phase}"] = spent
        for name in self.cumulative:
            self.cumulative[name] += scalars[_TAGS[name]]
            scalars[f"{name}/cumulative"] = self.cumulative[name]
        if diagnosis:
            tags = diagnosis.rows[0].keys() - {"instance", "round"}
            scalars |= {tag: float(np.mean([row[tag] for row in diagnosis.rows])) for tag in sorted(tags)}
        for logger in self.loggers if self.trainer.is_global_zero else ():
            logger.log_metrics(scalars, round_number)
            if diagnosis and isinstance(logger, EventLogger):
                logger.log_prices(np.concatenate([offer.prices for offer in offers]), round_number)
                logger.log_estimate(diagnosis.estimate, diagnosis.truth, round_number)
        self.trainer.progress_bar_metrics["regret"] = scalars["regret/round"]

    def _play(self, group: Group, round_number: int) -> Played:
        diagnosed = self.diagnostics_every is not None and round_number % self.diagnostics_every == 0
        if not self.parked:
            return group.play(round_number, diagnosed)
        played = group.to(self.device).play(round_number, diagnosed)
        group.cpu()
        return played

    def progress(self) -> dict[str, Any]:
        """All that a later process needs to go on, as tensors and plain values."""
        agents = [group.agent.state_dict() for group in self.groups]
        return {"round": self.round, "cumulative": self.cumulative, "seconds": self.seconds, "agents": agents}

    def restore(self, pieces: Sequence[Piece]) -> None:
        """From the `progress` of the processes that had these users."""
        progress = pieces[0].state
        self.round, self.cumulative, self.seconds = (progress["round"], progress["cumulative"], progress["seconds"])
        for group, number in zip(self.groups, range(len(progress["agents"])), strict=True):
            group.agent.load_pieces([each.at("agents", number) for each in pieces])
