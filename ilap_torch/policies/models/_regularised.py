"""This module holds the paper's pull toward an initial estimate, and the model that has nothing else."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ilap_torch.core.errors import InputError, check_number
from ilap_torch.learning import Belief
from ilap_torch.market import numeric_array
from ilap_torch.matrices import Batch, Factors
from ilap_torch.policies._model import Model


class Regularised(Model):
    """The paper's models pull every pair toward an initial estimate.

    Options:
        gamma: the weight of the initial estimate, as a number of observations of each pair. None is `usual_gamma`.
        initial_estimate: Theta_0, a number or an [N, M] matrix. None means the mean reward so far.
    """

    usual_gamma: ClassVar[float] = 0.1

    gamma: float | None = 0.1
    initial_estimate: Any = None

    def prepare(self) -> None:
        check_number("gamma", self.pair_prior(), 0, exclusive=True)
        initial = self.initial_estimate
        shape = (self.problem.users, self.problem.items)
        if initial is not None:
            initial = numeric_array("initial_estimate", initial)
            if initial.shape not in ((), shape) or not np.isfinite(initial).all():
                raise InputError(f"initial_estimate must be a finite number, or a matrix of shape {shape}.")
            if initial.ndim:
                self.problem.shards.refuse("A matrix as the initial_estimate")
            initial = torch.tensor(initial, dtype=self.problem.dtype)
        self.initial: Tensor | None
        self.register_buffer("initial", initial, persistent=False)

    def pair_prior(self) -> float:
        return self.usual_gamma if self.gamma is None else self.gamma

    def initial_values(self) -> Tensor:
        """Return Theta_0: [N, M], or [B, 1, 1] if it is the same for every pair."""
        if self.initial is None:
            return self.history.mean_reward()
        if self.initial.ndim:
            return self.initial
        return self.initial.expand(self.history.shape[0], 1, 1)


class PairMeans(Regularised):
    """Each pair is learnt alone, as the mean of its own rewards and the initial estimate.

    Example:
        >>> model = PairMeans(problem=Problem(1, 2, 1), initial_estimate=0.5)
        >>> model.observe([Feedback(np.array([0]), np.array([1]), np.array([1.0]))])
        >>> model.believe().mean.dense()
        tensor([[[0.5000, 0.7500]]])
    """

    user_buffers: ClassVar = ()
    usual_gamma: ClassVar[float] = 1.0

    gamma: float | None = 1.0

    def believe(self) -> Belief:
        history = self.history
        initial = self.initial_values()
        if initial.ndim == 2:
            prior = Batch.of(initial.expand(history.shape))
        else:
            prior = Factors.constant(initial, history.shape).batch()

        gamma = self.pair_prior()
        weights = history.pair_counts + gamma
        mean = prior.patched(history.pairs, history.pair_sums / weights, gamma / weights)

        noise = self.noise_variance()
        unseen = Factors.constant((noise / gamma).sqrt(), history.shape).batch()
        deviation = unseen.patched(history.pairs, (history.pairs.of_instances(noise) / weights).sqrt_())
        return Belief(mean, deviation)
