"""What the Bayesian policies share: upper confidence bounds, and prices that allow for uncertainty."""

from typing import ClassVar

import torch

from ilap_torch.core.devices import to_host
from ilap_torch.core.errors import check_choice, check_number, check_whole
from ilap_torch.core.shards import shards
from ilap_torch.learning import Belief
from ilap_torch.market import Outcome, Solver
from ilap_torch.matrices import Batch, UcbFormula, Values, block_rows, upper_bounds
from ilap_torch.policies._policy import Policy

# The typical deviation is that of about this many users.
_SAMPLE = 256
# Ratings cannot pass the top of their scale, so optimism takes at most this share of the way there.
_HEADROOM = 0.5


class Bayesian(Policy):
    """Allocates on an upper confidence bound: the posterior mean plus a bonus.

    Options:
        exploration: the size of the bonus, in deviations.
        horizon: the last round, if it is known. The bonus then fades to nothing by that round.
        smoothing: the temperature of users' choices when setting prices, in deviations. 0 keeps the LP's prices.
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

    def formulas(self, belief: Belief) -> list[UcbFormula]:
        """Each instance's upper confidence bound."""
        raise NotImplementedError

    def scores(self, belief: Belief) -> Values:
        return upper_bounds(self.formulas(belief), belief.mean, belief.deviation)

    def allocate(self, belief: Belief, solver: Solver) -> list[Outcome]:
        outcomes = super().allocate(belief, solver)
        if not self.smoothing or any(market.has_lower_bounds or market.rules for market in solver.markets):
            return outcomes
        users, device = self.problem.users, self.history.scatter.device
        sample = torch.arange(
            0, users, -(-users // min(_SAMPLE, block_rows(self.problem.items, device))), device=device
        )
        deviation = Batch.of(belief.deviation)
        typical = torch.stack([next(matrix.blocks([sample])).mean() for matrix in deviation])
        temperatures = (self.smoothing * shards().mean(to_host(typical), users)).tolist()
        formulas = [UcbFormula(self.price_optimism, headroom=_HEADROOM, top=top) for top in self.ceilings()]
        values = upper_bounds(formulas, belief.mean, deviation.averaged(sample))
        return solver.smoothed(values, outcomes, temperatures)

    def ceilings(self) -> list[float]:
        """The most that a mean reward can be in each instance."""
        return [1.0] * len(self.problem.instances)
