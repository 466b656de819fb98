"""This package holds the built-in models."""

from ilap_torch.policies.models._gibbs import GibbsModel, PlainGibbsModel
from ilap_torch.policies.models._hierarchical import HierarchicalModel
from ilap_torch.policies.models._least_squares import ContextualModel, FittedBelief, LeastSquaresModel, LowRankModel
from ilap_torch.policies.models._linked import LinkedBelief
from ilap_torch.policies.models._regularised import PairMeans

__all__ = [
    "ContextualModel",
    "FittedBelief",
    "GibbsModel",
    "HierarchicalModel",
    "LeastSquaresModel",
    "LinkedBelief",
    "LowRankModel",
    "PairMeans",
    "PlainGibbsModel",
]
