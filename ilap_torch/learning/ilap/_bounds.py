"""This module finds each pair's own optimistic value under a learnt prior.

LR-ILAP's search starts from these, and IR ranks by them.
"""

from torch import Tensor

from ilap_torch.learning.ilap._least_squares import Fit
from ilap_torch.matrices import Batch, UcbFormula, upper_bounds

# A pair's residual, as a share of the noise's variance, where the product of the two errors is as large as the noise.
_RESIDUAL = 0.9
# The bonus of a pair as uncertain as one reward, where all pairs are that uncertain, in deviations of the noise.
_BONUS = 5.2


def pair_bounds(fit: Fit, means: Tensor, joint_doubt: Tensor, noise_variance: Tensor, exploration: Tensor) -> Batch:
    """Return each pair's estimate plus a bonus [B, N, M].

    All pairs share the radius of E_2, and its maximum raises each in proportion to its variance. So does this bonus.
    The product of the user's error and the item's counts as a residual of the pair, which only its own rewards reveal.

    Args:
        fit: the estimate.
        means: the mean rewards [K] of the pairs with feedback.
        joint_doubt: the variance [B, 1, 1] of that product.
        noise_variance: that of a reward [B, 1, 1].
        exploration: a factor [B, 1, 1] on the bonus.
    """
    pairs = fit.weights.pairs
    # Each side takes the other as known, so their doubts fall faster than their errors do. The root allows for that.
    residual = _RESIDUAL * (joint_doubt / noise_variance).sqrt()
    shrinkage = (fit.weights.numbers * pairs.of_instances(residual)).add_(1).reciprocal_()
    mean = fit.estimate.patched(pairs, means.lerp(fit.entries, shrinkage))

    # Exploring pays less where the noise drowns what is left to learn.
    signal = (fit.mean_leverage() + residual).clamp(max=1)
    unit = _BONUS * exploration * signal * noise_variance.sqrt()
    deviation = fit.variance(unit).deviations(unit * residual, pairs, shrinkage)
    return upper_bounds(UcbFormula(0.0, growth=1.0), mean, deviation)
