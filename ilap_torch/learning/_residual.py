"""A Gaussian residual for each pair, on top of a model that may be wrong.

A pair's true mean is the model's value plus a residual of variance tau^2. The model sees each pair's mean
reward with variance tau^2 + eta^2 / n, so no pair can dominate it, and a well-known pair's own rewards
overrule it.
"""

import torch
from torch import Tensor, nn

from ilap_torch.learning._belief import Belief
from ilap_torch.learning._history import total

# tau^2 at the start and at its least, as shares of the noise variance. From zero it could not grow back.
_INITIAL = 0.02
_LEAST = 0.001


class Residual(nn.Module):
    """Holds tau^2 / eta^2 as `share` [B, 1, 1]. Tensors are [B, N, M]; `noise` is eta^2 [B, 1, 1]."""

    share: Tensor

    def __init__(self, instances: int, dtype: torch.dtype, enabled: bool) -> None:
        super().__init__()
        self.enabled = enabled
        self.register_buffer("share", torch.full((instances, 1, 1), _INITIAL * enabled, dtype=dtype))

    def precisions(self, counts: Tensor, noise: Tensor) -> Tensor:
        """The precision of each pair's mean reward about the model's value."""
        return counts / torch.addcmul(noise, counts, self.share * noise)

    def learn(self, precisions: Tensor, errors: Tensor, variances: Tensor | None = None) -> None:
        """One step of MacKay's fixed point for tau^2, from the model's errors and its own variances."""
        if self.enabled:
            expected = precisions if variances is None else precisions * (1 - precisions * variances)
            # One typical observation on both sides keeps the step at 1 while there is no data.
            anchor = precisions.amax((1, 2), keepdim=True).clamp(min=1)
            step = (total((precisions * errors).square()) + anchor) / (total(expected).clamp(min=0) + anchor)
            self.share = (self.share * step.clamp(0.5, 2)).clamp(min=_LEAST)

    def belief(self, mean: Tensor, variance: Tensor, counts: Tensor, means: Tensor, noise: Tensor) -> Belief:
        """The posterior of the true means, from the posterior of the model's values."""
        trust = 1 / (1 + counts * self.share)
        deviation = (trust * torch.addcmul(self.share * noise, trust, variance)).sqrt_()
        return Belief(torch.lerp(means, mean, trust), deviation)
