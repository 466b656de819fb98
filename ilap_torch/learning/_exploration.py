"""How much to explore, judged from the evidence alone, so that no count of rounds is needed."""

from typing import NamedTuple

import torch
from torch import Tensor

from ilap_torch.learning._history import total
from ilap_torch.learning._model import Posterior
from ilap_torch.learning._side import Side
from ilap_torch.matrices import Batch, OnPairs, Pairs

# A bonus is _EAGERNESS * (doubt / noise)^1.5 deviations, within these bounds.
_EAGERNESS, _LEAST, _MOST = 8.0, 0.5, 1.5
# A long past promises a long future. Beyond so many rewards a user, the lower bound grows with their logarithm.
_LONG_PAST, _GROWTH = 30, 0.15
# The lower bound where features explain all of the items, since doubt about a user is then soon settled.
_LEAST_IF_DESCRIBED = 1.15
# Users who have come seldom may not come again. With so many rewards a user, the bonus counts half.
_LOYALTY = 10
# The factors' shares of the doubt at which a bonus may go half of the way to the top of the scale, and all of it.
_HALF_OPEN, _ALL_OPEN = 0.5, 0.8
# The power that favours a user's least known items, where features explain all of the items.
_SHARPNESS = 0.5
# The factors of the two terms that grow without bound.
_PERSISTENCE, _CURIOSITY = 0.1, 0.7
# The deviation that an untried item may yet have, as a share of the latent spread.
_UNTRIED = 0.15


class Appetite(NamedTuple):
    """A bonus is `teach` plus `last` [B, 1, 1] times the `deviations`, plus each item's `lift` [B, M, 1].

    `teach` is for what a reward can still teach, and may take the share `headroom` of the way to the top of a scale.
    `last` grows with the rewards for each pair, so that no doubt lasts.
    """

    deviations: Batch
    teach: Tensor
    last: Tensor
    sharpness: Tensor
    headroom: Tensor
    lift: Tensor


def appetite(posterior: Posterior, items: Side, counts: Tensor) -> Appetite:
    """`counts` [K] are those of the posterior's pairs."""
    pairs = posterior.pairs
    each = pairs.totals(counts) / total((pairs.lengths()[0] > 0).to(counts.dtype)).clamp(min=1) + 0.01
    doubt = torch.add(*(side.mean(1, keepdim=True) for side in posterior.doubts))
    ratio = doubt / (posterior.noise + posterior.residual)
    described = items.explained()[..., 1:2] if items.regression else torch.zeros_like(each)
    least = _LEAST + _GROWTH * (each / _LONG_PAST).clamp(min=1).log()
    teach = torch.maximum(_EAGERNESS * ratio * ratio.sqrt(), least + (_LEAST_IF_DESCRIBED - least) * described)
    teach = (teach * each / (each + _LOYALTY)).clamp(max=_MOST)
    last = _PERSISTENCE * (each / pairs.shape[2]).clamp(min=1).log().sqrt()
    # Doubt about the factors is worth settling even near the top, since it bears on other pairs. A residual's is not.
    opened = (doubt / (doubt + posterior.residual) - _HALF_OPEN) / (_ALL_OPEN - _HALF_OPEN)
    headroom = (1 + opened.clamp(0, 1)) / 2
    lift = neglect(pairs, counts, ((_UNTRIED + last) * posterior.spread).square(), posterior.noise)
    return Appetite(posterior.deviation(), teach, last, _SHARPNESS * described, headroom, lift)


def neglect(pairs: Pairs, counts: Tensor, prior: Tensor | float, noise: Tensor) -> Tensor:
    """A bonus for each item [B, M, 1] that has had less than an even share of the rewards, as in the MOSS rule.

    It grows until the item is tried. It rests on a `prior` variance that is not learnt, and so cannot fade.
    """
    of_items = OnPairs(pairs, counts).mT.sums()
    shortfall = (of_items.mean(1, keepdim=True) / (of_items + 1)).clamp_(min=1).log_()
    return _CURIOSITY * (shortfall / (1 / prior + of_items / noise)).sqrt()
