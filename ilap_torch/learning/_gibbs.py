"""Bayesian matrix factorisation by one Gibbs chain that runs on from round to round."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ilap_torch.learning._belief import Belief
from ilap_torch.learning._history import GUESSED_REWARD, History
from ilap_torch.learning._metric import Metric
from ilap_torch.learning._residual import Residual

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
    variance, so surplus dimensions fade. `mean` is a moving average of the chain's conditional means.
    """

    users: Tensor
    items: Tensor
    guess: Tensor
    variances: Tensor
    level: Tensor
    mean: Tensor
    pull: Tensor

    def __init__(self, history: History, rank: int, residual: bool) -> None:
        super().__init__()
        like = history.counts
        instances, users, items = like.shape
        self.residual = Residual(instances, like.dtype, residual)
        guess = like.new_tensor([_GUESSED_BIAS**2] + [_GUESSED_PRODUCT / rank**0.5] * rank)
        self.register_buffer("guess", guess, persistent=False)
        self.register_buffer("variances", guess.repeat(2, instances, 1))
        self.register_buffer("users", like.new_zeros(instances, users, 1 + rank))
        self.register_buffer("items", like.new_zeros(instances, items, 1 + rank))
        self.register_buffer("level", like.new_full((instances, 1, 1), GUESSED_REWARD))
        self.register_buffer("mean", torch.zeros_like(like))
        self.register_buffer("pull", torch.zeros_like(like))

    def forward(self, history: History, noise: Tensor, normals: Tensor, restart: bool) -> Belief:
        """Sweep once for each of the standard `normals` [S, B, N + M, 1 + R], and return the posterior.

        `noise` is the noise variance [B, 1, 1]. A `restart` forgets the average and discards half the sweeps.
        """
        means = history.means()
        for sweep, normal in enumerate(normals):
            user_normals, item_normals = normal.split([self.users.shape[1], self.items.shape[1]], dim=1)
            precisions, centred = self.residual.precisions(history.counts, noise), means - self.level
            users = _conditional(precisions, centred, self.items, self.variances[0], user_normals)
            items = _conditional(precisions.mT, centred.mT, users.draw, self.variances[1], item_normals)
            if sweep == 0 and not restart:
                self._catch_up(precisions * (means - self.mean) - self.pull, users.metric, items.metric)
            # Conditional means carry less sampling noise than draws.
            both = self._matrix(users.mean, self.items) + self._matrix(users.draw, items.mean)
            kept = max(sweep + 1 - len(normals) // 2, 1)
            self.mean.lerp_(both / 2, 1 / kept if restart else _RATE)
            self._advance(users.draw, items.draw)
            self.residual.learn(precisions, means - self._matrix(self.users, self.items))
        self.pull = self.residual.precisions(history.counts, noise) * (means - self.mean)
        # The two conditional variances are far steadier than the spread of a few draws.
        variance = users.metric.leverages() + items.metric.leverages().mT
        return self.residual.belief(self.mean, variance, history.counts, means, noise)

    def _catch_up(self, news: Tensor, users: Metric, items: Metric) -> None:
        """Move the average by a Newton step on the new feedback, which it would otherwise trail for rounds."""
        step = users.solve(news @ users.partners) @ users.partners.mT
        news = news - users.weights * step
        self.mean += step + items.partners @ items.solve(news.mT @ items.partners).mT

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

    def _matrix(self, users: Tensor, items: Tensor) -> Tensor:
        biases = (self.level + users[..., :1]) + items[..., :1].mT
        return biases.baddbmm_(users[..., 1:], items[..., 1:].mT)


def _conditional(
    precisions: Tensor, centred: Tensor, other: Tensor, variances: Tensor, normals: Tensor
) -> _Conditional:
    partners = torch.cat([torch.ones_like(other[..., :1]), other[..., 1:]], dim=2)
    metric = Metric(precisions, partners, torch.diag_embed(1 / variances))
    mean = metric.solve((precisions * (centred - other[..., :1].mT)) @ partners)
    return _Conditional(metric, mean, mean + metric.spread(normals))
