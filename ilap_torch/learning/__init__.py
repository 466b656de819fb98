"""Estimates, confidence sets and posteriors, in torch.

Shapes use B instances, N users, M items and R factors. K counts the pairs with feedback.
"""

from ilap_torch.learning._belief import Belief
from ilap_torch.learning._bounded import UnitBall, UnitEntries
from ilap_torch.learning._change import Watchman
from ilap_torch.learning._ellipsoid import Ellipsoid
from ilap_torch.learning._evidence import Evidence
from ilap_torch.learning._exploration import appetite, neglect
from ilap_torch.learning._gibbs import GibbsFactorisation
from ilap_torch.learning._hierarchical import HierarchicalRegression
from ilap_torch.learning._history import History, Tally
from ilap_torch.learning._least_squares import Fit, fit_both, fit_users
from ilap_torch.learning._links import Link, Links, Log, Logit
from ilap_torch.learning._metric import Metric
from ilap_torch.learning._model import Factorisation, Posterior
from ilap_torch.learning._optimism import raise_both, raise_users
from ilap_torch.learning._optimizers import Gradient, Optimizer, Preconditioned
from ilap_torch.learning._table import PairTable
from ilap_torch.learning._theory import ContextualTheory, LowRankTheory, Theory

__all__ = [
    "Belief",
    "ContextualTheory",
    "Ellipsoid",
    "Evidence",
    "Factorisation",
    "Fit",
    "GibbsFactorisation",
    "Gradient",
    "HierarchicalRegression",
    "History",
    "Link",
    "Links",
    "Log",
    "Logit",
    "LowRankTheory",
    "Metric",
    "Optimizer",
    "PairTable",
    "Posterior",
    "Preconditioned",
    "Tally",
    "Theory",
    "UnitBall",
    "UnitEntries",
    "Watchman",
    "appetite",
    "fit_both",
    "fit_users",
    "neglect",
    "raise_both",
    "raise_users",
]
