"""Each pair has a Gaussian residual, on top of a model that may be wrong.

A pair's true mean is the model's value plus a residual of variance tau^2. The model sees each pair's mean
reward with variance tau^2 + eta^2 / n, so no pair can dominate it, and a well-known pair's own rewards
overrule it.
"""

import torch
from torch import Tensor, nn

from ilap_torch.learning._belief import Belief
from ilap_torch.learning._history import History
from ilap_torch.matrices import Factors, Pairs, Variance

# tau^2 at the start and at its least, as shares of the noise variance. From zero it could not grow back.
_INITIAL = 0.02
_LEAST = 0.001


class Residual(nn.Module):
    """This holds tau^2 / eta^2 as `share` [B, 1, 1]. Numbers of pairs are [K]; `noise` is eta^2 [B, 1, 1]."""

    share: Tensor

    def __init__(self, instances: int, dtype: torch.dtype, enabled: bool) -> None:
        super().__init__()
        self.enabled = enabled
        self.register_buffer("share", torch.full((instances, 1, 1), _INITIAL * enabled, dtype=dtype))

    def precisions(self, pairs: Pairs, counts: Tensor, noise: Tensor) -> Tensor:
        """Return the precision of each pair's mean reward about the model's value."""
        variances = torch.addcmul(pairs.of_instances(noise), counts, pairs.of_instances(self.share * noise))
        return torch.div(counts, variances, out=variances)

    def learn(self, pairs: Pairs, precisions: Tensor, errors: Tensor, explained: Tensor | float = 0.0) -> None:
        """Take one step of MacKay's fixed point for tau^2, if `enabled`. It overwrites the model's `errors`.

        `explained` [B, 1, 1] is the sum of the model's own variances times the squared precisions.
        """
        # One typical observation on both sides keeps the step at 1 while there is no data.
        anchor = pairs.greatest(precisions).clamp(min=1)
        expected = (pairs.totals(precisions) - explained).clamp(min=0)
        step = (pairs.totals(errors.mul_(precisions).square_()) + anchor) / (expected + anchor)
        self.share = (self.share * step.clamp(0.5, 2)).clamp(min=_LEAST)

    def belief(
        self, mean: Factors, entries: Tensor, variances: list[Factors], history: History, noise: Tensor
    ) -> Belief:
        """Return the posterior of the true means, from that of the model's values.

        Their mean is `entries` [K] on the pairs with feedback, and their variance is the sum of the `variances`.
        """
        pairs = history.pairs
        shrinkage = (history.pair_counts * pairs.of_instances(self.share)).add_(1).reciprocal_()
        deviation = Variance.of(Factors.plus(*variances)).deviations(self.share * noise, pairs, shrinkage)
        return Belief(mean.batch().patched(pairs, history.pair_means().lerp_(entries, shrinkage)), deviation)
