"""What the Bayesian policies share: standard normals for a chain, and prices that allow for doubt."""

from collections.abc import Callable
from functools import partial
from itertools import starmap
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ilap_torch.core.devices import to_device, to_host
from ilap_torch.core.errors import check_choice, check_number, check_whole
from ilap_torch.core.seeding import stream
from ilap_torch.learning import Belief
from ilap_torch.market import Outcome, Solver
from ilap_torch.matrices import Batch, Mapped, block_rows
from ilap_torch.policies._policy import Policy

# Gibbs sweeps when the last round's state is no guide.
_COLD_SWEEPS = 40
# The typical deviation is that of about this many users.
_SAMPLE = 256
# Ratings cannot pass the top of their scale, so optimism takes at most this share of the way there.
_HEADROOM = 0.5


class Bayesian(Policy):
    """Allocates on the posterior mean plus a bonus.

    Options:
        exploration: the size of the bonus, in deviations.
        horizon: the last round, if it is known. The bonus then fades to nothing by that round.
        smoothing: the blur on users' choices when setting prices, in deviations. 0 keeps the LP's prices.
        residual: whether each pair may depart from the model.
    """

    default_pricing: ClassVar[str] = "risk"
    # Prices answer to each user's truly best item, whose value lies about this many deviations above its mean.
    price_optimism: ClassVar[float] = 1.25

    exploration: float = 1.0
    horizon: int | None = None
    smoothing: float = 0.2
    residual: bool = True

    def prepare(self) -> None:
        for option in ("exploration", "smoothing"):
            check_number(option, getattr(self, option), 0)
        check_choice("residual", self.residual, (False, True))
        if self.horizon is not None:
            check_whole("horizon", self.horizon)

    def allocate(self, belief: Belief, solver: Solver) -> list[Outcome]:
        outcomes = super().allocate(belief, solver)
        if not self.smoothing or any(market.has_lower_bounds for market in solver.markets):
            return outcomes
        users, device = self.problem.users, self.history.scatter.device
        sample = torch.arange(
            0, users, -(-users // min(_SAMPLE, block_rows(self.problem.items, device))), device=device
        )
        typical = torch.stack([next(matrix.blocks([sample])).mean() for matrix in Batch.of(belief.deviation)])
        temperatures = (self.smoothing * to_host(typical)).tolist()
        formulas = (partial(_hoped_for, self.price_optimism, top) for top in self.ceilings())
        parts = zip(formulas, Batch.of(belief.mean), Batch.of(belief.deviation), strict=True)
        return solver.smoothed(Batch(starmap(Mapped, parts)), outcomes, temperatures)

    def ceilings(self) -> list[float]:
        """The most that a mean reward can be in each instance."""
        return [1.0] * len(self.problem.instances)

    def chain(self, rows: int, sweeps: int, restart: bool, purpose: str) -> tuple[Callable[[], Tensor], int]:
        """What a Gibbs chain needs for this round: a source of normals [B, rows, 1 + R], and its sweeps."""
        problem = self.problem
        draws = [stream(problem.seed, instance, purpose, self.round) for instance in problem.instances]

        def normals() -> Tensor:
            drawn = np.empty((len(draws), rows, 1 + problem.rank), dtype=np.float32)
            for draw, out in zip(draws, drawn, strict=True):
                draw.standard_normal(dtype=np.float32, out=out)
            return to_device(drawn, self.history.scatter)

        return normals, max(sweeps, _COLD_SWEEPS) if restart else sweeps


def _hoped_for(optimism: float, top: float, mean: Tensor, deviation: Tensor) -> Tensor:
    return mean.add_(within_room(deviation.mul_(optimism), mean, top, 0))


def within_room(bonus: Tensor, mean: Tensor, top: float, least_room: float, share: float = _HEADROOM) -> Tensor:
    """The bonus, cut in place to its `share` of the room above the mean."""
    return bonus.clamp_(max=torch.rsub(mean, share * top, alpha=share).clamp_(min=share * least_room))
