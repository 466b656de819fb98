"""This module holds Bayesian matrix factorisation, by one Gibbs chain that runs on from round to round."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ilap_torch.core.devices import empty
from ilap_torch.core.progress import progress
from ilap_torch.core.shards import Shards
from ilap_torch.learning._guess import guessed_variances
from ilap_torch.learning._history import GUESSED_REWARD, Tally, user_mean
from ilap_torch.learning.bayes._average import Average
from ilap_torch.learning.bayes._conditional import Conditional, entries, partners, product
from ilap_torch.learning.bayes._discounted import DiscountedHistory, Weighted
from ilap_torch.learning.bayes._links import Link, Links, Logit
from ilap_torch.learning.bayes._regression import regression
from ilap_torch.learning.bayes._side import Side
from ilap_torch.matrices import Batch, Factors, OnPairs, Pairs, Variance, gram, outer_products, triangle

# Guesses, as shares of the latent scale: the deviations of a residual and of the noise.
_RESIDUAL = 0.16
_NOISE = 0.77
# How many rewards the guesses of the residual and of the noise are worth.
_RESIDUAL_WEIGHT = 2
_NOISE_WEIGHT = 10
# Less noise than this share of the scale would leave float32 nothing of the prior.
_LEAST_NOISE = 0.02
# The weight of each sweep in the moving average.
_RATE = 0.1
# The biases' share of the model's variance up to which the learnt taper is 0, and from which it is at its most.
_FLAT = 0.17
_STEEP = 0.27
_MOST_TAPER = 3
# The overrelaxation of a settled chain. In a new one, it would start the draws too close to their means.
_OVERRELAXATION = 0.85
# In deviations of a reward plus latent scales. Unbounded steps on rows with little past can feed on their own errors.
_MOST_ERROR = 3
# Under a curved link, a new chain renews its pairs' deviations after so many sweeps. That costs about one sweep.
_RENEWAL = 4
# The level starts near its solution, so a few of Newton's steps reach it.
_LEVEL_STEPS = 2

Predictive = Callable[[Tensor, Tensor], Tensor]


class Posterior(NamedTuple):
    """This is the posterior of the latent values, taken as Gaussian.

    Attributes:
        mean, deviation: [B, N, M].
        pairs: those with feedback.
        mean_variances: the variance that each user's row adds to its pairs on average [B, N, 1], and each item's.
        residual: the variance of a pair's own residual [B, 1, 1].
        noise: the variance of a typical reward, on the latent scale [B, 1, 1].
        scale: the deviation of all rewards, on the latent scale [B, 1, 1].
    """

    mean: Batch
    deviation: Batch
    pairs: Pairs
    mean_variances: list[Tensor]
    residual: Tensor
    noise: Tensor
    scale: Tensor

    def typical_variance(self) -> Tensor:
        """Return the typical variance of the model's value for a pair [B, 1, 1]."""
        return typical_variance(self.mean_variances, self.pairs.shards)


def typical_variance(mean_variances: list[Tensor], shards: Shards) -> Tensor:
    """Return that of the model's value for a pair [B, 1, 1], from what each user's and each item's row adds."""
    return user_mean(mean_variances[0], shards) + mean_variances[1].mean(1, keepdim=True)


def _blending_rate(sweep: int, sweeps: int, restart: bool, straight: bool) -> float:
    """Return the weight of this sweep in the average. After a restart, that is the plain mean of the second half."""
    if not restart:
        return _RATE
    kept = sweep + 1 - sweeps // 2
    if kept > 0:
        return 1 / kept
    # A curved link is fitted about the average, which must therefore follow the burn-in too.
    return 0 if straight else 0.5


class Factorisation(nn.Module):
    """The model is link(mean reward) = level + user bias + item bias + <f_u, phi_i> + residual.

    This is Bayesian probabilistic matrix factorisation, with a learnt prior variance for each column. Each instance
    has its own link. Rewards enter as the Gaussian ones that stand for them near the present estimate, which is a
    moving `average` of the products of the chain's conditional means. Under a curved link, the latest `spread` of each
    pair's value counts too. The variance of a `residual` and the dispersion of the `noise` [B, 1, 1] are learnt.

    Args:
        history: gives the shape and the precision.
        rank: R.
        features: the users' [B, N, D] and the items' [B, M, E], standardised, or None for either.
        taper: the r-th factor's share of the product's variance is guessed to fall as r^-taper. None learns it.
        known: the deviation of the noise under the identity link, or None to learn it.
        residuals: whether each pair may depart from the model.
    """

    level: Tensor
    noise: Tensor
    residual: Tensor

    def __init__(
        self,
        history: DiscountedHistory,
        rank: int,
        features: Sequence[Tensor | None],
        taper: float | None,
        known: float | None,
        residuals: bool,
    ) -> None:
        super().__init__()
        instances, users, items = history.shape
        dtype = history.scatter.dtype
        if taper is None and any(each is not None and each.shape[2] == rank for each in features):
            # Features that could be the factors are all of one size.
            taper = 0
        self.rank = rank
        self.taper = taper
        self.known = known
        self.has_residuals = residuals
        self.links = Links()
        self.overrelaxation = _OVERRELAXATION
        priors = [None if each is None else regression(each, rank, taper != 0) for each in features]
        self.users = Side(instances, users, rank, dtype, priors[0])
        self.items = Side(instances, items, rank, dtype, priors[1])
        self.average = Average(history.shape, 2 + rank, dtype, history.shards)
        self.spread = history.sibling(dtype, "deviations")
        for name in ("level", "noise", "residual"):
            self.register_buffer(name, torch.ones(instances, 1, 1, dtype=dtype))

    def reset(self, history: DiscountedHistory, links: Links) -> None:
        """Start the chain afresh with these links."""
        self.links = links
        self.level, scale = self._level_and_scale(history)
        self.noise = self._guessed_noise(scale)
        self.residual = self.has_residuals * (_RESIDUAL * scale).square()
        for side in (self.users, self.items):
            side.reset(guessed_variances(scale, self.rank, self.taper or 0))
        self.average.reset(product(self.level, torch.zeros_like(self.users.draw), torch.zeros_like(self.items.draw)))
        self.spread.replace(*(each.new_empty(0) for each in self.spread.read()))

    def forward(
        self, history: DiscountedHistory, normals: Callable[[], Tensor], sweeps: int, restart: bool
    ) -> Posterior:
        """Run the chain on.

        Args:
            history: the rewards so far.
            normals: gives new standard normals [B, the sides' sizes, 1 + R] for each sweep.
            sweeps: how many.
            restart: forget the average, and discard the first half of the sweeps as burn-in.
        """
        pairs = history.pairs
        average = self.average
        centre, scale = self._level_and_scale(history)
        average.resume(pairs)
        rewards = history.weighted(self.links)
        seen = [(lengths > 0).to(scale.dtype) for lengths in (pairs.row_lengths(), pairs.column_lengths())]
        # Only a curved link needs the pairs' latent values.
        latent = rewards.means
        straight = self.links.straight
        if not straight:
            latent = average.entries.addcmul(average.weighted_residuals, pairs.of_instances(self.residual))
            self._extend_spread(pairs)
        for sweep in progress(range(sweeps), "Learning"):
            means, weights = self._working(pairs, latent, rewards)
            before = self.items.draw
            overrelaxation = 0 if restart else self.overrelaxation
            of_users, of_items = normals().split([self.users.size, self.items.size], dim=1)
            users = self.users(weights, means, self.level, before, of_users, overrelaxation)
            items = self.items(
                weights.mT, means, self.level, self.users.draw, pairs.shards.first(of_items), overrelaxation
            )
            del of_users, of_items
            if sweep == 0 and not restart:
                self._catch_up(weights, means, scale, users[0], items[0])
            rate = _blending_rate(sweep, sweeps, restart, straight)
            if rate:
                average.blend(self._estimate(before), rate)
            if not straight:
                latent = average.entries.lerp(means, weights.numbers * pairs.of_instances(self.residual))
            self._learn_level_and_noise(weights, means, latent, rewards, centre, scale)
            used_taper: Tensor | float
            if self.taper is None:
                used_taper = self._learnt_taper()
            else:
                used_taper = self.taper
            guess = guessed_variances(scale, self.rank, used_taper)
            for side, (rows, departures), flags in zip((self.users, self.items), (users, items), seen, strict=True):
                self.level = self.level + side.learn(rows, departures, flags, guess)
            if sweep < sweeps - 1:
                if not straight and sweep % _RENEWAL == 1:
                    self._deviations(pairs, users[0], items[0], self._shrinkage(pairs, weights.numbers.clone()))
                # Frees them before the next are made.
                del users, items, weights, rows
        latent, shrinkage = self._on_known_pairs(pairs, latent, rewards)
        deviation, mean_variances = self._deviations(pairs, users[0], items[0], shrinkage)
        if self.is_curved:
            self._conclude(history, latent, mean_variances, centre, scale)
        mean = average.suspend().batch().patched(pairs, latent)
        noise = self.noise / self._information() / (1 - rewards.zero_share)
        return Posterior(mean, deviation, pairs, mean_variances, self.residual, noise, scale)

    @property
    def is_curved(self) -> bool:
        """Say whether what is predicted depends on the latent values' deviations, in some instance."""
        return not self.links.straight

    def curved_scales(self, history: DiscountedHistory) -> Tensor:
        """Return the scale [B, 1, 1] of each curved instance's latent values, and 0 for the others."""
        return self._level_and_scale(history)[1] * self.curved_flags()

    def curved_flags(self) -> Tensor:
        """Return 1 for each instance [B, 1, 1] whose link is curved, and 0 for the others."""
        return self.links.each(lambda link: [torch.full_like(self.level, link != Link() or self._is_binary(link))])[0]

    def _conclude(
        self, history: DiscountedHistory, latent: Tensor, mean_variances: list[Tensor], centre: Tensor, scale: Tensor
    ) -> None:
        """Solve the level's own equation for the average, whose `latent` values [K] move in place.

        The equation says that the predictions add up to the rewards. The chain keeps to it only in the long run.
        """
        [prior] = self.links.each(lambda link: [self._is_binary(link) / scale**2])
        is_curved = self.curved_flags()
        shift = torch.zeros_like(scale)
        for _ in range(_LEVEL_STEPS):
            shortfall, slope = self._shortfall(history, latent)
            pull = prior * (centre - self.level - shift)
            step = is_curved * (shortfall + pull) / (slope + prior).clamp(min=torch.finfo(scale.dtype).tiny)
            step = step.clamp(-scale, scale)
            latent += history.pairs.of_instances(step)
            shift += step
        self.average.shift(shift)

    def _shortfall(self, history: DiscountedHistory, latent: Tensor) -> Sequence[Tensor]:
        """Return by how much the predictions fall short of the rewards [B, 1, 1], and how they grow with the level."""

        def formula(part: Pairs, latent: Tensor, totals: Tensor, weights: Tensor, spread: Tensor) -> list[Tensor]:
            numbers = latent, totals / weights, weights, spread
            return list(map(part.totals, self.links.each(lambda link: link.shortfall(*numbers), part.sizes)))

        spread = self.spread.get_buffer("deviations")
        return history.pairs.map(formula, latent, history.pair_totals, history.pair_weights, spread)

    def _extend_spread(self, pairs: Pairs) -> None:
        """Give the new pairs the mean deviation of their instance's others."""
        known = self.spread.pairs
        deviations = self.spread.get_buffer("deviations")
        typical = known.totals(deviations) / known.totals(torch.ones_like(deviations)).clamp(min=1)
        guesses = pairs.of_instances(typical).expand(len(pairs)).clone()
        self.spread.replace(pairs.keys, known.carry(deviations, pairs, guesses))

    def _deviations(
        self, pairs: Pairs, users: Conditional, items: Conditional, shrinkage: Tensor
    ) -> tuple[Batch, list[Tensor]]:
        """Return the posterior's deviations and its mean variances. A curved link's `spread` is renewed from them."""
        variance, mean_variances = self._variance(users, items)
        deviation = variance.deviations(self.residual, pairs, shrinkage)
        if self.is_curved:
            self.spread.replace(pairs.keys, deviation.at(pairs))
        return deviation, mean_variances

    def _shrinkage(self, pairs: Pairs, weights: Tensor) -> Tensor:
        """Say how far each pair's value [K] shrinks to the model's, and overwrite their precisions with that."""
        return weights.mul_(pairs.of_instances(-self.residual)).add_(1).clamp_(min=0)

    def predictive(
        self, history: DiscountedHistory, new: Pairs, tally: Tally, tails: Tensor
    ) -> tuple[Predictive, Tensor]:
        """Return the log chance [K] of each `new` pair's rewards, by its latent mean and variance; and the noise [K] in
        that.

        Too small a noise would make every large error a change, and each such alarm hides the rewards that would raise
        it. So the whole history's noise is a floor. It counts by half, since true changes add to it.
        `tails` [K] are a floor too.
        """
        rewards = history.weighted(self.links, tally)
        learnt = new.of_instances(self.noise / (1 - rewards.zero_share))
        least = new.of_instances(history.noise_variance() / 2).maximum(tails).maximum(learnt)
        [noise] = self.links.each(lambda link: [least if link == Link() else learnt], new.sizes)

        def log_predictive(latent: Tensor, variance: Tensor) -> Tensor:
            numbers = latent, variance, rewards.means, rewards.weights, noise
            return self.links.each(lambda link: [link.fit(*numbers)], new.sizes)[0]

        return log_predictive, noise

    def _information(self) -> Tensor:
        """Return the weight of a typical reward [B, 1, 1]."""
        return self.links.information(self.level)

    def _estimate(self, items_before: Tensor) -> Factors:
        """Return the model's values, as this sweep sees them.

        Either side's mean times the other's draw is unbiased but noisy. The product of the two means is steady, but
        fits the rewards a little too well. This is half of each kind.
        """
        users = self.users
        instances, count, size = self.users.draw.shape
        left = empty(users.draw, instances, count, 1 + 2 * size)
        left[..., 0].fill_(1)
        left[..., 1 + size :] = users.mean
        torch.lerp(users.draw, users.mean, 2 / 3, out=left[..., 1 : 1 + size])
        later = 0.75 * partners(self.items.mean)
        earlier = 0.25 * partners(items_before)
        offsets = self.level + self.items.mean[..., :1].lerp(items_before[..., :1], 0.25)
        return Factors(left, torch.cat([offsets, later, earlier], dim=2))

    def _catch_up(self, weights: OnPairs, means: Tensor, scale: Tensor, users: Conditional, items: Conditional) -> None:
        """Move the average by a Newton step on the new feedback. Items go first, as they change more often."""

        def new_errors(part: Pairs, weights: Tensor, means: Tensor, entries: Tensor, earlier: Tensor) -> list[Tensor]:
            most = weights.sqrt().addcmul_(weights, part.of_instances(scale)).mul_(_MOST_ERROR)
            return [(means - entries).mul_(weights).sub_(earlier).clamp_(-most, most)]

        average = self.average
        [errors] = weights.pairs.map(new_errors, weights.numbers, means, average.entries, average.weighted_residuals)
        others = partners(self.users.mean)
        average.correct(weights, errors, Factors(others, items.newton_step(errors, others)))
        others = partners(self.items.mean)
        average.correct(weights, errors, Factors(users.newton_step(errors, others), others))

    def _learn_level_and_noise(
        self, weights: OnPairs, means: Tensor, latent: Tensor, rewards: Weighted, centre: Tensor, scale: Tensor
    ) -> None:
        """Centre the draws' errors, and take a step of MacKay's fixed point for the residual and for the noise."""

        def first_moments(part: Pairs, errors: Tensor, means: Tensor, weights: Tensor) -> list[Tensor]:
            return [part.totals(torch.sub(means, errors, out=errors) * weights), part.totals(weights)]

        def second_moments(part: Pairs, *numbers: Tensor) -> list[Tensor]:
            errors, weights, latent, counts, scatter = numbers
            # Discounted rewards are wrong for another reason.
            current = (counts > 0.5).to(errors.dtype)
            # The residual's share of each error's variance.
            own = (weights * part.of_instances(self.residual)).mul_(current)
            squares = errors.sub_(part.of_instances(shift)).square_().mul_(weights).mul_(current)

            def latent_scatter(link: Link) -> list[Tensor]:
                if link == Link():
                    return [scatter]
                return [scatter * link.steadiness(latent, part.of_instances(rewards.lump)) / link.squared_slope(latent)]

            [scatter] = self.links.each(latent_scatter, part.sizes)
            return list(map(part.totals, (squares, squares * own, own, scatter, current.add_(counts.clamp(min=1) - 1))))

        pairs = weights.pairs
        errors = entries(pairs, product(self.level, self.users.draw, self.items.draw))
        error, weight = pairs.map(first_moments, errors, means, weights.numbers)
        # Clicks alone would take the level to infinity, so it has a prior.
        [pull] = self.links.each(lambda link: [(centre - self.level) / scale**2 * self._is_binary(link)])
        shift = (error + pull) / (weight + scale**-2)
        squares, own_squares, own_count, scatter, count = pairs.map(
            second_moments, errors, weights.numbers, latent, rewards.weights, rewards.scatter
        )
        self.level = self.level + shift
        if self.has_residuals:
            toward = _RESIDUAL_WEIGHT * (_RESIDUAL * scale).square() / self.residual
            self.residual = self.residual * ((own_squares + toward) / (own_count + _RESIDUAL_WEIGHT)).clamp(0.5, 2)
        guessed = self._guessed_noise(scale)
        fitted = squares - own_squares + scatter / self.noise
        # The guess's effect is bounded, for rewards that are far more precise than they are varied.
        step = (fitted + _NOISE_WEIGHT * (guessed / self.noise).clamp(max=3)) / (count - own_count + _NOISE_WEIGHT)
        learnt = torch.maximum(self.noise * step.clamp(0.5, 2), (_LEAST_NOISE * scale).square())
        # Zeros alone vary so much. With less, each other reward would be fitted by its own pair, and show no error.
        learnt = torch.maximum(learnt, rewards.zero_share)
        [self.noise] = self.links.each(lambda link: [guessed if self._noise_is_fixed(link) else learnt])

    def _on_known_pairs(self, pairs: Pairs, latent: Tensor, rewards: Weighted) -> tuple[Tensor, Tensor]:
        """Return their posterior means [K], and how far each shrinks to the model's value. Keep their residuals."""

        def formula(part: Pairs, means: Tensor, weights: Tensor, entries: Tensor, residuals: Tensor) -> list[Tensor]:
            torch.sub(means, entries, out=residuals).mul_(weights)
            return [means.lerp(entries, self._shrinkage(part, weights))]

        means, weights = self._working(pairs, latent, rewards)
        [means] = pairs.map(formula, means, weights.numbers, self.average.entries, self.average.weighted_residuals)
        return means, weights.numbers

    def _variance(self, users: Conditional, items: Conditional) -> tuple[Variance, list[Tensor]]:
        """Return the sum of the two sides' conditional variances, and each side's mean over the other."""
        covariances = (self.users.covariances(users), self.items.covariances(items))
        mean_variances = []
        for packed, others, group in zip(
            covariances, (users.partners, items.partners), (items.shards, users.shards), strict=True
        ):
            places = triangle(others.shape[2], others.dtype, others.device).entries
            moments = group.sum(gram(others)).flatten(1).index_select(1, places)
            mean_variances.append(packed @ moments[..., None] / group.sum(others.shape[1]))
        return Variance(covariances[0], outer_products(users.partners), items.partners, covariances[1]), mean_variances

    def reward_variance(self, history: DiscountedHistory) -> Tensor:
        """Return the variance of a reward about its pair's mean [B, 1, 1].

        Where that depends on the mean, it is at the typical one.
        """
        if self.links.straight:
            return self.noise
        level = self._level_and_scale(history)[0]
        [slopes] = self.links.each(lambda link: [link.squared_slope(level)])
        return slopes * self.noise / self.links.information(level) / (1 - history.weighted(self.links).zero_share)

    def _working(self, pairs: Pairs, latent: Tensor, rewards: Weighted) -> tuple[Tensor, OnPairs]:
        """Return each pair's stand-in mean reward, and its precision about the model's value."""

        def precisions(part: Pairs, counts: Tensor) -> list[Tensor]:
            variances = torch.addcmul(part.of_instances(self.noise), counts, part.of_instances(self.residual))
            return [torch.div(counts, variances, out=variances)]

        means, counts = self._linear(pairs, latent, rewards)
        return means, OnPairs(pairs, *pairs.map(precisions, counts))

    def _linear(self, pairs: Pairs, latent: Tensor, rewards: Weighted) -> Sequence[Tensor]:
        """Return the means and the counts [K] of the Gaussian rewards that stand for these near `latent`."""

        def formula(part: Pairs, latent: Tensor, means: Tensor, weights: Tensor, spread: Tensor) -> Sequence[Tensor]:
            lump = part.of_instances(rewards.lump)
            return self.links.each(
                lambda link: link.working(latent, means, weights * link.steadiness(latent, lump), spread), part.sizes
            )

        numbers = rewards.means, rewards.weights
        if self.links.straight:
            return numbers
        return pairs.map(formula, latent, *numbers, self.spread.get_buffer("deviations"))

    def _level_and_scale(self, history: DiscountedHistory) -> Sequence[Tensor]:
        """Return the level and the scale of the latent values [B, 1, 1], from the rewards alone.

        Each pair counts once, or a policy that had settled on a few would take the market to be narrow.
        """

        def first_moments(part: Pairs, sums: Tensor, counts: Tensor) -> list[Tensor]:
            return [part.totals(torch.ones_like(sums)), part.totals(sums / counts)]

        def second_moment(part: Pairs, sums: Tensor, counts: Tensor, scatter: Tensor, weights: Tensor) -> list[Tensor]:
            return [part.totals((sums / counts).sub_(part.of_instances(mean)).square_().addcdiv_(scatter, weights))]

        pairs = history.pairs
        rewards = (history.pair_sums, history.pair_counts)
        count, sums = pairs.map(first_moments, *rewards)
        mean = torch.where(count > 0, sums / count.clamp(min=1), GUESSED_REWARD)

        def scale(link: Link) -> list[Tensor]:
            if link.scale is not None:
                # One middling reward keeps a run of zeros or ones from settling the matter.
                weight = (sums == 0) | isinstance(link, Logit)
                level = link.latent((sums + weight * link.mean(torch.zeros_like(mean))) / (count + weight))
                return [level, torch.full_like(mean, link.scale)]
            [squares] = pairs.map(second_moment, *rewards, history.pair_scatter, history.pair_weights)
            # Rewards that have not varied yet may still do so, by something like their size.
            return [mean, ((squares + (mean.square() + (squares + sums.abs() == 0)) / 2) / (count + 3)).sqrt()]

        return self.links.each(scale)

    def _learnt_taper(self) -> Tensor:
        """The biases are the first directions of taste to be learnt. If they stand out, later ones matter less."""
        users = self.users.total_variances()
        items = self.items.total_variances()
        biases = users[..., :1] + items[..., :1]
        share = biases / (biases + (users * items)[..., 1:].sum(2, keepdim=True))
        return _MOST_TAPER * ((share - _FLAT) / (_STEEP - _FLAT)).clamp(0, 1)

    def _is_binary(self, link: Link) -> bool:
        return isinstance(link, Logit)

    def _noise_is_fixed(self, link: Link) -> bool:
        return self._is_binary(link) or (link == Link() and self.known is not None)

    def _guessed_noise(self, scale: Tensor) -> Tensor:
        if self.known is None:
            real = _NOISE * scale
        else:
            real = (_LEAST_NOISE * scale).clamp(min=self.known)
        return self.links.each(lambda link: [real.square() if link == Link() else torch.ones_like(scale)])[0]
