"""This package holds estimates, confidence sets and posteriors, in torch.

`learning.ilap` is the paper's method, and `learning.bayes` is the Bayesian model. What both use is here: the history
of feedback, and the precision matrices of one side's factors.

Shapes use B instances, N users, M items and R factors. K counts the pairs with feedback.
"""

from ilap_torch.learning._belief import Belief
from ilap_torch.learning._confidence import ConfidenceSet
from ilap_torch.learning._history import SMALLEST_VARIANCE, History, Tally
from ilap_torch.learning._precision import KEPT_BLOCKS, Precision
from ilap_torch.learning._table import PairTable

__all__ = ["KEPT_BLOCKS", "SMALLEST_VARIANCE", "Belief", "ConfidenceSet", "History", "PairTable", "Precision", "Tally"]
