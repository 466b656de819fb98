"""This module holds the ten built-in algorithms, each a choice of a model, an explorer and a pricing rule."""

from typing import ClassVar

from ilap_torch.core.errors import check_choice
from ilap_torch.policies._algorithm import Algorithm, AlgorithmClass
from ilap_torch.policies._model import Model
from ilap_torch.policies._pricing import PaperPricing, RiskPricing
from ilap_torch.policies.explorers import (
    ContextualOptimism,
    GrowingBound,
    Lottery,
    LowRankOptimism,
    PosteriorBound,
    ScheduledBound,
)
from ilap_torch.policies.models import (
    ContextualModel,
    GibbsModel,
    HierarchicalModel,
    LowRankModel,
    PairMeans,
    PlainGibbsModel,
)


class _RweModel(LowRankModel):
    """Under the paper's fixed prior, RWE does best with these weights."""

    usual_gamma: ClassVar[float] = 0.1
    usual_ridge: ClassVar[float] = 2.0


class _IrModel(LowRankModel):
    """Under the paper's fixed prior, IR does best with these weights."""

    usual_gamma: ClassVar[float] = 0.01
    usual_ridge: ClassVar[float] = 4.0


class _ContextualBound(ScheduledBound):
    """With known features, a user's truly best item lies further above its mean."""

    price_optimism: ClassVar[float] = 1.5


class CxIlap(Algorithm):
    """CX-ILAP, the paper's contextual case, has known item features and one confidence ellipsoid for each user.

    Example:
        >>> provider = Provider(1, 2, "cx_ilap", item_features=[[1, 0], [0, 1]], exploration=0.5)
        >>> provider.observe([0] * 20, [0, 1] * 10, [0.2, 0.8] * 10)
        >>> provider.offer(1).items
        [1]
    """

    default_model = ContextualModel()
    default_explorer = ContextualOptimism()
    default_pricing = PaperPricing()


class LrIlap(Algorithm):
    """LR-ILAP, the paper's low-rank case, learns both factors and has one confidence ellipsoid for the whole matrix.

    Example:
        >>> provider = Provider(1, 2, "lr_ilap", alternations=3)
        >>> provider.observe([0] * 20, [0, 1] * 10, [0.2, 0.8] * 10)
        >>> provider.offer(1).items
        [1]
    """

    default_model = LowRankModel()
    default_explorer = LowRankOptimism()
    default_pricing = PaperPricing()


class CxRwe(Algorithm):
    """Recommendations without exploration allocate on the estimate, here with known item features.

    Example:
        >>> provider = Provider(1, 2, "cx_rwe", item_features=[[1, 0], [0, 1]], gamma=0.5)
        >>> provider.observe([0] * 20, [0, 1] * 10, [0.2, 0.8] * 10)
        >>> provider.offer(1).items
        [1]
    """

    default_model = ContextualModel()


class LrRwe(Algorithm):
    """Recommendations without exploration allocate on the estimate, here a low-rank one.

    Example:
        >>> provider = Provider(1, 2, "lr_rwe", ridge=1)
        >>> provider.observe([0] * 20, [0, 1] * 10, [0.2, 0.8] * 10)
        >>> provider.offer(1).items
        [1]
    """

    default_model = _RweModel(sweeps=2)


class CxIr(Algorithm):
    """Interactive recommendations ignore the capacities, here with known item features.

    Example:
        >>> provider = Provider(1, 2, "cx_ir", item_features=[[1, 0], [0, 1]], exploration=0.5)
        >>> provider.observe([0] * 20, [0, 1] * 10, [0.2, 0.8] * 10)
        >>> provider.offer(1).items
        [1]
    """

    default_model = ContextualModel()
    default_explorer = Lottery(exploration=0.35)


class LrIr(Algorithm):
    """Interactive recommendations ignore the capacities, here with learnt factors.

    Example:
        >>> provider = Provider(1, 2, "lr_ir", exploration=0.5)
        >>> provider.observe([0] * 20, [0, 1] * 10, [0.2, 0.8] * 10)
        >>> provider.offer(1).items
        [1]
    """

    default_model = _IrModel(sweeps=2)
    default_explorer = Lottery(exploration=0.1)


class Cucb(Algorithm):
    """Combinatorial UCB takes each pair as an arm of its own.

    Example:
        >>> provider = Provider(1, 2, "cucb", exploration=0.1)
        >>> provider.observe([0] * 20, [0, 1] * 10, [0.2, 0.8] * 10)
        >>> provider.offer(1).items
        [1]
    """

    default_model = PairMeans()
    default_explorer = GrowingBound()


class CxBayes(Algorithm):
    """This allocates on the bounds of a Bayesian model with known item features.

    Example:
        >>> provider = Provider(1, 2, "cx_bayes", item_features=[[1, 0], [0, 1]], shrinkage=0.2)
        >>> provider.observe([0] * 20, [0, 1] * 10, [0.2, 0.8] * 10)
        >>> provider.offer(1).items
        [1]
    """

    default_model = HierarchicalModel()
    default_explorer = _ContextualBound(exploration=0.95)
    default_pricing = RiskPricing()


class LrBayes(Algorithm):
    """This allocates on the bounds of a Bayesian matrix factorisation, in the paper's world of Gaussian noise.

    Example:
        >>> provider = Provider(1, 2, "lr_bayes", patience=30)
        >>> provider.observe([0] * 20, [0, 1] * 10, [0.2, 0.8] * 10)
        >>> provider.offer(1).items
        [1]
    """

    default_model = PlainGibbsModel()
    default_explorer = ScheduledBound(exploration=0.8, sharpness=0.25)
    default_pricing = RiskPricing()


class Bayes(Algorithm):
    """This is for ratings, clicks and money, with or without features, in a market that may change.

    Example:
        >>> provider = Provider(1, 2, "bayes", likelihood="real")
        >>> provider.observe([0] * 20, [0, 1] * 10, [0.2, 0.8] * 10)
        >>> provider.offer(1).items
        [1]
    """

    default_model = GibbsModel()
    default_explorer = PosteriorBound()
    default_pricing = RiskPricing()


ALGORITHMS: dict[str, AlgorithmClass] = {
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


def find_algorithm(algorithm: str | AlgorithmClass) -> AlgorithmClass:
    """Return the class of the algorithm with this name. A subclass of `Algorithm` or `Model` stands for itself."""
    if isinstance(algorithm, type) and issubclass(algorithm, Algorithm | Model):
        return algorithm
    return ALGORITHMS[check_choice("algorithm", algorithm, ALGORITHMS)]
