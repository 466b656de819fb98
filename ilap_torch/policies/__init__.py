"""Bandit policies turn feedback into allocations and prices, and never see the true rewards.

A policy is a `Model`, an `Explorer` and a `Pricing` rule. An `Algorithm` is a named choice of the three.
"""

from ilap_torch.learning import Belief
from ilap_torch.policies._agent import Agent, Decision, Pacing
from ilap_torch.policies._algorithm import Algorithm, AlgorithmClass, choose_parts, own_parts, replaced_parts
from ilap_torch.policies._catalogue import (
    ALGORITHMS,
    Bayes,
    Cucb,
    CxBayes,
    CxIlap,
    CxIr,
    CxRwe,
    LrBayes,
    LrIlap,
    LrIr,
    LrRwe,
    find_algorithm,
)
from ilap_torch.policies._explorer import Explorer
from ilap_torch.policies._feedback import Events, Feedback, Purchases
from ilap_torch.policies._footprint import Footprint
from ilap_torch.policies._model import Model
from ilap_torch.policies._parts import Parts
from ilap_torch.policies._policy import Policy
from ilap_torch.policies._pricing import (
    PRICINGS,
    PaperPricing,
    Pricing,
    Quote,
    RevenuePricing,
    RiskPricing,
    build_pricing,
)
from ilap_torch.policies._problem import Problem
from ilap_torch.policies._resharding import joined_state
from ilap_torch.policies.explorers import (
    ContextualOptimism,
    Greedy,
    GrowingBound,
    Lottery,
    LowRankOptimism,
    PosteriorBound,
    ScheduledBound,
    UpperBound,
)
from ilap_torch.policies.models import (
    ContextualModel,
    GibbsModel,
    HierarchicalModel,
    LowRankModel,
    PairMeans,
    PlainGibbsModel,
)

__all__ = [
    "ALGORITHMS",
    "PRICINGS",
    "Agent",
    "Algorithm",
    "AlgorithmClass",
    "Bayes",
    "Belief",
    "ContextualModel",
    "ContextualOptimism",
    "Cucb",
    "CxBayes",
    "CxIlap",
    "CxIr",
    "CxRwe",
    "Decision",
    "Events",
    "Explorer",
    "Feedback",
    "Footprint",
    "GibbsModel",
    "Greedy",
    "GrowingBound",
    "HierarchicalModel",
    "Lottery",
    "LowRankModel",
    "LowRankOptimism",
    "LrBayes",
    "LrIlap",
    "LrIr",
    "LrRwe",
    "Model",
    "Pacing",
    "PairMeans",
    "PaperPricing",
    "Parts",
    "PlainGibbsModel",
    "Policy",
    "PosteriorBound",
    "Pricing",
    "Problem",
    "Purchases",
    "Quote",
    "RevenuePricing",
    "RiskPricing",
    "ScheduledBound",
    "UpperBound",
    "build_pricing",
    "choose_parts",
    "find_algorithm",
    "joined_state",
    "own_parts",
    "replaced_parts",
]
