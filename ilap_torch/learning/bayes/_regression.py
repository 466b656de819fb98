"""The prior mean of one side's biases and factors is a linear function of its features."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from ilap_torch.learning._history import total
from ilap_torch.learning._precision import Precision
from ilap_torch.matrices import matmul

# Steps of conjugate gradients in a sweep. They go on from the last sweep's answer.
_STEPS = 3
# At first, as shares of a column's guessed variance: what all features explain, and what its own feature does.
_SHARED = 0.3
_ALIGNED = 1.0
# How many well-determined coefficients the prior on each kind of variance is worth.
_FEATURE_WEIGHT = 1.0
_COLUMN_WEIGHT = 2.0
_COMMON_WEIGHT = 0.5
# The precision of an aligned feature's common coefficient about its guess, as a share of that guess.
_ALIGNMENT_WEIGHT = 30.0


class FeatureRegression(nn.Module):
    """Rows [B, N, 1 + R] are Gaussian about `features` [B, N, D] times `coefficients` [B, D, 1 + R].

    A coefficient's prior variance is its column's `scale` times its feature's `relevance`, which is learnt
    apart for the bias, so that useless features fade. The d-th feature has a further `alignment` with the d-th
    factor. That lets features which already are the factors be found long before a whole matrix could be.
    """

    features: Tensor
    diagonal: Tensor
    coefficients: Tensor
    relevance: Tensor
    alignment: Tensor
    scale: Tensor

    def __init__(self, features: Tensor, rank: int) -> None:
        super().__init__()
        instances, _, width = features.shape
        diagonal = torch.cat([features.new_zeros(width, 1), torch.eye(width, rank, dtype=features.dtype)], dim=1)
        self.register_buffer("features", features, persistent=False)
        self.register_buffer("diagonal", diagonal, persistent=False)
        self.register_buffer("coefficients", features.new_zeros(instances, width, 1 + rank))
        self.register_buffer("relevance", features.new_ones(instances, width, 2))
        self.register_buffer("alignment", features.new_ones(instances, 1, 1))
        self.register_buffer("scale", features.new_ones(instances, 1, 1 + rank))

    def reset(self, guess: Tensor) -> None:
        """Start from the `guess` [B, 1, 1 + R] of the columns' variances."""
        self.relevance = torch.full_like(self.relevance, _SHARED / self.features.shape[2])
        self.alignment = torch.full_like(self.alignment, _ALIGNED)
        self.scale = guess
        self.coefficients = self.diagonal * (_ALIGNED * guess).sqrt()

    def prior_means(self) -> Tensor:
        return matmul(self.features, self.coefficients)

    def departures(self) -> Tensor:
        """Return the coefficients minus their own prior means."""
        return self.coefficients

    def prior_variances(self) -> tuple[Tensor, Tensor]:
        """Return the coefficients' prior variances [B, D, 1 + R], split into relevance and alignment."""
        of_bias, of_factors = self.relevance.split(1, dim=2)
        relevance = torch.cat([of_bias, of_factors.expand(-1, -1, self.scale.shape[2] - 1)], dim=2)
        return relevance * self.scale, self.diagonal * self.alignment * self.scale

    def forward(
        self, precision: Precision, moments: Tensor, variances: Tensor, normals: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Fit the coefficients with the rows integrated out, without which the chain would crawl.

        The rows have the `precision`, the data's `moments` [B, N, 1 + R], and these `variances` about their
        prior means. Returns their posterior means, and a random departure of their prior means made from `normals`.
        """
        features = self.features
        prior = torch.add(*self.prior_variances())
        root = self._covariance_root(precision, variances, prior)
        covariance = matmul(root.mT, root)
        centres = self.prior_means()
        means = precision.solve(moments + centres / variances)
        gradient = matmul(features.mT, means - centres) / variances - self.departures() / prior
        direction = torch.zeros_like(gradient)
        previous = None
        for _ in range(_STEPS):
            step = _by_column(covariance, gradient)
            length = total(gradient * step).clamp(min=1e-30)
            if previous is None:
                direction = step
            else:
                direction = step + length / previous * direction
            previous = length
            moved = matmul(features, direction)
            followed = precision.solve(moved / variances)
            curved = matmul(features.mT, moved - followed) / variances + direction / prior
            size = total(gradient * direction) / total(direction * curved).clamp(min=length / 100)
            self.coefficients = self.coefficients + size * direction
            means = means.addcmul_(size, followed)
            gradient = gradient - size * curved
        self.uncertainty = covariance.diagonal(dim1=2, dim2=3).mT
        return means, matmul(features, _by_column(root.mT, normals))

    def _covariance_root(self, precision: Precision, variances: Tensor, prior: Tensor) -> Tensor:
        """Return for each column a root [B, 1 + R, D, D] of its coefficients' covariance.

        It takes the columns as independent, and a row's information about each as a product of two numbers.
        """
        information = precision.weights @ precision.partners.square()
        information = information / (1 + information * variances)
        by_column = information.mean(1, keepdim=True).clamp(min=1e-30)
        gram = matmul(self.features.mT, self.features * (information / by_column).mean(2, keepdim=True))
        deviations = prior.sqrt().mT[..., None]
        whitened = gram[:, None] * (by_column.mT[..., None] * deviations * deviations.mT)
        # Dependent features must factorise in spite of rounding.
        whitened.diagonal(dim1=2, dim2=3).mul_(1 + 100 * torch.finfo(gram.dtype).eps * len(gram[0])).add_(1)
        identity = torch.eye(len(gram[0]), dtype=gram.dtype, device=gram.device)
        factor = torch.linalg.cholesky_ex(whitened).L
        return torch.linalg.solve_triangular(factor, identity, upper=False) * deviations.mT

    def learn(self, guess: Tensor) -> None:
        """Take a step of MacKay's fixed point for each kind of prior variance."""
        shared, aligned = self.prior_variances()
        prior = shared + aligned
        fitted = self.departures().square() / prior
        determined = (1 - self.uncertainty / prior).clamp(min=0)

        def growth(part: Tensor, summed: Callable[[Tensor], Tensor], toward: Tensor | float, weight: float) -> Tensor:
            share = part / prior
            return ((summed(fitted * share) + weight * toward) / (summed(determined * share) + weight)).clamp(0.5, 2)

        def by_feature(each: Tensor) -> Tensor:
            return torch.cat([each[..., :1], each[..., 1:].sum(2, keepdim=True)], dim=2)

        relevance = self.relevance
        # A weak prior at the start, so that features which seemed useless can come back.
        start = 0.9 + 0.1 * _SHARED / relevance.sum(1, keepdim=True)
        common = growth(shared, lambda each: by_feature(each).sum(1, keepdim=True), start, _COMMON_WEIGHT)
        own = growth(shared, by_feature, relevance.log().mean(1, keepdim=True).exp() / relevance, _FEATURE_WEIGHT)
        columns = growth(prior, lambda each: each.sum(1, keepdim=True), guess / self.scale, _COLUMN_WEIGHT)
        self.relevance = (relevance * (common * own).sqrt()).clamp(1e-5, 100)
        self.alignment = (self.alignment * growth(aligned, total, 1, _COMMON_WEIGHT)).clamp(1e-4, 100)
        self.scale = self.scale * columns.sqrt()


class AlignedRegression(FeatureRegression):
    """This suits features that could well be the factors: no more of them than there are factors, all of one size.

    The `alignment` is then the prior mean of the d-th feature's coefficient on the d-th factor, and no variance.
    A rotation of the factors changes nothing else, so that mean costs next to nothing when it is wrong.
    """

    def reset(self, guess: Tensor) -> None:
        super().reset(guess)
        self.alignment = (_ALIGNED * guess[..., 1:2]).sqrt()

    def departures(self) -> Tensor:
        return self.coefficients - self.diagonal * self.alignment

    def prior_variances(self) -> tuple[Tensor, Tensor]:
        shared, aligned = super().prior_variances()
        return shared, aligned.zero_()

    def learn(self, guess: Tensor) -> None:
        """The alignment takes half a Newton step."""
        alignment = self.alignment
        prior = self.prior_variances()[0]
        expected = _ALIGNED * guess[..., 1:2]
        precisions = self.diagonal / prior
        weight = _ALIGNMENT_WEIGHT / expected
        slope = total(precisions * self.departures()) + weight * (expected.sqrt() - alignment)
        curvature = total(precisions * (1 - self.uncertainty / prior).clamp(min=0)) + weight
        super().learn(guess)
        self.alignment = (alignment + slope / curvature / 2).clamp(0.7 * alignment, 1.4 * alignment)


def regression(features: Tensor, rank: int, tapered: bool) -> FeatureRegression:
    """Return the regression that suits these features, and factors that are all of one size or `tapered`."""
    if tapered or features.shape[2] > rank:
        return FeatureRegression(features, rank)
    return AlignedRegression(features, rank)


def _by_column(matrices: Tensor, columns: Tensor) -> Tensor:
    """Return each column's own matrix [B, 1 + R, D, D] times that column of [B, D, 1 + R]."""
    return matmul(matrices, columns.mT[..., None])[..., 0].mT
