"""Bandit policies: they turn feedback into allocations and prices, and never see the true rewards."""

from ilap_torch.core.errors import check_choice
from ilap_torch.learning import Belief
from ilap_torch.policies._agent import Agent, Decision, Pacing
from ilap_torch.policies._baselines import Cucb, CxIr, CxRwe, LrIr, LrRwe
from ilap_torch.policies._bayes import Bayes
from ilap_torch.policies._feedback import Events, Feedback, Purchases
from ilap_torch.policies._footprint import Footprint
from ilap_torch.policies._gaussian import CxBayes, LrBayes
from ilap_torch.policies._ilap import CxIlap, Ilap, LrIlap
from ilap_torch.policies._policy import Policy, Problem
from ilap_torch.policies._pricing import PRICINGS, Pricing, build_pricing
from ilap_torch.policies._resharding import joined_state

ALGORITHMS: dict[str, type[Policy]] = {
    "cx_ilap": CxIlap,
    "lr_ilap": LrIlap,
    "cx_rwe": CxRwe,
    "lr_rwe": LrRwe,
    "cx_ir": CxIr,
    "lr_ir": LrIr,
    "cucb": Cucb,
    "cx_bayes": CxBayes,
    "lr_bayes": LrBayes,
    "bayes": Bayes,
}


def find_policy(algorithm: str | type[Policy]) -> type[Policy]:
    """The class of the algorithm with this name. A `Policy` subclass stands for itself.

    Example:
        >>> find_policy("cx_ilap").needs_features
        True
    """
    if isinstance(algorithm, type) and issubclass(algorithm, Policy):
        return algorithm
    return ALGORITHMS[check_choice("algorithm", algorithm, ALGORITHMS)]


__all__ = [
    "ALGORITHMS",
    "PRICINGS",
    "Agent",
    "Bayes",
    "Belief",
    "Cucb",
    "CxBayes",
    "CxIlap",
    "CxIr",
    "CxRwe",
    "Decision",
    "Events",
    "Feedback",
    "Footprint",
    "Ilap",
    "LrBayes",
    "LrIlap",
    "LrIr",
    "LrRwe",
    "Pacing",
    "Policy",
    "Pricing",
    "Problem",
    "Purchases",
    "build_pricing",
    "find_policy",
    "joined_state",
]
