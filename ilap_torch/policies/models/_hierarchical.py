"""This Bayesian model suits the paper's contextual world: Gaussian noise, fixed tastes and perfect item features."""

from typing import ClassVar

import torch

from ilap_torch.core.errors import check_choice, check_number
from ilap_torch.learning import Belief
from ilap_torch.learning.bayes import HierarchicalRegression
from ilap_torch.policies._model import Model
from ilap_torch.policies._part import held_by
from ilap_torch.policies.models._features import whitened, with_constant

# EM steps when the last round's state is no guide.
_COLD_STEPS = 10


class HierarchicalModel(Model):
    """The item features are known, and the users share a Gaussian prior that is learnt from all of them.

    Options:
        shrinkage: how far the prior's covariance is pulled toward a sphere, in users for each dimension.
        residual: whether each pair may depart from the model.

    Example:
        >>> model = HierarchicalModel(problem=Problem(1, 2, 2, noise=0.1, features=np.eye(2)[None]))
        >>> model.observe([Feedback(np.zeros(40, int), np.arange(40) % 2, np.tile([0.2, 0.8], 20))])
        >>> model.believe().mean.dense().round(decimals=1)
        tensor([[[0.2000, 0.8000]]])
    """

    stores: ClassVar = {
        **Model.stores,
        **held_by("regression", "model", "prior_mean", "prior_covariance", "biases", "bias_variance", "residual.share"),
    }
    needs_features: ClassVar[bool] = True
    user_buffers: ClassVar = ()

    shrinkage: float = 0.1
    residual: bool = True

    def prepare(self) -> None:
        check_number("shrinkage", self.shrinkage, 0, exclusive=True)
        check_choice("residual", self.residual, (False, True))
        assert self.problem.features is not None
        features = torch.tensor(with_constant(whitened(self.problem.features)), dtype=self.problem.dtype)
        self.regression = HierarchicalRegression(features, self.shrinkage, self.residual)

    def reward_range(self) -> tuple[float, float]:
        return self.history.range_of_means()

    def believe(self) -> Belief:
        steps = _COLD_STEPS if self.mostly_new_data() else 1
        return self.regression(self.history, self.noise_variance(), steps)
