"""Under empirical Bayes with known item features, users learn from each other through their common prior."""

import torch
from torch import Tensor, nn

from ilap_torch.core.progress import progress
from ilap_torch.core.shards import Shards
from ilap_torch.learning._belief import Belief
from ilap_torch.learning._history import GUESSED_REWARD, History, total, user_mean
from ilap_torch.learning._precision import Precision
from ilap_torch.learning.bayes._residual import Residual
from ilap_torch.matrices import Factors, OnPairs, matmul

# The variance of mean rewards on the scale 0..1, before any feedback.
_GUESSED_VARIANCE = 0.15**2
# The weight of Sigma's own diagonal, in users for each dimension. Correlations are the noisiest part of
# Sigma, and unlike a sphere the diagonal lets the variance of a useless feature fall to nothing.
_DIAGONAL_WEIGHT = 4


class HierarchicalRegression(nn.Module):
    """The model is reward = <f_u, features_i> + item bias + residual + noise, with f_u ~ N(m, Sigma).

    m, Sigma and the variances of the biases and residuals are learnt by EM, a step or more a round.

    Args:
        features: [B, M, R], whitened, so that a sphere is a neutral prior.
        shrinkage: the weight of that sphere in Sigma, as a number of users for each dimension.
        residual: whether pairs have residuals.
    """

    features: Tensor
    prior_mean: Tensor
    prior_covariance: Tensor
    biases: Tensor
    bias_variance: Tensor

    def __init__(self, features: Tensor, shrinkage: float, residual: bool) -> None:
        super().__init__()
        instances, items, rank = features.shape
        self.shrinkage = shrinkage
        self.residual = Residual(instances, features.dtype, residual)
        sphere = torch.eye(rank, dtype=features.dtype).repeat(instances, 1, 1)
        self.register_buffer("features", features, persistent=False)
        self.register_buffer("prior_mean", features.new_zeros(instances, 1, rank))
        self.register_buffer("prior_covariance", sphere * _GUESSED_VARIANCE)
        self.register_buffer("biases", features.new_zeros(instances, 1, items))
        self.register_buffer("bias_variance", features.new_full((instances, 1, 1), _GUESSED_VARIANCE / 10))

    def forward(self, history: History, noise: Tensor, steps: int) -> Belief:
        """Take EM `steps` and return the posterior. `noise` is the noise variance [B, 1, 1]."""
        pairs = history.pairs
        means = history.pair_means()
        features = self.features
        for _ in progress(range(steps), "Learning"):
            precisions = self.residual.precisions(pairs, history.pair_counts, noise)
            weights = OnPairs(pairs, precisions)
            shared = GUESSED_REWARD + features @ self.prior_mean.mT
            errors = means - pairs.of_columns(shared + self.biases.mT)
            precision = Precision(weights, features, _inverse(self.prior_covariance))
            offsets = precision.solve(OnPairs(pairs, precisions * errors) @ features)
            errors -= pairs.dots(offsets, features)

            before = self.biases
            uncertainty = self._learn_biases(weights.mT.sums().mT, OnPairs(pairs, precisions * errors).mT.sums().mT)
            errors -= pairs.of_columns((self.biases - before).mT)
            self._learn_prior(offsets, precision.mean_inverse(), history.shards)
            ones = torch.ones_like(offsets[..., :1])
            variances = [precision.leverages, Factors(ones, uncertainty.mT)]
            if self.residual.enabled:
                squares = OnPairs(pairs, precisions.square())
                explained = history.shards.sum(
                    sum(total((squares @ part.items).mul_(part.users)) for part in variances)
                )
                self.residual.learn(pairs, precisions, errors, explained)
        fitted = Factors(offsets, features).plus(Factors(ones, shared + self.biases.mT))
        return self.residual.belief(fitted, pairs.dots(*fitted), variances, history, noise)

    def _learn_prior(self, offsets: Tensor, uncertainty: Tensor, shards: Shards) -> None:
        """Update m and Sigma from the users' posteriors: their means less m, and their mean covariance."""
        users = shards.sum(offsets.shape[1])
        rank = offsets.shape[2]
        shift = user_mean(offsets, shards)
        prior = self.prior_covariance
        # Newton's step for m. EM's step, `shift` itself, crawls while users are little known.
        explained = (1 + max(1 / users, 1e-3)) * prior - uncertainty
        self.prior_mean = self.prior_mean + shift @ _inverse(explained) @ prior

        scatter = shards.sum(matmul((offsets - shift).mT, offsets - shift)) + users * uncertainty
        diagonal = torch.diag_embed(scatter.diagonal(dim1=1, dim2=2))
        scatter = diagonal.lerp(scatter, users / (users + _DIAGONAL_WEIGHT * rank))
        # With fewer rewards a user than dimensions, plain EM flattens Sigma and exploration stops.
        level = (scatter.diagonal(dim1=1, dim2=2).mean(1)[:, None, None] + _GUESSED_VARIANCE) / (users + 1)
        sphere = level * torch.eye(rank, dtype=offsets.dtype, device=offsets.device)
        weight = self.shrinkage * rank
        self.prior_covariance = (scatter + weight * sphere) / (users + weight)

    def _learn_biases(self, information: Tensor, errors: Tensor) -> Tensor:
        """Update what the features miss about each item, and return its variance. All are [B, 1, M].

        `information` is the sum of an item's precisions, and `errors` that of its errors times those.
        """
        uncertainty = 1 / (information + 1 / self.bias_variance)
        self.biases = uncertainty * (errors + information * self.biases)
        # MacKay's fixed point, with a hundredth of an item at the first guess.
        determined = total(information * uncertainty)
        self.bias_variance = (total(self.biases.square()) + _GUESSED_VARIANCE / 1000) / (determined + 0.01)
        return uncertainty


def _inverse(covariance: Tensor) -> Tensor:
    """Invert without waiting for the device. A failure shows up as NaN, which the solver refuses."""
    factor, failed = torch.linalg.cholesky_ex(covariance)
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    half = torch.linalg.solve_triangular(factor, identity, upper=False)
    return (half.mT @ half).masked_fill_(failed[:, None, None] != 0, torch.nan)
