"""Empirical Bayes with known item features: users learn from each other through their common prior."""

import torch
from torch import Tensor, nn

from ilap_torch.learning._belief import Belief
from ilap_torch.learning._ellipsoid import Metric
from ilap_torch.learning._history import History, total
from ilap_torch.learning._residual import Residual

# The variance of mean rewards on the scale 0..1, before any feedback.
_GUESSED_VARIANCE = 0.15**2


from ilap_torch.learning._gibbs import K
K.update(gls=1, cb=1, bv=1.0, fast=0, cold=10, warm=1, diag=0, nu=0, rel=0)
class HierarchicalRegression(nn.Module):
    """reward = mean reward + <f_u, features_i> + item bias + residual + noise, with f_u ~ N(m, Sigma).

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
        means = history.means()
        for _ in range(K['cold'] if steps>1 else K['warm']):
            precisions = self.residual.precisions(history.counts, noise)
            expected = self.prior_mean @ self.features.mT + self.biases + 0.5
            sc = getattr(self, "sc", torch.ones_like(means[..., :1]))
            Pm = _inverse(self.prior_covariance)
            metric = Metric(precisions * sc, self.features, Pm)
            offsets = metric.solve((precisions * sc * (means - expected)) @ self.features)
            fitted, variances = torch.baddbmm(expected, offsets, self.features.mT), metric.leverages() * sc
            if K["nu"]:
                q = ((offsets @ Pm) * offsets).sum(2, keepdim=True)
                dof = offsets.shape[2] - (metric.inverse() * Pm[:, None]).sum((2, 3))[..., None]
                self.sc = (q + K["nu"]) / (dof + K["nu"])

            before = self.biases
            bias_variances = self._learn_biases(precisions, means - fitted, variances)
            fitted += self.biases - before
            variances += bias_variances
            self._learn_prior(offsets / sc.sqrt(), metric.inverse())
            self.residual.learn(precisions, means - fitted, variances)
        return self.residual.belief(fitted, variances, history.counts, means, noise)

    def _learn_prior(self, offsets: Tensor, covariances: Tensor) -> None:
        users, rank = offsets.shape[1:]
        shift = offsets.mean(1, keepdim=True)
        scatter = (offsets - shift).mT @ (offsets - shift) + covariances.sum(1)
        # With fewer rewards a user than dimensions, plain EM flattens Sigma and exploration stops.
        level = (scatter.diagonal(dim1=1, dim2=2).mean(1)[:, None, None] + _GUESSED_VARIANCE) / (users + 1)
        sphere = level * torch.eye(rank, dtype=offsets.dtype, device=offsets.device)
        weight = self.shrinkage * rank
        if K["gls"]:
            S = self.prior_covariance
            shift = (S @ _inverse((1 + 1/users) * S - covariances.mean(1)) @ shift.mT).mT
        self.prior_mean = self.prior_mean + shift
        d = K["diag"] * rank
        self.prior_covariance = (scatter + weight * sphere + d * torch.diag_embed(scatter.diagonal(dim1=1, dim2=2)) / users) / (users + weight + d)

    def _learn_biases(self, precisions: Tensor, errors: Tensor, variances: Tensor) -> Tensor:
        """Update what the features miss about each item, and return its variance [B, 1, M]."""
        if not K["cb"]: return 0
        if K["cb"]==2: precisions0 = precisions * (1 - precisions * variances).clamp(min=0)
        evidence = (precisions0 if K["cb"]==2 else precisions).sum(1, keepdim=True)
        uncertainty = 1 / (evidence + 1 / self.bias_variance)
        self.biases = uncertainty * ((precisions * errors).sum(1, keepdim=True) + evidence * self.biases)
        determined = total(evidence * uncertainty)
        self.bias_variance = (total(self.biases.square()) + _GUESSED_VARIANCE / 1000) / (determined + 0.01)
        return uncertainty * K['bv']


def _inverse(covariance: Tensor) -> Tensor:
    identity = torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
    half = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(covariance).L, identity, upper=False)
    return half.mT @ half
