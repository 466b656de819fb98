"""This module holds the interactive recommendations of the paper's section 4."""

from typing import ClassVar

import numpy as np
import torch

from ilap_torch.core.errors import check_number
from ilap_torch.learning import Belief
from ilap_torch.market import Cleared, Solver
from ilap_torch.matrices import UcbFormula, Values
from ilap_torch.policies._explorer import Explorer
from ilap_torch.policies._feedback import Feedback
from ilap_torch.policies.models import LeastSquaresModel, LowRankModel


class Lottery(Explorer[LeastSquaresModel]):
    """Offer each user their best items, whatever their capacity, and set no prices.

    An item with too many takers goes to a random subset. The others count as rewards of zero.

    Options:
        exploration: the size of the bonus.

    Example:
        >>> len(Provider(3, 1, "lr_rwe", explorer=Lottery()).offer(2).users)
        2
    """

    needs_model: ClassVar = LeastSquaresModel
    clears: ClassVar[bool] = False
    # The lottery is one process's.
    user_buffers: ClassVar = None

    exploration: float = 0.35

    def prepare(self) -> None:
        check_number("exploration", self.exploration, 0)
        self.model.expect_zeros()

    def scores(self, belief: Belief) -> Values:
        model = self.model
        if not (isinstance(model, LowRankModel) and model.learns_prior):
            return belief.upper_bounds(UcbFormula(self.exploration))
        # Without each pair's own residual, those who were turned away would all crowd onto the same next item.
        return model.pair_bounds(belief, torch.full_like(model.noise_variance(), self.exploration))

    def allocate(self, belief: Belief, solver: Solver) -> list[Cleared]:
        served, turned_away = zip(*solver.ration(self.scores(belief)), strict=True)
        self.model.add_zeros([Feedback(pairs.users, pairs.items, np.zeros(len(pairs.users))) for pairs in turned_away])
        return [Cleared(pairs, np.zeros(self.problem.items)) for pairs in served]
