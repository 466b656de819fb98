"""Bayesian matrix factorisation by one Gibbs chain that runs on from round to round."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ilap_torch.core.progress import progress
from ilap_torch.learning._average import Average
from ilap_torch.learning._belief import Belief
from ilap_torch.learning._history import GUESSED_REWARD, History
from ilap_torch.learning._metric import Metric
from ilap_torch.learning._residual import Residual
from ilap_torch.learning._side import partners, product, unexplained
from ilap_torch.matrices import Factors, OnPairs

# Before any feedback, on the scale 0..1: the deviation of a bias, and of the factors' product.
_GUESSED_BIAS = 0.05
_GUESSED_PRODUCT = 0.1
# How many users or items those guesses are worth.
_GUESS_WEIGHT = 3.0
# The weight of each sweep in the moving average.
_RATE = 0.1


class _Conditional(NamedTuple):
    """One side's Gaussian given the other: its precision, and the mean and a draw [B, N, 1 + R]."""

    metric: Metric
    mean: Tensor
    draw: Tensor


class GibbsFactorisation(nn.Module):
    """reward = level + user bias + item bias + <f_u, phi_i> + residual + noise.

    `users` and `items` hold the chain's state, the bias first. Each of their columns has a learnt prior
    variance, so surplus dimensions fade. The mean is a moving `average` of the chain's conditional means: of
    their products, since the factors themselves turn freely.
    """

    users: Tensor
    items: Tensor
    guess: Tensor
    variances: Tensor
    level: Tensor

    def __init__(self, history: History, rank: int, residual: bool) -> None:
        super().__init__()
        like, (instances, users, items) = history.scatter, history.shape
        self.residual = Residual(instances, like.dtype, residual)
        self.average = Average(history.shape, 2 + rank, like.dtype)
        guess = like.new_tensor([_GUESSED_BIAS**2] + [_GUESSED_PRODUCT / rank**0.5] * rank)
        self.register_buffer("guess", guess, persistent=False)
        self.register_buffer("variances", guess.repeat(2, instances, 1))
        self.register_buffer("level", like.new_full((instances, 1, 1), GUESSED_REWARD))
        self.register_buffer("users", like.new_zeros(instances, users, 1 + rank))
        self.register_buffer("items", like.new_zeros(instances, items, 1 + rank))

    def forward(
        self, history: History, noise: Tensor, normals: Callable[[], Tensor], sweeps: int, restart: bool
    ) -> Belief:
        """Sweep, each time with new standard `normals` [B, N + M, 1 + R], and return the posterior.

        `noise` is the noise variance [B, 1, 1]. A `restart` forgets the average and discards half the sweeps.
        """
        pairs, means, average = history.pairs, history.pair_means(), self.average
        pull = average.resume(pairs)
        for sweep in progress(range(sweeps), "Learning"):
            weights = OnPairs(pairs, self.residual.precisions(pairs, history.pair_counts, noise))
            users = items = None  # Frees the last sweep's factorisations.
            users, items = self._draw(weights, means, normals())
            if sweep == 0 and not restart:
                self._catch_up(weights, (means - average.entries).mul_(weights.numbers).sub_(pull), users, items)
            kept = sweep + 1 - sweeps // 2
            if kept > 0 or not restart:
                rate = 1 / kept if restart else _RATE
                average.scale(1 - rate)
                # Conditional means carry less sampling noise than draws.
                term = product(self.level, users.mean, self.items).plus(product(self.level, users.draw, items.mean))
                average.add(term, pairs.dots(*term), rate / 2)
            self._advance(users.draw, items.draw)
            if self.residual.enabled:
                errors = pairs.dots(*product(self.level, self.users, self.items)).sub_(means)
                self.residual.learn(pairs, weights.numbers, errors)
        assert users and items
        # The two conditional variances are far steadier than the spread of a few draws.
        variances = [users.metric.leverages(), items.metric.leverages().mT]
        del users, items
        pull = self.residual.precisions(pairs, history.pair_counts, noise).mul_(means - average.entries)
        return self.residual.belief(*average.suspend(pairs, pull), variances, history, noise)

    def _draw(self, weights: OnPairs, means: Tensor, normals: Tensor) -> tuple[_Conditional, _Conditional]:
        pairs, (user_normals, item_normals) = weights.pairs, normals.split(list(weights.pairs.shape[1:]), dim=1)
        targets = unexplained(weights, means, pairs.of_columns(self.level + self.items[..., :1]))
        users = _conditional(weights, targets, self.items, self.variances[0], user_normals)
        targets = unexplained(weights, means, pairs.of_rows(self.level + users.draw[..., :1]))
        return users, _conditional(weights.mT, targets.mT, users.draw, self.variances[1], item_normals)

    def _catch_up(self, weights: OnPairs, news: Tensor, users: _Conditional, items: _Conditional) -> None:
        """Move the average by a Newton step on the new feedback, which it would otherwise trail for rounds."""
        pairs, others = weights.pairs, users.metric.partners
        step = Factors(users.metric.solve(OnPairs(pairs, news) @ others), others)
        self.average.add(step, entries := pairs.dots(*step))
        left, others = OnPairs(pairs, news.addcmul_(weights.numbers, entries, value=-1)), items.metric.partners
        step = Factors(others, items.metric.solve(left.mT @ others))
        self.average.add(step, pairs.dots(*step))

    def _advance(self, users: Tensor, items: Tensor) -> None:
        """Take the draws as the new state, and learn the level and the prior variances from them."""
        variances = []
        for side in (users, items):
            shift = side[..., :1].mean(1, keepdim=True)
            side[..., :1] -= shift
            self.level = self.level + shift
            freedom = side.shape[1] + _GUESS_WEIGHT
            variances.append((side.square().sum(1) + _GUESS_WEIGHT * self.guess) / freedom)
        self.users, self.items, self.variances = users, items, torch.stack(variances)


def _conditional(weights: OnPairs, targets: OnPairs, other: Tensor, variances: Tensor, normals: Tensor) -> _Conditional:
    metric = Metric(weights, partners(other), torch.diag_embed(1 / variances))
    mean = metric.solve(targets @ metric.partners)
    return _Conditional(metric, mean, mean + metric.spread(normals))
