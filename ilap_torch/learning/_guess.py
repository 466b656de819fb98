"""This module holds what the low-rank models assume about users and items before the feedback says otherwise."""

import torch
from torch import Tensor

# These are shares of the rewards' deviation. A bias is small, and the factors' product may be most of the rest.
_BIAS = 0.25
_PRODUCT = 0.72


def guessed_variances(scale: Tensor, factors: int, taper: Tensor | float = 0.0) -> Tensor:
    """Guess the variances [B, 1, 1 + factors] of a user's or an item's bias and factors.

    Args:
        scale: the deviation of all rewards [B, 1, 1].
        factors: how many there are beside the bias.
        taper: the r-th factor's share of the product's variance falls as r^-taper.
    """
    shares = torch.arange(1, 1 + factors, dtype=scale.dtype, device=scale.device) ** -taper
    shares = shares / shares.sum(-1, keepdim=True)
    return torch.cat([(_BIAS * scale).square(), _PRODUCT * scale * shares.sqrt()], dim=2)
