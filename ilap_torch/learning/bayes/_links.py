"""How a pair's latent value z gives its mean reward, and what its rewards say about z.

Numbers of pairs are [K]. `noise` is the dispersion: a reward's variance, as a multiple of the link's own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

# Beyond this, a chance is as good as 0 or 1, and an amount as good as nothing or unbounded.
EXTREME_ODDS = 12
_EXTREME_LOG = 40


@dataclass(frozen=True)
class Link:
    """The identity, for Gaussian rewards.

    Example:
        >>> Link().mean(torch.tensor(0.5))
        tensor(0.5000)
    """

    name: ClassVar[str] = "real"
    # How widely latent values are expected to vary. None takes it from the rewards.
    scale: ClassVar[float | None] = None

    def mean(self, latent: Tensor) -> Tensor:
        """The mean reward, in place."""
        return latent

    def latent(self, mean: Tensor) -> Tensor:
        return mean

    def working(self, latent: Tensor, means: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The Gaussian rewards that stand for these near `latent`: their means, and their weights."""
        return means, weights

    def squared_slope(self, latent: Tensor) -> Tensor:
        """What turns the scatter of latent values into that of rewards."""
        return torch.ones_like(latent)

    def fit(self, latent: Tensor, variance: Tensor, means: Tensor, weights: Tensor, noise: Tensor) -> Tensor:
        """The log chance of these rewards, but for a constant, if z has this mean and variance."""
        variance = variance + noise / weights
        return ((means - latent).square() / variance + variance.log()) / -2


@dataclass(frozen=True)
class Logit(Link):
    """For rewards that are 0 or `success`.

    Example:
        >>> Logit(success=5).mean(torch.tensor(0.0))
        tensor(2.5000)
    """

    name: ClassVar[str] = "binary"
    scale: ClassVar[float] = 2.0
    success: float = 1.0

    def mean(self, latent: Tensor) -> Tensor:
        return latent.sigmoid_().mul_(self.success)

    def latent(self, mean: Tensor) -> Tensor:
        chance = (mean / self.success).clamp(1e-5, 1 - 1e-5)
        return (chance / (1 - chance)).log()

    def working(self, latent: Tensor, means: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        latent = latent.clamp(-EXTREME_ODDS, EXTREME_ODDS)
        chance, other = latent.sigmoid(), (-latent).sigmoid()
        surprise = (means / self.success).clamp(0, 1) - chance
        # Far from the rewards the curve is flat, and a full step would overshoot them.
        slope = torch.maximum(chance * other, surprise.abs() / (latent.abs() + EXTREME_ODDS))
        return latent + surprise / slope, weights * slope

    def squared_slope(self, latent: Tensor) -> Tensor:
        return (self.success * latent.sigmoid() * (-latent).sigmoid()).square().clamp(min=1e-20)

    def fit(self, latent: Tensor, variance: Tensor, means: Tensor, weights: Tensor, noise: Tensor) -> Tensor:
        odds = (latent / (1 + torch.pi / 8 * variance).sqrt()).clamp(-EXTREME_ODDS, EXTREME_ODDS)
        return weights * (means / self.success * odds - odds.exp().log1p())


@dataclass(frozen=True)
class Log(Link):
    """For amounts whose deviation grows with their mean: the gamma quasi-likelihood, which allows zeros.

    Example:
        >>> Log().mean(torch.tensor(0.0))
        tensor(1.)
    """

    name: ClassVar[str] = "amount"
    scale: ClassVar[float] = 1.6

    def mean(self, latent: Tensor) -> Tensor:
        return latent.clamp_(-_EXTREME_LOG, _EXTREME_LOG).exp_()

    def latent(self, mean: Tensor) -> Tensor:
        return mean.clamp(min=1e-9).log()

    def working(self, latent: Tensor, means: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        ratio = means.clamp(min=0) / self.mean(latent.clone())
        # Upward, the secant's slope rather than the tangent's: the same fixed point, and no overshoot.
        above = ratio.clamp(min=1.001)
        slope = (above - 1) / above.log()
        return latent + (ratio - 1) / slope, weights * slope

    def squared_slope(self, latent: Tensor) -> Tensor:
        return self.mean(2 * latent)

    def fit(self, latent: Tensor, variance: Tensor, means: Tensor, weights: Tensor, noise: Tensor) -> Tensor:
        # A quasi-likelihood cannot compare variances, so one of 1 stands for any.
        return -(means / self.mean(latent.clone()) + latent) / (noise / weights + 1)


class Links(tuple[Link, ...]):
    """Each instance's link. Tensors have one row for each instance, or as many as the `sizes` say.

    Example:
        >>> Links([Link(), Logit()]).information(torch.zeros(2))
        tensor([1.0000, 0.2500])
    """

    @property
    def straight(self) -> bool:
        return set(self) == {Link()}

    def each(self, function: Callable[[Link], Sequence[Tensor]], sizes: Sequence[int] = ()) -> Sequence[Tensor]:
        """Each instance's part of the function's results for its own link."""
        results = {link: function(link) for link in set(self)}
        if len(results) == 1:
            return results[self[0]]
        parts = {link: [each.split(list(sizes) or 1) for each in result] for link, result in results.items()}
        return [
            torch.cat([parts[link][number][instance] for instance, link in enumerate(self)])
            for number in range(len(results[self[0]]))
        ]

    def information(self, latent: Tensor, sizes: Sequence[int] = ()) -> Tensor:
        """The weight of one reward at these latent values."""
        ones = torch.ones_like(latent)
        return self.each(lambda link: link.working(latent, link.mean(latent.clone()), ones), sizes)[1]
