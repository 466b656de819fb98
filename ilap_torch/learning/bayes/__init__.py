"""This package holds Bayesian matrix factorisation for a bandit.

`Factorisation` is the model and its Gibbs sampler, which gives a `Posterior`. `ucb_coefficients` says how far to
explore on that. `ChangeDetector` discounts the rewards of users and items that have changed. `HierarchicalRegression`
is the simpler model for items whose factors are known. `PurchaseModel` learns from who bought at what price.
"""

from ilap_torch.learning.bayes._change import ChangeDetector
from ilap_torch.learning.bayes._conditional import load_kernels
from ilap_torch.learning.bayes._discounted import DiscountedHistory
from ilap_torch.learning.bayes._hierarchical import HierarchicalRegression
from ilap_torch.learning.bayes._links import Link, Links, Log, Logit
from ilap_torch.learning.bayes._model import Factorisation, Posterior
from ilap_torch.learning.bayes._purchases import PurchaseHistory, PurchaseModel, sigmoid_scale
from ilap_torch.learning.bayes._ucb import moss_bonus, ucb_coefficients

__all__ = [
    "ChangeDetector",
    "DiscountedHistory",
    "Factorisation",
    "HierarchicalRegression",
    "Link",
    "Links",
    "Log",
    "Logit",
    "Posterior",
    "PurchaseHistory",
    "PurchaseModel",
    "load_kernels",
    "moss_bonus",
    "sigmoid_scale",
    "ucb_coefficients",
]
