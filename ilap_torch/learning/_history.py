"""All the feedback so far, as sufficient statistics."""

import torch
from torch import Tensor, nn

# Before any feedback, on the reward scale 0..1. Each counts as one observation.
GUESSED_REWARD = 0.5
_GUESSED_VARIANCE = 0.2**2
# How many repeated observations the noise level from unrepeated ones is worth.
_UNREPEATED_WEIGHT = 20
# Less noise than this would leave float32 nothing of the prior.
_SMALLEST_VARIANCE = 0.005**2


class History(nn.Module):
    """`counts` (n) and reward `sums` [B, N, M], and the `scatter` [B] of rewards about their pairs' means."""

    counts: Tensor
    sums: Tensor
    scatter: Tensor

    def __init__(self, instances: int, users: int, items: int, dtype: torch.dtype) -> None:
        super().__init__()
        self.register_buffer("counts", torch.zeros(instances, users, items, dtype=dtype))
        self.register_buffer("sums", torch.zeros(instances, users, items, dtype=dtype))
        self.register_buffer("scatter", torch.zeros(instances, dtype=dtype))

    def add(self, pairs: Tensor, counts: Tensor, sums: Tensor, scatter: Tensor) -> None:
        """Merge in the statistics [B, K] of distinct flat `pairs`. A count of 0 is padding."""
        all_counts, all_sums = self.counts.flatten(1), self.sums.flatten(1)
        known = all_counts.gather(1, pairs)
        shift = all_sums.gather(1, pairs) / known.clamp(min=1) - sums / counts.clamp(min=1)
        self.scatter += (scatter + shift.square() * known * counts / (known + counts).clamp(min=1)).sum(1)
        all_counts.scatter_add_(1, pairs, counts)
        all_sums.scatter_add_(1, pairs, sums)

    def means(self) -> Tensor:
        """Each pair's mean reward [B, N, M]; 0 if it has none."""
        return self.sums / self.counts.clamp(min=1)

    def mean_reward(self) -> Tensor:
        """The mean of all rewards [B, 1, 1]."""
        return (total(self.sums) + GUESSED_REWARD) / (total(self.counts) + 1)

    def noise_variance(self, known: float | None = None) -> Tensor:
        """The variance of a reward about its pair's true mean [B, 1, 1], given its deviation if `known`."""
        variance = (
            self._estimate_noise() if known is None else self.scatter.new_full((len(self.scatter), 1, 1), known**2)
        )
        return variance.clamp(min=_SMALLEST_VARIANCE)

    def _estimate_noise(self) -> Tensor:
        """The pooled variance within pairs.

        Repeated pairs measure it whatever the model. Until there are some, the spread left after removing
        user and item means stands in; that is an overestimate, which errs toward exploring.
        """
        seen = self.counts.clamp(max=1)
        pairs = total(seen)
        residuals = self.means()
        residuals = residuals - seen * (total(residuals) / pairs.clamp(min=1))
        freedom = pairs
        for side in (1, 2):
            sizes = seen.sum(side, keepdim=True)
            residuals = residuals - seen * (residuals.sum(side, keepdim=True) / sizes.clamp(min=1))
            freedom = freedom - total(sizes.clamp(max=1))
        unrepeated = (total(residuals.square()) + _GUESSED_VARIANCE) / (freedom.clamp(min=0) + 1)
        repeats = total(self.counts) - pairs
        scatter = self.scatter[:, None, None] + _UNREPEATED_WEIGHT * unrepeated
        return scatter / (repeats + _UNREPEATED_WEIGHT)


def total(values: Tensor) -> Tensor:
    """Each instance's sum: [B, N, M] to [B, 1, 1]."""
    return values.sum((1, 2), keepdim=True)
