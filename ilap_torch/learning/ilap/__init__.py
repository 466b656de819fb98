"""The paper's method is a regularised least-squares estimate, and the most favourable matrix in a confidence set.

This is optimism in the face of uncertainty, for a combinatorial linear bandit. Every update of the factors is a batch
of projected gradient steps, in torch on any device.

Erginbas, Phade and Ramchandran, "Interactive Learning with Pricing for Optimal and Stable Allocations in Markets",
arXiv:2212.06891: algorithm 1 and appendix B.
"""

from ilap_torch.learning.ilap._bounded import UnitBall, UnitEntries
from ilap_torch.learning.ilap._bounds import pair_bounds
from ilap_torch.learning.ilap._ellipsoid import Ellipsoid
from ilap_torch.learning.ilap._least_squares import Fit, Penalty, fit_both, fit_users
from ilap_torch.learning.ilap._optimism import raise_both, raise_users
from ilap_torch.learning.ilap._optimizers import Gradient, Optimizer, Preconditioned
from ilap_torch.learning.ilap._priors import LearntPrior, Prior, Ridge
from ilap_torch.learning.ilap._theory import ContextualTheory, LowRankTheory, Theory

__all__ = [
    "ContextualTheory",
    "Ellipsoid",
    "Fit",
    "Gradient",
    "LearntPrior",
    "LowRankTheory",
    "Optimizer",
    "Penalty",
    "Preconditioned",
    "Prior",
    "Ridge",
    "Theory",
    "UnitBall",
    "UnitEntries",
    "fit_both",
    "fit_users",
    "pair_bounds",
    "raise_both",
    "raise_users",
]
