"""The optimistic update of appendix B raises <X, F Phi^T> within the confidence set.

Both functions take the least-squares `fit`, the factors to `start` from, and the `optimizer` that takes the steps. They
return the new factors. `allocation` is X [B, N, M], and `radius` [B, 1, 1] is the squared radius, rho or beta.

The set's norm has the weights n + gamma. Under a learnt prior there is no gamma, and the prior's weights on the
factors bound the set in its place.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ilap_torch.learning._history import total
from ilap_torch.learning._precision import Precision
from ilap_torch.learning.ilap._ellipsoid import Ellipsoid
from ilap_torch.learning.ilap._least_squares import Fit
from ilap_torch.learning.ilap._optimizers import Optimizer
from ilap_torch.matrices import Factors, OnFactors, OnPairs, Operator, gram


def raise_users(fit: Fit, start: Factors, allocation: Operator, radius: Tensor, optimizer: Optimizer) -> Factors:
    """For CX-ILAP, find the best F in the E_{2,inf} set around the fit.

    Example:
        >>> pairs, start = Pairs(torch.arange(1), (1, 1, 1)), Factors(torch.zeros(1, 1, 1), torch.ones(1, 1, 1))
        >>> fit = fit_users(OnPairs(pairs, torch.tensor([4.0])), torch.full((1, 1, 1), 2.0), start, Gradient(1))
        >>> raise_users(fit, start, torch.ones(1, 1, 1), torch.full((1, 1, 1), 0.04), Gradient(1)).users
        tensor([[[0.6000]]])
    """
    region = Ellipsoid(fit.users.precision, fit.factors.users, radius, shared=False)
    return Factors(optimizer.maximise(region, allocation @ start.items, start.users), start.items)


def raise_both(fit: Fit, start: Factors, allocation: Operator, radius: Tensor, optimizer: Optimizer) -> Factors:
    """For LR-ILAP, find the best F and then the best Phi in the E_2 set around the fit. `start` lies in that set.

    Example:
        >>> pairs, one = Pairs(torch.arange(1), (1, 1, 1)), torch.ones(1, 1, 1)
        >>> weights, free = OnPairs(pairs, torch.tensor([3.0]), everywhere=one), Penalty.ridge(0, one)
        >>> fit = fit_both(weights, 2 * one, Factors(one, one), Gradient(1), (free, free), sweeps=1)
        >>> raise_both(fit, fit.factors, one, 0.04 * one, Gradient(1)).batch().dense().round(decimals=2)
        tensor([[[0.6000]]])
    """
    region = _section(fit, start, radius, of_items=False)
    users = optimizer.maximise(region, allocation @ start.items, start.users)
    region = _section(fit, Factors(users, start.items), radius, of_items=True)
    items = optimizer.maximise(region, allocation.mT @ users, start.items)
    return Factors(users, items)


class _Distance(NamedTuple):
    """This is one term of the squared distance from the estimate [B, 1, 1], and half its gradient in the moving side's
    rows.
    """

    squared: Tensor
    slope: Tensor


def _section(fit: Fit, factors: Factors, radius: Tensor, of_items: bool) -> Ellipsoid:
    """Return the set of one side's rows that keep the product in the E_2 set, while the other side stays as given.

    They centre on the estimate's projection onto the partners, and what that projection misses uses up
    radius. Working from the current rows keeps them inside in spite of rounding.
    """
    block, _ = fit.sides[of_items]
    rows, partners = factors.mT if of_items else factors
    has_gamma = fit.weights.everywhere is not None
    prior = None if has_gamma else block.precision.prior
    precision = Precision(block.precision.weights, partners, prior)
    if factors is fit.factors:
        return Ellipsoid(precision, rows, radius, shared=True)

    by_counts = _by_counts(fit, factors, of_items)
    if has_gamma:
        by_prior = _by_gamma(fit, factors, of_items)
    else:
        by_prior = _by_penalties(fit, factors, of_items)
    slope = by_counts.slope + by_prior.slope
    step = precision.solve(slope)
    used = by_counts.squared + by_prior.squared
    regained = precision.shards.sum(total(step * slope))
    return Ellipsoid(precision, rows - step, (radius - used + regained).clamp(min=0), shared=True)


def _by_counts(fit: Fit, factors: Factors, of_items: bool) -> _Distance:
    """Weigh the error of each pair with feedback by its count."""
    pairs = fit.weights.pairs
    errors = pairs.dots(*factors).sub_(fit.entries)
    weighted = OnPairs(pairs, fit.weights.numbers * errors)
    if of_items:
        slope = weighted.mT @ factors.users
    else:
        slope = weighted @ factors.items
    return _Distance(pairs.totals(weighted.numbers * errors), slope)


def _by_gamma(fit: Fit, factors: Factors, of_items: bool) -> _Distance:
    """Weigh the error of every pair by gamma."""
    gamma = fit.weights.everywhere
    assert gamma is not None
    users, items = fit.factors
    # This is written in differences, since the two products themselves nearly cancel.
    errors = Factors(factors.users - users, factors.items).plus(Factors(users, factors.items - items))
    squares = total(fit.weights.shards.sum(gram(errors.users)) * gram(errors.items))
    operator = OnFactors(*errors, fit.weights.shards)
    if of_items:
        slope = operator.mT @ factors.users
    else:
        slope = operator @ factors.items
    return _Distance(gamma * squares, gamma * slope)


def _by_penalties(fit: Fit, factors: Factors, of_items: bool) -> _Distance:
    """Weigh the error of each factor as the prior does."""
    squares = []
    slopes = []
    for (block, fitted), rows in zip(fit.sides, factors, strict=True):
        errors = rows - fitted
        slopes.append(block.penalty.weights * errors)
        squares.append(block.precision.shards.sum(total(slopes[-1] * errors)))
    return _Distance(torch.stack(squares).sum(0), slopes[of_items])
