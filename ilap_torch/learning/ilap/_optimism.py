"""The optimistic update of appendix B: raise <X, F Phi^T> within the confidence set.

Both functions take the least-squares `fit`, the factors to `start` from, and the `optimizer` that takes the steps. They
return the new factors. `allocation` is X [B, N, M], and `radius` [B, 1, 1] is the squared radius, rho or beta.
"""

from torch import Tensor

from ilap_torch.core.shards import shards
from ilap_torch.learning._history import total
from ilap_torch.learning._precision import Precision
from ilap_torch.learning.ilap._ellipsoid import Ellipsoid
from ilap_torch.learning.ilap._least_squares import Fit
from ilap_torch.learning.ilap._optimizers import Optimizer
from ilap_torch.matrices import Factors, OnPairs, Operator, gram


def raise_users(fit: Fit, start: Factors, allocation: Operator, radius: Tensor, optimizer: Optimizer) -> Factors:
    """CX-ILAP: the best F in the E_{2,inf} set around the fit.

    Example:
        >>> pairs, start = Pairs(torch.arange(1), (1, 1, 1)), Factors(torch.zeros(1, 1, 1), torch.ones(1, 1, 1))
        >>> fit = fit_users(OnPairs(pairs, torch.tensor([4.0])), torch.full((1, 1, 1), 2.0), start, Preconditioned())
        >>> raise_users(fit, start, torch.ones(1, 1, 1), torch.full((1, 1, 1), 0.04), Preconditioned()).users
        tensor([[[0.6000]]])
    """
    region = Ellipsoid(fit.user_precision, fit.factors.users, radius, shared=False)
    return Factors(optimizer.maximise(region, allocation @ start.items, start.users), start.items)


def raise_both(fit: Fit, start: Factors, allocation: Operator, radius: Tensor, optimizer: Optimizer) -> Factors:
    """LR-ILAP: the best F, then the best Phi, in the E_2 set around the fit. `start` lies in that set.

    Example:
        >>> pairs, one = Pairs(torch.arange(1), (1, 1, 1)), torch.ones(1, 1, 1)
        >>> weights = OnPairs(pairs, torch.tensor([3.0]), everywhere=one)
        >>> fit = fit_both(weights, 2 * one, Factors(one, one), Preconditioned(), 0 * one, sweeps=1)
        >>> raise_both(fit, fit.factors, one, 0.04 * one, Preconditioned()).batch().dense().round(decimals=2)
        tensor([[[0.6000]]])
    """
    users = optimizer.maximise(_section(fit, start, radius, of_items=False), allocation @ start.items, start.users)
    region = _section(fit, Factors(users, start.items), radius, of_items=True)
    return Factors(users, optimizer.maximise(region, allocation.mT @ users, start.items))


def _section(fit: Fit, factors: Factors, radius: Tensor, of_items: bool) -> Ellipsoid:
    """One side's rows that keep the product in the E_2 set, while the other side stays as in `factors`.

    They centre on the estimate's projection onto the partners, and what that projection misses uses up
    radius. Working from the current rows keeps them inside in spite of rounding.
    """
    weights, (rows, partners) = fit.weights, factors.mT if of_items else factors
    precision = Precision(weights.mT if of_items else weights, partners)
    if factors is fit.factors:
        return Ellipsoid(precision, rows, radius, shared=True)

    # The distance from the estimate: weighted by n on the pairs with feedback, and by gamma on all.
    on_pairs = weights.pairs.dots(*factors).sub_(fit.entries)
    weighted = OnPairs(weights.pairs, weights.numbers * on_pairs)
    users, items = fit.factors
    # Written in differences, since the two products themselves nearly cancel.
    error = Factors(factors.users - users, factors.items).plus(Factors(users, factors.items - items))
    squares = total(shards().sum(gram(error.users)) * gram(error.items))
    assert weights.everywhere is not None
    used = weights.pairs.totals(weighted.numbers * on_pairs) + weights.everywhere * squares
    if of_items:
        weighted, error = weighted.mT, error.mT
    slope = weighted @ partners + weights.everywhere * (error @ partners)
    step = precision.solve(slope)
    regained = precision.shards.sum(total(step * slope))
    return Ellipsoid(precision, rows - step, (radius - used + regained).clamp(min=0), shared=True)
