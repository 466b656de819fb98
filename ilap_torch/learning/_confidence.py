"""A confidence set lies around an estimate, and is stated in terms that let a simulator check it against the truth."""

from typing import NamedTuple

from torch import Tensor

from ilap_torch.learning._history import total, user_mean
from ilap_torch.matrices import Batch, OnPairs


class ConfidenceSet(NamedTuple):
    """These are the matrices whose squared errors, times `weights` [B, N, M], add up to at most `radius` [B, 1, 1].

    Each user has a set of their own (the paper's E_{2,inf}), unless all users have `shared` one (E_2).

    Example:
        >>> weights = OnPairs(Pairs(torch.arange(2), (1, 2, 1)), torch.ones(2))
        >>> ConfidenceSet(weights, torch.ones(1, 1, 1), shared=False).coverage(Batch.of(torch.tensor([[[0.5], [2]]])))
        tensor([[[0.5000]]])
    """

    weights: OnPairs
    radius: Tensor
    shared: bool

    def coverage(self, errors: Batch) -> Tensor:
        """Return the share [B, 1, 1] of the sets that hold a matrix which is these `errors` from the estimate."""
        pairs = self.weights.pairs
        used = OnPairs(pairs, self.weights.numbers * errors.at(pairs).square()).sums()
        if self.weights.everywhere is not None:
            used = used + self.weights.everywhere * errors.row_norms().square()
        if self.shared:
            return (pairs.shards.sum(total(used)) <= self.radius).to(used.dtype)
        return user_mean((used <= self.radius).to(used.dtype), pairs.shards)
