"""This module holds the true means of a group's instances, and how far a policy's belief is from them."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ilap_torch.core.low_rank import LowRank
from ilap_torch.core.shards import Shards
from ilap_torch.matrices import Batch, Factors, Values


class TrueMeans(nn.Module):
    """This holds the true means on the policy's device and in its precision, as factors if they have them."""

    def __init__(self, means: Sequence[np.ndarray | LowRank], dtype: torch.dtype) -> None:
        super().__init__()
        factors = [(each.user_factors, each.item_factors) for each in means if isinstance(each, LowRank)]
        alike = len(factors) == len(means) and len({np.shape(items) for _, items in factors}) == 1
        parts: Any = zip(*factors, strict=True) if alike else [means]
        for number, part in enumerate(parts):
            stacked = torch.stack([torch.tensor(np.asarray(each), dtype=dtype) for each in part])
            self.register_buffer(f"part{number}", stacked, persistent=False)

    def errors(self, estimate: Values) -> Batch:
        """Return the estimate minus the truth [B, N, M]."""
        parts = list(self.buffers())
        if len(parts) == 2:
            return Batch.of(estimate) - Factors(*parts).batch()
        return Batch.of(estimate) - parts[0]


def root_mean_square(errors: Batch, shards: Shards) -> Tensor:
    """Return each instance's root mean square error [B], over all processes."""
    shape = errors[0].shape
    return shards.mean(errors.norms().square() / prod(shape), shape[0]).sqrt()
