"""From blocks of latent values to beliefs and scores in the rewards' units."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from torch import Tensor

from ilap_torch.learning import Belief, Link, Links, Log, Posterior
from ilap_torch.matrices import Batch, Mapped
from ilap_torch.policies._posterior import within_room

# The least room for a bonus below the top of the scale, as a share of the latent spread.
_LEAST_ROOM = 0.2


class LinkedBelief(Belief):
    """In the rewards' units, from the `posterior` of the latent values."""

    def __init__(self, posterior: Posterior, links: Links, tops: Sequence[float]) -> None:
        self.posterior = posterior
        if links.straight:
            super().__init__(posterior.mean, posterior.deviation)
        else:
            parts = links, tops, posterior.mean, posterior.deviation()
            super().__init__(_through(_mean, *parts), partial(_through, _deviation, *parts))


class Optimism(NamedTuple):
    """One instance's scores, from whole rows of latent means and deviations. See `learning.Appetite`."""

    link: Link
    teach: float
    last: float
    sharpness: float
    headroom: float
    spread: float
    top: float
    lift: Tensor

    def __call__(self, latent: Tensor, deviation: Tensor) -> Tensor:
        if self.sharpness:
            deviation *= (deviation / deviation.mean(1, keepdim=True).clamp_(min=1e-30)).pow_(self.sharpness)
        bonus = deviation * self.teach if self.last else deviation.mul_(self.teach)
        if self.link == Link():
            bonus = within_room(bonus, latent, self.top, _LEAST_ROOM * self.spread, self.headroom)
        if self.last:
            bonus.add_(deviation, alpha=self.last)
        return _reward(self.link, self.top, latent.add_(bonus).add_(self.lift))


def _through(
    formula: Callable[..., Tensor], links: Links, tops: Sequence[float], latent: Batch, spread: Batch
) -> Batch:
    """A formula of each instance's link and ceiling, its latent means and their spread."""
    instances = zip(links, tops, latent, spread, strict=True)
    return Batch(Mapped(partial(formula, link, top), *parts) for link, top, *parts in instances)


def _reward(link: Link, top: float, latent: Tensor) -> Tensor:
    """In place. The exponential of a doubtful value would dwarf any real amount, so it stops at `top`."""
    rewards = link.mean(latent)
    return rewards.clamp_(max=top) if link == Log() else rewards


def _mean(link: Link, top: float, latent: Tensor, deviation: Tensor) -> Tensor:
    """By Gauss-Hermite quadrature on two points, as is the deviation."""
    return _reward(link, top, latent + deviation).add_(_reward(link, top, latent.sub_(deviation))).div_(2)


def _deviation(link: Link, top: float, latent: Tensor, deviation: Tensor) -> Tensor:
    return _reward(link, top, latent + deviation).sub_(_reward(link, top, latent.sub_(deviation))).div_(2)
