"""In the LightningModule, one training step is one round of every instance."""

from collections.abc import Callable, Iterable, Sequence
from time import perf_counter
from typing import Any, cast

import numpy as np
import torch
from pytorch_lightning import LightningModule
from pytorch_lightning.core.optimizer import LightningOptimizer
from torch import nn

from ilap_torch.core.errors import InputError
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
    "revenue_bound": "purchases/revenue_bound",
    "width": "learning/confidence_width",
    "error": "learning/estimation_error",
}


class Simulation(LightningModule):
    """A simulation plays the groups through `group_map`, with diagnostics every so many rounds, or never.

    `parked` groups visit the device only for their turn.
    """

    def __init__(
        self, groups: list[Group], group_map: Callable[..., Iterable[Any]], parked: bool, diagnostics_every: int | None
    ) -> None:
        super().__init__()
        # The policies take their own steps, with their own optimisers if they have any.
        self.automatic_optimization = False
        self.groups = groups
        self.group_map = group_map
        self.parked = parked
        self.diagnostics_every = diagnostics_every
        self.resident = nn.ModuleList([] if parked else groups)
        self.round = 0
        self.cumulative = {"regret": 0.0, "instability": 0.0}
        self.seconds = dict.fromkeys(("total", *PHASES), 0.0)
        self.latest = Played([], [], {}, [])

    def configure_optimizers(self) -> None:
        return None

    def on_train_start(self) -> None:
        self._clock = perf_counter()
        # Lightning's `global_step` goes on from the round at which a run resumes.
        self.trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress.total.completed = self.round

    def training_step(self, round_number: int, batch_index: int) -> None:
        played = list(self.group_map(lambda group: self._play(group, round_number), self.groups))
        self.round = round_number
        self.latest = Played.joined(played)
        # Lightning's `global_step`, by which callbacks go, counts the steps of its stand-in for an optimizer.
        cast(LightningOptimizer, self.optimizers()).step()

        scalars = self._scalars(self.latest)
        self.trainer.callback_metrics.update({tag: torch.tensor(value) for tag, value in scalars.items()})
        self.trainer.progress_bar_metrics["regret"] = scalars["regret/round"]
        if self.trainer.is_global_zero:
            self._log(scalars)

    def _scalars(self, played: Played) -> dict[str, float]:
        """Add the round to the totals, and return each tag's mean over the instances."""
        rows = played.rows
        scalars = {tag: float(np.mean([row[name] for row in rows])) for name, tag in _TAGS.items() if name in rows[0]}
        for name in self.cumulative:
            self.cumulative[name] += scalars[_TAGS[name]]
            scalars[f"{name}/cumulative"] = self.cumulative[name]

        # From the end of the last step, so that logging and Lightning's own work count too.
        before = self._clock
        self._clock = perf_counter()
        for phase, spent in {"total": self._clock - before, **played.seconds}.items():
            self.seconds[phase] += spent
            scalars[f"time/{phase}"] = spent

        for tag in sorted(_tags(played)):
            if tag in scalars:
                raise InputError(f"Cannot log {tag!r}, since the run logs that itself. Choose another name.")
            scalars[tag] = float(np.mean([row[tag] for row in played.figures if tag in row]))
        return scalars

    def _log(self, scalars: dict[str, float]) -> None:
        played = self.latest
        # Diagnostics and a policy's own figures are logged in whichever round they come.
        every = self.trainer.log_every_n_steps  # type: ignore[attr-defined]
        if not every or self.round % every:
            scalars = {tag: scalars[tag] for tag in _tags(played)}
        for logger in self.loggers:
            if scalars:
                logger.log_metrics(dict(scalars), self.round)
            if played.picture and isinstance(logger, EventLogger):
                logger.log_prices(np.concatenate([offer.prices for offer in played.offers]), self.round)
                logger.log_estimate(*played.picture, self.round)

    def _play(self, group: Group, round_number: int) -> Played:
        diagnosed = self.diagnostics_every is not None and round_number % self.diagnostics_every == 0
        if not self.parked:
            return group.play(round_number, diagnosed)
        played = group.to(self.device).play(round_number, diagnosed)
        group.cpu()
        return played

    def progress(self) -> dict[str, Any]:
        """Return all that a later process needs to go on, as tensors and plain values."""
        agents = [group.agent.stored() for group in self.groups]
        return {"round": self.round, "cumulative": self.cumulative, "seconds": self.seconds, "agents": agents}

    def restore(self, pieces: Sequence[Piece]) -> None:
        """Go on from the `progress` of the processes that had these users."""
        progress = pieces[0].state
        self.round = progress["round"]
        self.cumulative = progress["cumulative"]
        self.seconds = progress["seconds"]
        for group, number in zip(self.groups, range(len(progress["agents"])), strict=True):
            group.agent.restore([each.at("agents", number) for each in pieces])


def _tags(played: Played) -> set[str]:
    """Return the names of the round's diagnostics, and of what the policy has logged."""
    return {tag for row in played.figures for tag in row} - {"instance", "round"}
