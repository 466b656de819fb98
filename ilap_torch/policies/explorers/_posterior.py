"""This module holds the Bayesian ways to explore: upper confidence bounds, and prices that allow for uncertainty."""

from math import inf, sqrt
from typing import ClassVar

import torch

from ilap_torch.core.devices import to_device, to_host
from ilap_torch.core.errors import check_number, check_whole
from ilap_torch.core.seeding import spread_sample
from ilap_torch.learning import Belief
from ilap_torch.learning.bayes import Link, moss_bonus, ucb_coefficients
from ilap_torch.market import Cleared, Solver
from ilap_torch.matrices import Batch, UcbFormula, Values, block_rows, upper_bounds
from ilap_torch.policies._explorer import Explorer, Served
from ilap_torch.policies._model import Model
from ilap_torch.policies.models import GibbsModel, LinkedBelief

# The typical deviation is that of about this many users.
_SAMPLE = 256
# Ratings cannot pass the top of their scale, so optimism takes at most this share of the way there.
_HEADROOM = 0.5
# The least room for a bonus below the top of the scale, as a share of the latent scale.
_LEAST_ROOM = 0.2
# The deviation that an untried item may yet have, whatever has been learnt of the others.
_UNTRIED = 0.2


class SmoothedBound(Explorer[Served]):
    """Allocate on an upper confidence bound, and set the prices that are best on average over the uncertainty.

    Options:
        exploration: the size of the bonus, in deviations.
        horizon: the last round, if it is known. The bonus then fades to nothing by that round.
        smoothing: the temperature of users' choices when setting prices, in deviations. 0 keeps the LP's prices.
    """

    user_buffers: ClassVar = ()
    # Prices answer to each user's truly best item, whose value lies about this many deviations above its mean.
    price_optimism: ClassVar[float] = 1.25

    exploration: float = 1.0
    horizon: int | None = None
    smoothing: float = 0.2

    def prepare(self) -> None:
        check_number("exploration", self.exploration, 0)
        check_number("smoothing", self.smoothing, 0)
        if self.horizon is not None:
            check_whole("horizon", self.horizon)

    def formulas(self, belief: Belief) -> list[UcbFormula]:
        """Return each instance's upper confidence bound."""
        raise NotImplementedError

    def fading(self, horizon: int) -> float:
        """Return a factor that falls from 1 to 0 by the horizon."""
        return sqrt(max(1 - self.model.round / horizon, 0))

    def scores(self, belief: Belief) -> Values:
        return belief.upper_bounds(self.formulas(belief))

    def allocate(self, belief: Belief, solver: Solver) -> list[Cleared]:
        outcomes = super().allocate(belief, solver)
        if not self.smoothing or any(market.has_lower_bounds or market.has_rules for market in solver.markets):
            return outcomes
        users = self.problem.users
        deviation = Batch.of(belief.deviation)
        # The sample is that of a CPU everywhere, or the prices would depend on the device.
        size = min(_SAMPLE, block_rows(self.problem.items, torch.device("cpu")))
        sample = to_device(spread_sample(users, size), deviation[0])
        typical = torch.stack([next(matrix.blocks([sample])).mean() for matrix in deviation])
        temperatures = (self.smoothing * self.problem.shards.mean(to_host(typical), users)).tolist()
        formulas = [
            UcbFormula(self.price_optimism, headroom=_HEADROOM, top=top) for top in self.model.reward_ceilings()
        ]
        values = upper_bounds(formulas, belief.mean, deviation.averaged(sample))
        return solver.smoothed(values, outcomes, temperatures)


class ScheduledBound(SmoothedBound[Model]):
    """The bonus starts at twice `exploration`, and falls with the rounds. It works with any model's deviations.

    Options:
        patience: the round by which half of that extra has gone.
        sharpness: above 0, favours a user's least known items beyond their deviation.

    Example:
        >>> provider = Provider(1, 2, "cucb", explorer=ScheduledBound(patience=30))
        >>> provider.observe([0] * 20, [0, 1] * 10, [0.2, 0.8] * 10)
        >>> provider.offer(1).items
        [1]
    """

    patience: float = 60.0
    sharpness: float = 0.5

    def prepare(self) -> None:
        super().prepare()
        check_number("patience", self.patience, 0)
        check_number("sharpness", self.sharpness, 0)

    def idle_options(self) -> dict[str, str]:
        if self.horizon is None:
            return {}
        return {"patience": "beside a horizon"}

    def formulas(self, belief: Belief) -> list[UcbFormula]:
        model = self.model
        if self.horizon is None:
            weight = 1 + self.patience / (self.patience + model.round + 1)
        else:
            weight = 1.6 * self.fading(self.horizon)
        width = self.exploration * weight
        neglect = moss_bonus(model.history.pairs, model.history.pair_counts, _UNTRIED**2, model.noise_variance())
        return [UcbFormula(width, sharpness=self.sharpness, item_bonus=bonus) for bonus in width * neglect.mT]


class PosteriorBound(SmoothedBound[GibbsModel]):
    """The bonus is sized from the posterior of a `GibbsModel`, and `exploration` is a factor on it.

    Example:
        >>> provider = Provider(1, 2, "lr_bayes", explorer=PosteriorBound())
        >>> provider.observe([0] * 20, [0, 1] * 10, [0.2, 0.8] * 10)
        >>> provider.offer(1).items
        [1]
    """

    needs_model: ClassVar = GibbsModel

    def formulas(self, belief: Belief) -> list[UcbFormula]:
        assert isinstance(belief, LinkedBelief)
        model = self.model
        weight = self.exploration
        if self.horizon is not None:
            weight *= 1.4 * self.fading(self.horizon)
        coefficients = ucb_coefficients(belief.posterior, model.chain.items, model.history.pair_weights)
        width, log_width, sharpness, headroom, bonuses = coefficients
        numbers = [weight * width, weight * log_width, sharpness, headroom, _LEAST_ROOM * belief.posterior.scale]
        # All instances' numbers come from the device at once.
        by_instance = to_host(torch.cat(numbers, 2))[:, 0].tolist()

        formulas = []
        for link, ceiling, own, bonus in zip(
            model.chain.links, model.reward_ceilings(), by_instance, bonuses, strict=True
        ):
            # Only the identity's latent values have a top.
            top = ceiling if link == Link() else inf
            wide, log, sharp, room, least_room = own
            formulas.append(UcbFormula(wide, log, sharp, room, top, least_room, weight * bonus.T))
        return formulas
