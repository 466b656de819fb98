"""Policies that learn their prior from all users, and allocate on the posterior."""

from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ilap_torch.devices import to_device
from ilap_torch.errors import check_choice, check_number, check_whole
from ilap_torch.learning import Belief, GibbsFactorisation, HierarchicalRegression
from ilap_torch.policies._features import whitened
from ilap_torch.policies._policy import Policy
from ilap_torch.seeding import stream

# EM steps and Gibbs sweeps when the last round's state is no guide.
_COLD_STEPS = 10
_COLD_SWEEPS = 60


class Bayes(Policy):
    default_pricing: ClassVar[str] = "risk"

    exploration: float = 1.0
    residual: bool = True
    horizon: int | None = None
    power: float = 0.5
    tau: float = 60
    mp: float | None = None

    def allocate(self, belief, markets):
        if self.mp is None:
            return super().allocate(belief, markets)
        sol = self.solve(self.scores(belief), markets)
        pr = self.priced(self.solve(belief.mean + self.mp * belief.deviation, markets, 1))
        return [(s.allocation, p) for s, (_, p) in zip(sol, pr)]

    def prepare(self) -> None:
        check_number("exploration", self.exploration, 0)
        check_choice("residual", self.residual, (False, True))

    def scores(self, belief: Belief) -> Tensor:
        e = self.exploration * (1 + 1 / (1 + self.round / self.tau))
        if self.horizon:
            e = self.exploration * max(1 - self.round / self.horizon, 0) ** self.power
        return belief.mean.add(belief.deviation, alpha=e)


class CxBayes(Bayes):
    needs_features: ClassVar[bool] = True

    exploration: float = 1.15
    shrinkage: float = 1.0
    const: bool = True

    def prepare(self) -> None:
        super().prepare()
        check_number("shrinkage", self.shrinkage, 0, exclusive=True)
        features = self.problem.features
        assert features is not None
        # The constant gives each user a bias.
        features = whitened(np.concatenate([np.ones_like(features[..., :1]), features], axis=2) if self.const else features)
        self.model = HierarchicalRegression(
            torch.tensor(features, dtype=self.problem.dtype), self.shrinkage, self.residual
        )

    def believe(self) -> Belief:
        return self.model(self.history, self.noise_variance(), _COLD_STEPS if self.mostly_new_data() else 1)


class LrBayes(Bayes):
    exploration: float = 0.9
    sweeps: int = 2

    def prepare(self) -> None:
        super().prepare()
        self.sweeps = check_whole("sweeps", self.sweeps)
        self.model = GibbsFactorisation(self.history, self.problem.rank, self.residual)

    def believe(self) -> Belief:
        problem, restart = self.problem, self.mostly_new_data()
        sweeps = max(self.sweeps, _COLD_SWEEPS) if restart else self.sweeps
        shape = (sweeps, problem.users + problem.items, problem.rank + 1)
        draws = [stream(problem.seed, instance, "gibbs", self.round) for instance in problem.instances]
        normals = np.stack([draw.standard_normal(shape, dtype=np.float32) for draw in draws], axis=1)
        return self.model(self.history, self.noise_variance(), to_device(normals, self.history.counts), restart)
