"""This module learns willingness to pay from who bought at what price.

A user buys if worth + noise >= price. With logistic noise of scale s, that is the logit link with the price as a known
offset: P(bought) = sigmoid((worth - price) / s). Both s and the worths are learnt, so they come out in money.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from math import pi
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ilap_torch.core.progress import progress
from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.learning._history import GUESSED_REWARD, Tally
from ilap_torch.learning.bayes._discounted import DiscountedHistory, Weighted
from ilap_torch.learning.bayes._links import EXTREME_ODDS, Link, Links, Logit
from ilap_torch.learning.bayes._model import Factorisation, Posterior, Predictive, typical_variance
from ilap_torch.matrices import OnPairs, Pairs

# A logistic distribution's variance, over the square of its scale.
_LOGISTIC = pi**2 / 3
# A sigmoid's mean over a Gaussian of variance v is about that of a sigmoid whose squared scale is this times v more.
_WIDENING = pi / 8
# What a purchase typically tells, beside a Gaussian reward with the same noise. At the very worth it is 0.82.
_INFORMATION = 0.5
# Beyond the spread of the prices, worths are guessed to vary by this share of a typical one.
_SPREAD = 0.25
_LEAST_SCALE = 1e-4
# The precision of the guess of the noise's logarithm, and the noise's bounds as multiples of the scale.
_GUESS_WEIGHT = 0.5
_NOISE_BOUNDS = (0.1, 5)
# The sweeps between two updates of the sites in a new chain, and the share of the way that each goes.
_SWEEPS = 4
_DAMPING = 0.5
# The most that a cavity's variance is taken to be, over the square of the scale.
_MOST_VARIANCE = 0.5
# A price above the top of the scale, and so many times its item's mean, is a typo and has next to no weight.
_TYPO = 3
_TYPO_WEIGHT = 1e-6


class PurchaseHistory(DiscountedHistory):
    """This history also keeps each offer `singly`, since no sums over a pair's offers would do.

    Their keys may repeat.
    """

    def __init__(self, instances: int, users: int, items: int, dtype: torch.dtype, shards: Shards = ALONE) -> None:
        super().__init__(instances, users, items, dtype, shards)
        self.singly = self.sibling(dtype, "prices", "bought", "weights")

    def add(self, tally: Tally) -> None:
        super().add(tally)
        columns = [torch.cat(both) for both in zip(self.singly.read(), _with_weights(tally), strict=True)]
        order = columns[0].argsort(stable=True)
        self.singly.replace(*(column.index_select(0, order) for column in columns))

    def weighted(self, links: Links, tally: Tally | None = None) -> Weighted:
        """Return `singly` each offer's pair, each pair's first offer, and the offers' prices, outcomes and weights."""
        if tally is None:
            pairs = self.pairs
            keys, prices, bought, weights = self.singly.read()
        else:
            pairs = self.pairs.others(tally.keys)
            keys, prices, bought, weights = _with_weights(tally)
        places = pairs.find(keys).places
        starts = torch.searchsorted(keys, pairs.keys)
        weights = torch.where(prices.abs() > pairs.of_columns(self._fences)[places], _TYPO_WEIGHT * weights, weights)
        return super().weighted(links, tally)._replace(singly=(places, starts, prices, bought, weights))

    @cached_property
    def _fences(self) -> Tensor:
        """Return the price [B, M, 1] above which an item's is taken for a typo."""
        keys, prices, *_ = self.singly.read()
        by_pair = _sums(torch.searchsorted(keys, self.keys), prices.abs(), (prices != 0).to(prices.dtype))
        sums, counts = (OnPairs(self.pairs, each).mT.sums() for each in by_pair)
        return torch.where(counts > 0, (_TYPO * sums / counts.clamp(min=1)).clamp(min=1), torch.inf)

    def discount(self, places: Tensor, weight: float) -> None:
        before = self.pair_weights.clone()
        super().discount(places, weight)
        self.singly.get_buffer("weights").mul_(self.pairs.find(self.singly.keys).of(self.pair_weights / before, 1))


class PurchaseModel(Factorisation):
    """This is a `Factorisation` of the worths. Its `noise` is the variance of what a user adds to one in deciding.

    By expectation propagation (Minka, 2001), each offer has a Gaussian reward that stands for it. These `sites` are
    fitted to the posterior without that offer, and so is the noise. `variance` [B, 1, 1] is a typical pair's.
    """

    variance: Tensor

    def __init__(self, history: DiscountedHistory, *arguments: Any) -> None:
        super().__init__(history, *arguments)
        self.sites = history.sibling(self.noise.dtype, "precisions", "moments")
        self.register_buffer("variance", torch.zeros_like(self.noise))

    def reset(self, history: DiscountedHistory, links: Links) -> None:
        super().reset(history, links)
        self.sites.replace(*(each.new_empty(0) for each in self.sites.read()))
        self.variance = _MOST_VARIANCE * self._level_and_scale(history)[1].square()

    def forward(
        self, history: DiscountedHistory, normals: Callable[[], Tensor], sweeps: int, restart: bool
    ) -> Posterior:
        self._add_sites(history)
        later = [_SWEEPS] * (sweeps // _SWEEPS) * restart
        first_sweeps = sweeps // 4 if restart else sweeps
        for number, count in enumerate(progress([first_sweeps, *later], "Learning")):
            posterior = super().forward(history, normals, max(count, 1), restart and not number)
        return posterior

    def predictive(
        self, history: DiscountedHistory, new: Pairs, tally: Tally, tails: Tensor
    ) -> tuple[Predictive, Tensor]:
        places, starts, prices, bought, weights = history.weighted(self.links, tally).singly
        noise = self.noise

        def log_predictive(latent: Tensor, variance: Tensor) -> Tensor:
            scales = sigmoid_scale(new.of_instances(noise), variance)
            odds = (latent[places] - prices) / scales[places]
            return _sums(starts, Logit().fit(odds, 0 * odds, bought, weights, noise))[0]

        return log_predictive, new.of_instances(noise / _INFORMATION)

    def _is_binary(self, link: Link) -> bool:
        return True

    @property
    def is_curved(self) -> bool:
        return True

    def _shortfall(self, history: DiscountedHistory, latent: Tensor) -> Sequence[Tensor]:
        pairs = history.pairs
        places, starts, prices, bought, weights = history.weighted(self.links).singly
        scales = sigmoid_scale(pairs.of_instances(self.noise), self.spread.get_buffer("deviations").square())[places]
        shortfalls, slopes = Logit().shortfall((latent[places] - prices) / scales, bought, weights, 0 * scales)
        return list(map(pairs.totals, _sums(starts, shortfalls / scales, slopes / scales.square())))

    def _information(self) -> Tensor:
        return torch.full_like(self.noise, _INFORMATION)

    def _learn_level_and_noise(self, *arguments: Any) -> None:
        """The sites say nothing of the noise, which `_propagate` learns."""
        noise = self.noise
        super()._learn_level_and_noise(*arguments)
        self.noise = noise

    def _linear(self, pairs: Pairs, latent: Tensor, rewards: Weighted) -> Sequence[Tensor]:
        _, starts, _, _, weights = rewards.singly
        precisions, moments = _sums(starts, *(weights * each for each in self.sites.read()[1:]))
        return moments / precisions, precisions * pairs.of_instances(self.noise)

    def _add_sites(self, history: DiscountedHistory) -> None:
        """Add sites for the offers that are new, which follow their pair's old ones."""
        pairs = history.pairs
        places, starts, prices, bought, _ = history.weighted(self.links).singly
        values, residuals = self.average.at(pairs)
        keys = pairs.keys[places]
        known, *old = self.sites.read()
        means = values.addcmul_(residuals, pairs.of_instances(self.residual))[places]
        noise = pairs.of_instances(self.noise)[places]
        variances = pairs.of_instances(self.variance)[places]
        sites = _sites(means, variances, noise, prices, bought)
        if len(known):
            theirs = torch.searchsorted(known, keys) + torch.arange(len(keys), device=keys.device) - starts[places]
            present = theirs < torch.searchsorted(known, keys, right=True)
            theirs = theirs.clamp(max=len(known) - 1)
            sites = [torch.where(present, before[theirs], new) for before, new in zip(old, sites, strict=True)]
        self.sites.replace(keys, *sites)

    def _conclude(
        self, history: DiscountedHistory, latent: Tensor, mean_variances: list[Tensor], centre: Tensor, scale: Tensor
    ) -> None:
        """The chances of a sale depend on the noise, so that is learnt before the level is solved for."""
        self._propagate(history, latent, typical_variance(mean_variances, history.shards), scale)
        super()._conclude(history, latent, mean_variances, centre, scale)

    def _propagate(self, history: DiscountedHistory, latent: Tensor, variance: Tensor, scale: Tensor) -> None:
        pairs = history.pairs
        singly = history.weighted(self.links).singly
        places, _, prices, bought, weights = singly
        # Unless prices vary, larger worths fit as well as smaller ones, and wider sites would let them run away.
        most = _MOST_VARIANCE * scale.square()
        self.variance = torch.minimum(variance + self.residual, most)
        means = latent[places]
        deviations = self.spread.get_buffer("deviations")[places]
        keys, precisions, moments = self.sites.read()
        # The cavity: each pair's posterior without this offer.
        variances = deviations.square() / (1 - weights * precisions * deviations.square()).clamp(min=0.3)
        variances = torch.minimum(variances, pairs.of_instances(most)[places])
        means = means - variances * weights * (moments - precisions * means)
        if self.known is None:
            self._learn_noise(pairs, singly, means, variances, scale)
        new = _sites(means, variances, pairs.of_instances(self.noise)[places], prices, bought)
        self.sites.replace(keys, precisions.lerp(new[0], _DAMPING), moments.lerp(new[1], _DAMPING))

    def _learn_noise(
        self, pairs: Pairs, singly: Sequence[Tensor], means: Tensor, variances: Tensor, scale: Tensor
    ) -> None:
        """Take a step of Fisher scoring on the noise's logarithm, for the offers' cavities."""
        places, starts, prices, bought, weights = singly
        noise = pairs.of_instances(self.noise)[places]
        scales = sigmoid_scale(noise, variances)
        odds = ((means - prices) / scales).clamp(-EXTREME_ODDS, EXTREME_ODDS)
        change = odds * noise / (-2 * _LOGISTIC * scales.square())
        chances = odds.sigmoid()
        terms = weights * (bought - chances) * change, weights * chances * (1 - chances) * change.square()
        slope, curvature = map(pairs.totals, _sums(starts, *terms))
        slope += _GUESS_WEIGHT * (self._guessed_noise(scale) / self.noise).log()
        step = _DAMPING * (slope / (curvature + _GUESS_WEIGHT)).clamp(-1, 1)
        self.noise = (self.noise * step.exp()).clamp(*((each * scale).square() for each in _NOISE_BOUNDS))

    def _level_and_scale(self, history: DiscountedHistory) -> Sequence[Tensor]:
        """Return the level and the scale of the worths, from the prices.

        Where all or nothing sells they are only a bound, and the guess of a reward counts too.
        """
        pairs = history.pairs
        places, starts, prices, bought, weights = history.weighted(self.links).singly
        count, sales, sums = map(pairs.totals, _sums(starts, weights, weights * bought, weights * prices))
        mean = sums / count.clamp(min=1e-9)
        [squares] = _sums(starts, weights * (prices - pairs.of_instances(mean)[places]).square())
        variance = pairs.totals(squares) / (count + 1)
        guess = torch.where((2 * sales >= count) | (mean <= 0), mean.clamp(min=GUESSED_REWARD), mean)
        mean = mean.lerp(guess, 1 / (1 + torch.minimum(sales, count - sales)))
        return mean, (variance + (_SPREAD * mean).square()).sqrt().clamp(min=_LEAST_SCALE)


def sigmoid_scale(noise: Any, variance: Any) -> Any:
    """Return the s in P(bought) = sigmoid(surplus / s), for a Gaussian surplus of this `variance`: MacKay's
    approximation.

    Example:
        >>> round(sigmoid_scale(noise=torch.pi**2 / 3, variance=0), 6)
        1.0
    """
    return (noise / _LOGISTIC + _WIDENING * variance) ** 0.5


def _sites(means: Tensor, variances: Tensor, noise: Tensor, prices: Tensor, bought: Tensor) -> list[Tensor]:
    """Return the precision of the Gaussian reward that moves a worth as each offer does, and its mean times that."""
    widths = sigmoid_scale(noise, variances)
    odds = (means - prices) / widths
    targets, slopes = Logit().working(odds, bought, torch.ones_like(odds))
    precisions = slopes / (widths.square() - variances * slopes)
    return [precisions, precisions * (means + widths * (targets - odds.clamp(-EXTREME_ODDS, EXTREME_ODDS)))]


def _with_weights(tally: Tally) -> tuple[Tensor, ...]:
    return *tally.singly, torch.ones_like(tally.singly[1])


def _sums(starts: Tensor, *numbers: Tensor) -> Sequence[Tensor]:
    """Return the sum over each pair's offers, which begin at these places [K].

    They are added in a fixed order on any device.
    """
    if not len(starts):
        return numbers
    members = torch.arange(len(numbers[0]), device=starts.device)
    return embedding_bag(members, torch.stack(numbers, dim=1), starts, mode="sum").T.contiguous().unbind()
