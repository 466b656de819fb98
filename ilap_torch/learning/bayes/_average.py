"""This module keeps a moving average of low-rank matrices, without ever forming one."""

import torch
from torch import Tensor, nn

from ilap_torch.core.devices import zeros
from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.learning._table import PairTable
from ilap_torch.learning.bayes._conditional import entries
from ilap_torch.matrices import Factors, OnPairs, Pairs, truncated_sum

# The sum is cut back to its rank once it has grown to this many times that, or to this many numbers in an instance.
_MOST_GROWTH = 7
_MOST_NUMBERS = 2**26


class Average(nn.Module):
    """The average is exact on the pairs with feedback, and of at most this `rank` elsewhere.

    Both parts matter: an average of many fits follows each pair's own rewards more closely than a low rank can.
    The pairs that are `known` have their `entries` [K], and their `weighted_residuals` as of the last sweep.
    Terms are added between `resume` and `suspend`.
    """

    users: Tensor
    items: Tensor

    def __init__(self, shape: tuple[int, int, int], rank: int, dtype: torch.dtype, shards: Shards = ALONE) -> None:
        super().__init__()
        # All processes cut back together.
        self._most_columns = max(min(_MOST_GROWTH * rank, _MOST_NUMBERS // shards.max(shape[1])), 2 * rank)
        self.known = PairTable(shape, dtype, "entries", "weighted_residuals", shards=shards)
        self.register_buffer("users", torch.zeros(shape[0], shape[1], rank, dtype=dtype))
        self.register_buffer("items", torch.zeros(shape[0], shape[2], rank, dtype=dtype))

    @property
    def entries(self) -> Tensor:
        return self.known.get_buffer("entries")

    @property
    def weighted_residuals(self) -> Tensor:
        return self.known.get_buffer("weighted_residuals")

    def reset(self, factors: Factors) -> None:
        self.users, self.items = factors
        self.known.replace(*(each.new_empty(0) for each in self.known.read()))

    def at(self, pairs: Pairs) -> tuple[Tensor, Tensor]:
        """Return the values [K] of any pairs, and their weighted residuals, or 0."""
        known = self.known.pairs
        values = entries(pairs, Factors(self.users, self.items))
        residuals = known.carry(self.weighted_residuals, pairs, zeros(values, len(pairs)))
        return known.carry(self.entries, pairs, values), residuals

    def resume(self, pairs: Pairs) -> None:
        """Go on with these pairs as the known ones."""
        self.known.replace(pairs.keys, *self.at(pairs))
        self.known.pairs = pairs
        self._terms = [Factors(self.users, self.items)]

    def blend(self, term: Factors, rate: float) -> None:
        """Move this share of the way to the `term`."""
        self._terms = [each.scaled(1 - rate) for each in self._terms if rate < 1]
        term = term.scaled(rate)
        entries(self.known.pairs, term, self.entries, 1 - rate)
        self._append(term)

    def correct(self, weights: OnPairs, errors: Tensor, step: Factors) -> None:
        """Take a `step` against these weighted `errors` [K], which it updates, but never past their least squares."""

        def slope_and_curvature(part: Pairs, step: Tensor, errors: Tensor, weights: Tensor) -> list[Tensor]:
            return [part.totals(errors * step), part.totals((weights * step).mul_(step))]

        pairs = weights.pairs
        moves = entries(weights.pairs, step)
        slope, curvature = pairs.map(slope_and_curvature, moves, errors, weights.numbers)
        size = (slope / curvature.clamp(min=1e-30)).clamp(0, 1)
        errors.addcmul_(moves.mul_(pairs.of_instances(size)), weights.numbers, value=-1)
        self.entries.add_(moves)
        self._append(step.scaled(size))

    def shift(self, step: Tensor) -> None:
        """Add this `step` [B, 1, 1] to every value."""
        self.entries.add_(self.known.pairs.of_instances(step))
        self._append(Factors(torch.ones_like(self.users[..., :1]), step.expand_as(self.items[..., :1])))

    def suspend(self) -> Factors:
        """Store the average, and return its low-rank part."""
        factors = truncated_sum(self._terms, self.users.shape[2], self.known.shards)
        del self._terms
        self.users, self.items = factors
        return factors

    def _append(self, term: Factors) -> None:
        if sum(each.users.shape[2] for each in self._terms) >= self._most_columns:
            self._terms = [truncated_sum(self._terms, self.users.shape[2], self.known.shards)]
        self._terms.append(term)
