"""One Bayesian model for any market, fitted by a Gibbs chain that runs on from round to round."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ilap_torch.core.progress import progress
from ilap_torch.learning._average import Average
from ilap_torch.learning._evidence import Evidence, Weighted
from ilap_torch.learning._history import GUESSED_REWARD
from ilap_torch.learning._links import Link, Links, Logit
from ilap_torch.learning._regression import regression
from ilap_torch.learning._residual import deviation
from ilap_torch.learning._side import Conditional, Side, partners, product, unexplained
from ilap_torch.matrices import Batch, Factors, OnPairs, Pairs

# Guesses, as shares of the latent spread: the deviations of a bias, the factors' product, a residual and the noise.
_BIAS, _PRODUCT, _RESIDUAL, _NOISE = 0.25, 0.72, 0.16, 0.77
# How many rewards the guesses of the residual and of the noise are worth.
_RESIDUAL_WEIGHT, _NOISE_WEIGHT = 2, 10
# Less noise than this share of the spread would leave float32 nothing of the prior.
_LEAST_NOISE = 0.02
# The weight of each sweep in the moving average.
_RATE = 0.1
# The overrelaxation of a settled chain. In a new one, it would start the draws too close to their means.
_SWING = 0.85
# In deviations of a reward plus spreads. Unbounded steps on rows that have little past can feed on their own errors.
_MOST_NEWS = 3


class Posterior(NamedTuple):
    """Of the latent values. On the `pairs`, the model's value keeps the share `trust` [K] against the rewards."""

    mean: Batch
    pairs: Pairs
    trust: Tensor
    residual: Tensor  # variances: [B, 1, 1]
    of_users: Factors
    of_items: Factors
    doubts: list[Tensor]  # the mean of the first for each user [B, N, 1], and of the second for each item
    noise: Tensor  # of a typical reward, on the latent scale
    spread: Tensor  # the deviation of all rewards, on the latent scale

    def deviation(self) -> Batch:
        return deviation(self.pairs, self.trust, self.residual, [self.of_users, self.of_items])


class Factorisation(nn.Module):
    """link(mean reward) = level + user bias + item bias + <f_u, phi_i> + residual.

    Each instance has its own link. Rewards enter as the Gaussian ones that stand for them near the present
    estimate, which is a moving `average` of the products of the chain's conditional means. The variance of a
    `residual` and the dispersion of the `noise` [B, 1, 1] are learnt, unless its deviation is `known`. The
    r-th factor's share of the product's variance is guessed to fall as r^-`taper`.
    """

    level: Tensor
    noise: Tensor
    residual: Tensor

    def __init__(
        self,
        evidence: Evidence,
        rank: int,
        features: Sequence[Tensor | None],
        taper: float,
        known: float | None,
        residuals: bool,
    ) -> None:
        super().__init__()
        (instances, users, items), dtype = evidence.shape, evidence.scatter.dtype
        self.taper, self.known, self.has_residuals = taper, known, residuals
        self.links, self.swing = Links(), _SWING
        priors = [None if each is None else regression(each, rank, taper > 0) for each in features]
        self.users = Side(instances, users, rank, dtype, priors[0])
        self.items = Side(instances, items, rank, dtype, priors[1])
        self.average = Average(evidence.shape, 2 + rank, dtype)
        for name in ("level", "noise", "residual"):
            self.register_buffer(name, torch.ones(instances, 1, 1, dtype=dtype))

    def reset(self, evidence: Evidence, links: Links) -> None:
        """Start the chain afresh with these links."""
        self.links = links
        self.level, spread = self._scale(evidence)
        self.noise, self.residual = self._guessed_noise(spread), self.has_residuals * (_RESIDUAL * spread).square()
        for side in (self.users, self.items):
            side.reset(self._guess(spread))
        self.average.reset(product(self.level, torch.zeros_like(self.users.draw), torch.zeros_like(self.items.draw)))

    def forward(self, evidence: Evidence, normals: Callable[[], Tensor], sweeps: int, restart: bool) -> Posterior:
        """Sweep, each time with new standard `normals` [B, the sides' sizes, 1 + R].

        A `restart` forgets the average and discards half the sweeps.
        """
        pairs, average, rewards = evidence.pairs, self.average, evidence.weighted(self.links)
        pull, spread = average.resume(pairs), self._scale(evidence)[1]
        latent, guess = average.entries.addcmul(pull, pairs.of_instances(self.residual)), self._guess(spread)
        seen = [(lengths > 0).to(spread.dtype) for lengths in pairs.lengths()]
        for sweep in progress(range(sweeps), "Learning"):
            means, weights = self._working(pairs, latent, rewards)
            users = items = None  # Frees the last sweep's factorisations.
            before = self.items.draw
            users, items = self._draw(weights, means, normals(), 0 if restart else self.swing)
            if sweep == 0 and not restart:
                news = (means - average.entries).mul_(weights.numbers).sub_(pull)
                most = weights.numbers.sqrt().addcmul_(weights.numbers, pairs.of_instances(spread)).mul_(_MOST_NEWS)
                self._catch_up(weights, news.clamp_(-most, most), users, items)
                del news, most
            kept = sweep + 1 - sweeps // 2
            if restart and kept == 1:
                average.forget()
            # While a restart settles, only a curved link needs the average.
            if kept > 0 or not restart or not self.links.straight:
                rate = _RATE if not restart else 1 / kept if kept > 0 else 0.5
                average.scale(1 - rate)
                term = self._estimate(before)
                average.add(term, pairs.dots(*term), rate)
            errors = pairs.dots(*product(self.level, self.users.draw, self.items.draw)).neg_().add_(means)
            shift = pairs.totals(weights.numbers * errors) / (pairs.totals(weights.numbers) + spread**-2)
            self.level = self.level + shift + self.users.learn(users, seen[0], guess)
            self.level = self.level + self.items.learn(items, seen[1], guess)
            own = weights.numbers * pairs.of_instances(self.residual)
            latent = average.entries.lerp(means, own)
            self._learn_noise(weights, errors.sub_(pairs.of_instances(shift)), own, latent, rewards, spread)
        assert users and items
        variances = self.users.leverages(users), self.items.leverages(items)
        del users, items, errors, own
        means, weights = self._working(pairs, latent, rewards)
        factors, entries = average.suspend(pairs, (means - average.entries).mul_(weights.numbers))
        trust = weights.numbers.mul(pairs.of_instances(-self.residual)).add_(1).clamp_(min=0)
        mean = factors.batch().patched(pairs, means.lerp(entries, trust))
        doubts = [part.users @ part.items.mean(1, keepdim=True).mT for part in variances]
        noise = self.noise / self.links.information(self.level)
        return Posterior(mean, pairs, trust, self.residual, variances[0], variances[1].mT, doubts, noise, spread)

    def _estimate(self, items_before: Tensor) -> Factors:
        """The model's values, as this sweep sees them.

        Either side's mean times the other's draw is unbiased but noisy. The product of the two means is steady, but
        fits the rewards a little too well. This is half of each kind.
        """
        users, items = self.users, self.items
        later = product(self.level, users.draw.lerp(users.mean, 2 / 3), items.mean).scaled(0.75)
        return later.plus(product(self.level, users.mean, items_before).scaled(0.25))

    def _draw(self, weights: OnPairs, means: Tensor, normals: Tensor, swing: float) -> tuple[Conditional, Conditional]:
        pairs, (user_normals, item_normals) = weights.pairs, normals.split([self.users.size, self.items.size], dim=1)
        targets = unexplained(weights, means, pairs.of_columns(self.level + self.items.draw[..., :1]))
        users = self.users(weights, targets, self.items.draw, user_normals, swing)
        targets = unexplained(weights, means, pairs.of_rows(self.level + self.users.draw[..., :1]))
        return users, self.items(weights.mT, targets.mT, self.users.draw, item_normals, swing)

    def _catch_up(self, weights: OnPairs, news: Tensor, users: Conditional, items: Conditional) -> None:
        """Move the average by a Newton step on the new feedback. Items go first, as they change more often."""
        pairs, others = weights.pairs, partners(self.users.mean)
        self.average.correct(weights, news, Factors(others, items.metric.solve(OnPairs(pairs, news).mT @ others)))
        others = partners(self.items.mean)
        self.average.correct(weights, news, Factors(users.metric.solve(OnPairs(pairs, news) @ others), others))

    def _learn_noise(
        self, weights: OnPairs, errors: Tensor, own: Tensor, latent: Tensor, rewards: Weighted, spread: Tensor
    ) -> None:
        """A step of MacKay's fixed point for both variances. `own` [K] is the residual's share of each error's."""
        # Discounted rewards are wrong for another reason.
        pairs, current = weights.pairs, (rewards.weights > 0.5).to(own.dtype)
        squares, own_count = errors.square_().mul_(weights.numbers).mul_(current), pairs.totals(current * own)
        own_squares = pairs.totals(squares * own)
        if self.has_residuals:
            toward = _RESIDUAL_WEIGHT * (_RESIDUAL * spread).square() / self.residual
            self.residual = self.residual * ((own_squares + toward) / (own_count + _RESIDUAL_WEIGHT)).clamp(0.5, 2)

        def scatter(link: Link) -> list[Tensor]:
            return [rewards.scatter if link == Link() else rewards.scatter / link.squared_slope(latent)]

        guessed = self._guessed_noise(spread)
        fitted = pairs.totals(squares) - own_squares + pairs.totals(*self.links.each(scatter, pairs.sizes)) / self.noise
        count = pairs.totals(current) - own_count + pairs.totals((rewards.weights - 1).clamp_(min=0))
        # The guess's pull is bounded, for rewards that are far more precise than they are varied.
        step = (fitted + _NOISE_WEIGHT * (guessed / self.noise).clamp(max=3)) / (count + _NOISE_WEIGHT)
        learnt = torch.maximum(self.noise * step.clamp(0.5, 2), (_LEAST_NOISE * spread).square())
        [self.noise] = self.links.each(lambda link: [guessed if self._noise_is_fixed(link) else learnt])

    def reward_variance(self, evidence: Evidence) -> Tensor:
        """Of a reward about its pair's mean [B, 1, 1]. Where that depends on the mean, it is at the typical one."""
        if self.links.straight:
            return self.noise
        level = self._scale(evidence)[0]
        return self.links.each(lambda link: [link.squared_slope(level)])[0] * self.noise / self.links.information(level)

    def _working(self, pairs: Pairs, latent: Tensor, rewards: Weighted) -> tuple[Tensor, OnPairs]:
        """Each pair's stand-in mean reward, and its precision about the model's value."""
        means, weights = self.links.each(lambda link: link.working(latent, rewards.means, rewards.weights), pairs.sizes)
        variances = torch.addcmul(pairs.of_instances(self.noise), weights, pairs.of_instances(self.residual))
        return means, OnPairs(pairs, torch.div(weights, variances, out=variances))

    def _scale(self, evidence: Evidence) -> Sequence[Tensor]:
        """The level and the spread of the latent values [B, 1, 1], from the rewards alone.

        Each pair counts once, or a policy that had settled on a few would take the market to be narrow.
        """
        pairs, means = evidence.pairs, evidence.pair_means()
        count, sums = pairs.totals(torch.ones_like(means)), pairs.totals(means)
        mean = torch.where(count > 0, sums / count.clamp(min=1), GUESSED_REWARD)

        def scale(link: Link) -> list[Tensor]:
            if link.spread is not None:
                # One middling reward keeps a run of zeros or ones from settling the matter.
                weight = (sums == 0) | isinstance(link, Logit)
                level = link.latent((sums + weight * link.mean(torch.zeros_like(mean))) / (count + weight))
                return [level, torch.full_like(mean, link.spread)]
            squares = (
                (means - pairs.of_instances(mean)).square_().addcdiv_(evidence.pair_scatter, evidence.pair_weights)
            )
            squares = pairs.totals(squares)
            # Rewards that have not varied yet may still do so, by something like their size.
            return [mean, ((squares + (mean.square() + (squares + sums.abs() == 0)) / 2) / (count + 3)).sqrt()]

        return self.links.each(scale)

    def _guess(self, spread: Tensor) -> Tensor:
        """Of the variances of either side's bias and factors [B, 1, 1 + R]."""
        shares = torch.arange(1, self.users.draw.shape[2], dtype=spread.dtype, device=spread.device) ** -self.taper
        return torch.cat([(_BIAS * spread).square(), _PRODUCT * spread * (shares / shares.sum()).sqrt()], dim=2)

    def _noise_is_fixed(self, link: Link) -> bool:
        return isinstance(link, Logit) or (link == Link() and self.known is not None)

    def _guessed_noise(self, spread: Tensor) -> Tensor:
        real = _NOISE * spread if self.known is None else (_LEAST_NOISE * spread).clamp(min=self.known)
        return self.links.each(lambda link: [real.square() if link == Link() else torch.ones_like(spread)])[0]
