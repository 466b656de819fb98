"""This module turns blocks of latent values into beliefs and scores in the rewards' units."""

from collections.abc import Callable, Sequence
from functools import partial

from torch import Tensor

from ilap_torch.learning import Belief
from ilap_torch.learning.bayes import Link, Links, Log, Posterior
from ilap_torch.matrices import Batch, Mapped, UcbFormula, upper_bounds


class LinkedBelief(Belief):
    """This is a belief in the rewards' units, from the `posterior` of the latent values."""

    def __init__(self, posterior: Posterior, links: Links, tops: Sequence[float]) -> None:
        self.posterior = posterior
        self._links = links
        self._tops = tops
        if links.straight:
            super().__init__(posterior.mean, posterior.deviation)
        else:
            parts = links, tops, posterior.mean, posterior.deviation
            super().__init__(_through(_mean, *parts), partial(_through, _deviation, *parts))

    def upper_bounds(self, formulas: UcbFormula | Sequence[UcbFormula]) -> Batch:
        """Take the bounds of the latent values through each instance's link. Amounts stop at its top."""
        latent = upper_bounds(formulas, self.posterior.mean, self.posterior.deviation)
        if self._links.straight:
            return latent
        return _through(_reward, self._links, self._tops, latent)


def _through(formula: Callable[..., Tensor], links: Links, tops: Sequence[float], *values: Batch) -> Batch:
    """Return a formula of each instance's link, its top, and its latent `values`."""
    instances = zip(links, tops, *values, strict=True)
    return Batch(Mapped(partial(formula, link, top), *parts) for link, top, *parts in instances)


def _reward(link: Link, top: float, latent: Tensor) -> Tensor:
    """Turn latent values into rewards, in place.

    The exponential of an uncertain value would dwarf any real amount, so it stops at `top`.
    """
    rewards = link.mean(latent)
    if link == Log():
        return rewards.clamp_(max=top)
    return rewards


def _mean(link: Link, top: float, latent: Tensor, deviation: Tensor) -> Tensor:
    """Return the mean reward by Gauss-Hermite quadrature on two points, which gives the deviation too."""
    return _reward(link, top, latent + deviation).add_(_reward(link, top, latent.sub_(deviation))).div_(2)


def _deviation(link: Link, top: float, latent: Tensor, deviation: Tensor) -> Tensor:
    return _reward(link, top, latent + deviation).sub_(_reward(link, top, latent.sub_(deviation))).div_(2)
