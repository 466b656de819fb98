"""This module sets the size of an upper confidence bound's bonus.

It depends on the rewards alone, so no count of rounds is needed.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ilap_torch.learning._history import total
from ilap_torch.learning.bayes._model import Posterior
from ilap_torch.learning.bayes._side import Side
from ilap_torch.matrices import OnPairs, Pairs

# The width is _GAIN * (posterior variance / noise variance)^1.5 deviations, within these bounds.
_GAIN = 8.0
_LEAST = 0.5
_MOST = 1.5
# A long past promises a long future. Beyond so many rewards a user, the lower bound grows with their logarithm.
_LONG_PAST = 30
_GROWTH = 0.15
# The lower bound where features explain all of the items, since a user is then soon learnt.
_LEAST_IF_DESCRIBED = 1.15
# Users who have come seldom may not come again. With so many rewards a user, the width counts half.
_HALF_WIDTH_REWARDS = 10
# The factors' shares of the variance at which a bonus may go half of the way to the top of the scale, and all of it.
_HALF_OPEN = 0.5
_ALL_OPEN = 0.8
# The power that favours a user's least known items, where features explain all of the items.
_SHARPNESS = 0.5
# The factors of the two terms that grow without bound.
_LOG_WIDTH = 0.1
_MOSS = 0.7
# The deviation that an untried item may yet have, as a share of the latent scale.
_UNTRIED = 0.15


class UcbCoefficients(NamedTuple):
    """A pair of deviation d gets the bonus min(width * d, headroom * room) + log_width * d + item_bonus.

    The room is the distance from the pair's mean to the top of the scale. With `sharpness`, d is first multiplied by
    that power of its ratio to the user's mean deviation.

    Attributes:
        width: [B, 1, 1], as are the next three.
        log_width: grows with the logarithm of the rewards for each pair, so that every pair is tried in the end.
        item_bonus: [B, M, 1].
    """

    width: Tensor
    log_width: Tensor
    sharpness: Tensor
    headroom: Tensor
    item_bonus: Tensor


def ucb_coefficients(posterior: Posterior, items: Side, counts: Tensor) -> UcbCoefficients:
    """Explore more where the posterior variance is large beside the noise, and where users come often.

    Args:
        posterior: of the latent values.
        items: the model's item side, for how much of it the features explain.
        counts: the discounted number of rewards [K] of the posterior's pairs.

    Returns:
        The coefficients of the bonus.
    """
    pairs = posterior.pairs
    each = (
        pairs.totals(counts) / pairs.shards.sum(total((pairs.row_lengths() > 0).to(counts.dtype))).clamp(min=1) + 0.01
    )
    variance = posterior.typical_variance()
    ratio = variance / (posterior.noise + posterior.residual)
    if items.regression:
        described = items.explained()[..., 1:2]
    else:
        described = torch.zeros_like(each)
    least = _LEAST + _GROWTH * (each / _LONG_PAST).clamp(min=1).log()
    width = torch.maximum(_GAIN * ratio * ratio.sqrt(), least + (_LEAST_IF_DESCRIBED - least) * described)
    width = (width * each / (each + _HALF_WIDTH_REWARDS)).clamp(max=_MOST)
    log_width = _LOG_WIDTH * (each / pairs.shape[2]).clamp(min=1).log().sqrt()
    # The factors are worth learning even near the top, since they bear on other pairs. A residual is not.
    opened = (variance / (variance + posterior.residual) - _HALF_OPEN) / (_ALL_OPEN - _HALF_OPEN)
    item_bonus = moss_bonus(pairs, counts, ((_UNTRIED + log_width) * posterior.scale).square(), posterior.noise)
    return UcbCoefficients(width, log_width, _SHARPNESS * described, (1 + opened.clamp(0, 1)) / 2, item_bonus)


def moss_bonus(pairs: Pairs, counts: Tensor, prior: Tensor | float, noise: Tensor) -> Tensor:
    """Return a bonus for each item [B, M, 1] that has had less than an even share of the rewards, as in the MOSS rule.

    It grows until the item is tried. It rests on a `prior` variance that is not learnt, and so cannot fade.

    Args:
        pairs, counts: those with feedback, and how many rewards each has [K].
        prior, noise: the variance of an item's mean, and that of a reward [B, 1, 1].
    """
    of_items = OnPairs(pairs, counts).mT.sums()
    shortfall = (of_items.mean(1, keepdim=True) / (of_items + 1)).clamp_(min=1).log_()
    return _MOSS * (shortfall / (1 / prior + of_items / noise)).sqrt()
