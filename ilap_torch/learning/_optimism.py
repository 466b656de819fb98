"""The optimistic update of appendix B: raise <X, F Phi^T> within the confidence set.

`allocation` is X [B, N, M], and `radius` [B, 1, 1] is the squared radius, rho or beta.
"""

from torch import Tensor

from ilap_torch.learning._ellipsoid import Ellipsoid
from ilap_torch.learning._history import total
from ilap_torch.learning._least_squares import Factors, Fit
from ilap_torch.learning._metric import Metric
from ilap_torch.learning._optimizers import Optimizer


def raise_users(fit: Fit, start: Factors, allocation: Tensor, radius: Tensor, optimizer: Optimizer) -> Factors:
    """CX-ILAP: the best F in the E_{2,inf} set around the fit."""
    region = Ellipsoid(fit.user_metric, fit.factors.users, radius, shared=False)
    return Factors(optimizer.maximise(region, allocation @ start.items, start.users), start.items)


def raise_both(fit: Fit, start: Factors, allocation: Tensor, radius: Tensor, optimizer: Optimizer) -> Factors:
    """LR-ILAP: the best F, then the best Phi, in the E_2 set around the fit. `start` lies in that set."""
    weights = fit.user_metric.weights
    region = _section(weights, fit.matrix, start.users, start.items, radius)
    users = optimizer.maximise(region, allocation @ start.items, start.users)
    region = _section(weights.mT, fit.matrix.mT, start.items, users, radius)
    return Factors(users, optimizer.maximise(region, allocation.mT @ users, start.items))


def _section(weights: Tensor, estimate: Tensor, rows: Tensor, partners: Tensor, radius: Tensor) -> Ellipsoid:
    """The rows that keep rows @ partners^T in the E_2 set.

    They centre on the estimate's projection onto the partners, and what that projection misses uses up
    radius. Working from the current rows keeps them inside in spite of rounding.
    """
    metric = Metric(weights, partners)
    error = rows @ partners.mT - estimate
    weighted = weights * error
    slope = weighted @ partners
    step = metric.solve(slope)
    unused = radius - total(weighted * error)
    return Ellipsoid(metric, rows - step, (unused + total(step * slope)).clamp(min=0), shared=True)
