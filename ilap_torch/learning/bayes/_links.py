"""A link says how a pair's latent value z gives its mean reward, and what its rewards say about z.

Numbers of pairs are [K]. `noise` is the dispersion: a reward's variance, as a multiple of the link's own.

A curved link's mean over an uncertain z is not its value at the mean of z. It is taken at two points, one deviation to
either side. Rewards are compared with that same mean as is predicted, so the predictions add up to what was seen.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

# Beyond this, a chance is as good as 0 or 1, and an amount as good as nothing or unbounded.
EXTREME_ODDS = 12
_EXTREME_LOG = 40
# This is the logit's slope at those odds. Near a chance of 1, float32 might make it 0.
_LEAST_SLOPE = 6e-6

Spread = Tensor | float


@dataclass(frozen=True)
class Link:
    """This link is the identity, for Gaussian rewards."""

    name: ClassVar[str] = "real"
    # How widely latent values are expected to vary. None takes it from the rewards.
    scale: ClassVar[float | None] = None

    def mean(self, latent: Tensor) -> Tensor:
        """Turn latent values into mean rewards, in place."""
        return latent

    def latent(self, mean: Tensor) -> Tensor:
        return mean

    def working(self, latent: Tensor, means: Tensor, weights: Tensor, deviation: Spread = 0.0) -> tuple[Tensor, Tensor]:
        """Return the means and weights of the Gaussian rewards that stand for these, where z has this mean."""
        return means, weights

    def shortfall(self, latent: Tensor, means: Tensor, weights: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
        """Return by how much the predictions fall short of these rewards in all, and how they grow with the level."""
        return weights * (means - latent), weights

    def steadiness(self, latent: Tensor, lump: Tensor) -> Tensor | float:
        """Return the share of a reward's variance that is not owed to its coming in lumps of this size."""
        return 1.0

    def squared_slope(self, latent: Tensor) -> Tensor:
        """Return what turns the scatter of latent values into that of rewards."""
        return torch.ones_like(latent)

    def fit(self, latent: Tensor, variance: Tensor, means: Tensor, weights: Tensor, noise: Tensor) -> Tensor:
        """Return the log chance of these rewards, but for a constant, if z has this mean and variance."""
        variance = variance + noise / weights
        return ((means - latent).square() / variance + variance.log()) / -2


@dataclass(frozen=True)
class Logit(Link):
    """This link is for rewards that are 0 or `success`."""

    name: ClassVar[str] = "binary"
    scale: ClassVar[float] = 2.0
    success: float = 1.0

    def mean(self, latent: Tensor) -> Tensor:
        return latent.sigmoid_().mul_(self.success)

    def latent(self, mean: Tensor) -> Tensor:
        chance = (mean / self.success).clamp(1e-5, 1 - 1e-5)
        return (chance / (1 - chance)).log()

    def working(self, latent: Tensor, means: Tensor, weights: Tensor, deviation: Spread = 0.0) -> tuple[Tensor, Tensor]:
        latent = latent.clamp(-EXTREME_ODDS, EXTREME_ODDS)
        low = (latent - deviation).sigmoid_()
        high = (latent + deviation).sigmoid_()
        surprise = (means / self.success).clamp(0, 1) - (low + high) / 2
        slope = (low * (1 - low) + high * (1 - high)) / 2
        # Far from the rewards the curve is flat, and a full step would overshoot them.
        slope = torch.maximum(slope, surprise.abs() / (latent.abs() + EXTREME_ODDS)).clamp_(min=_LEAST_SLOPE)
        return latent + surprise / slope, weights * slope

    def shortfall(self, latent: Tensor, means: Tensor, weights: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
        targets, slopes = self.working(latent, means, weights, deviation)
        return slopes * (targets - latent.clamp(-EXTREME_ODDS, EXTREME_ODDS)), slopes

    def squared_slope(self, latent: Tensor) -> Tensor:
        return (self.success * latent.sigmoid() * (-latent).sigmoid()).square().clamp(min=1e-20)

    def fit(self, latent: Tensor, variance: Tensor, means: Tensor, weights: Tensor, noise: Tensor) -> Tensor:
        deviation = variance.sqrt()
        low = (latent - deviation).clamp(-EXTREME_ODDS, EXTREME_ODDS)
        high = (latent + deviation).clamp(-EXTREME_ODDS, EXTREME_ODDS)
        chance = (low.sigmoid() + high.sigmoid()) / 2
        other = ((-low).sigmoid() + (-high).sigmoid()) / 2
        share = means / self.success
        return weights * (share * chance.log() + (1 - share) * other.log())


@dataclass(frozen=True)
class Log(Link):
    """This link is for amounts, by a quasi-likelihood in which the variance goes as mean * (mean + lump).

    With no zeros the lump is 0, as for a gamma distribution. Where most are zero it is about the size of the others,
    and the amounts are like counts of those. Without that, every zero would push its pair down without end.
    """

    name: ClassVar[str] = "amount"
    scale: ClassVar[float] = 1.6

    def mean(self, latent: Tensor) -> Tensor:
        return latent.clamp_(-_EXTREME_LOG, _EXTREME_LOG).exp_()

    def latent(self, mean: Tensor) -> Tensor:
        return mean.clamp(min=1e-9).log()

    def working(self, latent: Tensor, means: Tensor, weights: Tensor, deviation: Spread = 0.0) -> tuple[Tensor, Tensor]:
        ratio = means.clamp(min=0) / self._expected(latent, deviation)
        # Upward, the secant's slope rather than the tangent's: the same fixed point, and no overshoot.
        above = ratio.clamp(min=1.001)
        slope = (above - 1) / above.log()
        return latent + (ratio - 1) / slope, weights * slope

    def shortfall(self, latent: Tensor, means: Tensor, weights: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
        expected = self._expected(latent, deviation)
        # The slope halfway to the rewards cannot overshoot them.
        return weights * (means - expected), weights * (means.clamp(min=0) + expected) / 2

    def steadiness(self, latent: Tensor, lump: Tensor) -> Tensor:
        mean = self.mean(latent.clone())
        return mean / (mean + lump)

    def _expected(self, latent: Tensor, deviation: Spread) -> Tensor:
        return (self.mean(latent - deviation) + self.mean(latent + deviation)) / 2

    def squared_slope(self, latent: Tensor) -> Tensor:
        return self.mean(2 * latent)

    def fit(self, latent: Tensor, variance: Tensor, means: Tensor, weights: Tensor, noise: Tensor) -> Tensor:
        expected = self._expected(latent, variance.sqrt())
        # A quasi-likelihood cannot compare spreads, so a variance of 1 stands for any.
        return -(means / expected + expected.log()) / (noise / weights + 1)


class Links(tuple[Link, ...]):
    """This holds each instance's link. Tensors have one row for each instance, or as many as the `sizes` say."""

    @property
    def straight(self) -> bool:
        return set(self) == {Link()}

    def each(self, function: Callable[[Link], Sequence[Tensor]], sizes: Sequence[int] = ()) -> Sequence[Tensor]:
        """Return each instance's part of the function's results for its own link."""
        results = {link: function(link) for link in set(self)}
        if len(results) == 1:
            return results[self[0]]
        parts = {link: [each.split(list(sizes) or 1) for each in result] for link, result in results.items()}
        return [
            torch.cat([parts[link][number][instance] for instance, link in enumerate(self)])
            for number in range(len(results[self[0]]))
        ]

    def information(self, latent: Tensor, sizes: Sequence[int] = ()) -> Tensor:
        """Return the weight of one reward at these latent values."""
        ones = torch.ones_like(latent)
        return self.each(lambda link: link.working(latent, link.mean(latent.clone()), ones), sizes)[1]
