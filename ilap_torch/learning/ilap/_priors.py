"""The penalties on a low-rank estimate's factors come from a fixed ridge, or from a prior that is learnt."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor, nn

from ilap_torch.learning._guess import guessed_variances
from ilap_torch.learning._history import GUESSED_REWARD
from ilap_torch.learning.ilap._least_squares import Block, Fit, Penalty, fit_both
from ilap_torch.learning.ilap._optimizers import Optimizer
from ilap_torch.matrices import Factors, OnPairs, Pairs, matmul

# How many rows the guess is worth. With much less, a weak dimension's variance shrinks until the dimension is lost.
_GUESS_WEIGHT = 50.0
# The share of the partners' variance that is added to a row's penalty. All of it would shrink weak tastes to nothing.
_DOUBT = 0.45
# The rewards of one pair soon fit whatever the partner's error is, so toward that penalty they count as this at most.
_MOST_REWARDS = 5.0


class Prior(Protocol):
    """A prior chooses the penalties of a low-rank fit."""

    def fit(
        self, weights: OnPairs, targets: OnPairs, start: Factors, optimizer: Optimizer, noise: Tensor, sweeps: int
    ) -> Fit:
        """Call `fit_both` with this prior's penalties, for a `noise` of this variance [B, 1, 1]."""


@dataclass(frozen=True)
class Ridge:
    """Pull all factors toward zero, with a weight of so many `deviations` of the noise."""

    deviations: float

    def fit(
        self, weights: OnPairs, targets: OnPairs, start: Factors, optimizer: Optimizer, noise: Tensor, sweeps: int
    ) -> Fit:
        users = weights.pairs.population
        items = weights.shape[2]
        # At the targets' top singular value, which is at least `level`, the ridge would make the estimate zero.
        level = weights.shards.sum(targets.sums().sum(1, keepdim=True)).abs() / (users * items) ** 0.5
        # The noise's own top singular value shrinks with the market, and so must the ridge.
        deviations = min(self.deviations, (users**0.5 + items**0.5) / 6)
        penalty = Penalty.ridge(torch.minimum(deviations * noise.sqrt(), level / 4), start.items)
        return fit_both(weights, targets, start, optimizer, (penalty, penalty), sweeps)


class _Moments(NamedTuple):
    """These are the means and the variances [B, 1, R] that one side's factors are expected to have."""

    mean: Tensor
    variances: Tensor


class LearntPrior(nn.Module):
    """Each side's rows come from a Gaussian, whose means and variances are learnt by expectation maximisation.

    It starts from the Bayesian model's guess, with the first factor standing for the level and the bias. Least squares
    take the partners as known and so fit the noise, which is why their variance adds to the penalty.
    """

    def __init__(self, instances: int, rank: int, dtype: torch.dtype) -> None:
        super().__init__()
        self.users = _Population(instances, rank, dtype)
        self.items = _Population(instances, rank, dtype)

    def fit(
        self, weights: OnPairs, targets: OnPairs, start: Factors, optimizer: Optimizer, noise: Tensor, sweeps: int
    ) -> Fit:
        """Fit the factors to these counts and sums of rewards, and then learn from them."""
        level, scale, rewards = _summary(weights, targets, noise)
        of_users, of_items = _guesses(level, scale, start.items.shape[2])
        on_users = self.users.penalty(of_users, noise, _DOUBT * rewards * self.items.doubt)
        on_items = self.items.penalty(of_items, noise, _DOUBT * rewards * self.users.doubt)
        fit = fit_both(weights, targets, start, optimizer, (on_users, on_items), sweeps)

        assert fit.items is not None
        self.users.learn(fit.users, fit.factors.users, weights.sums() > 0, noise)
        self.items.learn(fit.items, fit.factors.items, weights.mT.sums() > 0, noise)
        return fit

    def joint_doubt(self) -> Tensor:
        """Return the variance [B, 1, 1] of the product of a typical user's error and a typical item's."""
        return (self.users.doubt * self.items.doubt).sum(2, keepdim=True)


class _Population(nn.Module):
    """This is what the last fit showed of one side's rows that have feedback.

    Attributes:
        count: how many there are [B, 1, 1].
        mean: their mean [B, 1, R].
        spread: the variance of their estimates about that mean [B, 1, R].
        doubt: the mean variance of a true row about its estimate [B, 1, R].
    """

    count: Tensor
    mean: Tensor
    spread: Tensor
    doubt: Tensor

    def __init__(self, instances: int, rank: int, dtype: torch.dtype) -> None:
        super().__init__()
        self.register_buffer("count", torch.zeros(instances, 1, 1, dtype=dtype))
        for name in ("mean", "spread", "doubt"):
            self.register_buffer(name, torch.zeros(instances, 1, rank, dtype=dtype))

    def penalty(self, guess: _Moments, noise_variance: Tensor, shared: Tensor) -> Penalty:
        """Blend what was learnt with the guess. The rows share a further weight [B, 1, R] among them."""
        trust = self.count / (self.count + _GUESS_WEIGHT)
        mean = guess.mean.lerp(self.mean, trust)
        variances = guess.variances.lerp(self.spread + self.doubt, trust)
        return Penalty(noise_variance / variances + shared / self.count.clamp(min=1), mean)

    def learn(self, block: Block, rows: Tensor, seen: Tensor, noise_variance: Tensor) -> None:
        """Learn from the rows that have been `seen` [B, N, 1]. The others only repeat the prior."""
        flags = seen.to(rows.dtype).mT
        # The squares are taken about the prior's mean, so that no large numbers cancel.
        offsets = rows - block.penalty.mean
        self.count, sums, squares, leverages = block.precision.shards.sums(
            flags.sum(2, keepdim=True),
            matmul(flags, offsets),
            matmul(flags, offsets.square()),
            matmul(flags, block.precision.variances()),
        )
        count = self.count.clamp(min=1)
        shift = sums / count
        self.mean = block.penalty.mean + shift
        self.spread = (squares / count - shift.square()).clamp(min=0)
        self.doubt = noise_variance * leverages / count


def _summary(counts: OnPairs, sums: OnPairs, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the rewards' level, their deviation, and their number up to `_MOST_REWARDS` a pair. Each is [B, 1, 1].

    Each pair counts once in the level and the deviation, or a policy that had settled on a few would take the market
    to be narrow.
    """

    def totals(part: Pairs, counts: Tensor, sums: Tensor) -> list[Tensor]:
        means = sums / counts
        limited = counts / (1 + counts / _MOST_REWARDS)
        terms = torch.ones_like(means), means, means.square(), 1 - 1 / counts, limited
        return [part.totals(term) for term in terms]

    pairs, first, second, averaged, rewards = counts.pairs.map(totals, counts.numbers, sums.numbers)
    level = torch.where(pairs > 0, first / pairs.clamp(min=1), GUESSED_REWARD)
    # The deviation is that of single rewards, so the noise that a pair's mean has averaged away is put back.
    squares = (second - level * first).clamp(min=0) + averaged * noise
    # Rewards that have not varied yet may still do so, by something like their size.
    scale = ((squares + level.square() + noise) / (pairs + 1)).sqrt()
    return level, scale, rewards


def _guesses(level: Tensor, scale: Tensor, rank: int) -> tuple[_Moments, _Moments]:
    """Guess the users' factors and the items', for rewards of this level and deviation [B, 1, 1]."""
    variances = guessed_variances(scale, rank - 1)
    # The two sides' first factors multiply to the level, so a change in one is scaled by the other.
    variances[..., :1] /= torch.maximum(level.abs(), scale)
    mean = torch.zeros_like(variances)
    mean[..., :1] = level.abs().sqrt()
    return _Moments(mean * level.sign(), variances), _Moments(mean, variances)
