"""A moving average of low-rank matrices, without the matrix."""

import torch
from torch import Tensor, nn

from ilap_torch.learning._table import PairTable
from ilap_torch.matrices import Factors, OnPairs, Pairs

# The sum is cut back to its rank once it has grown to this many times that.
_MOST_GROWTH = 7


class Average(nn.Module):
    """Exact on the pairs with feedback, and of at most this `rank` elsewhere.

    Both parts matter: an average of many fits follows each pair's own rewards more closely than a low rank can.
    Between `resume` and `suspend`, `entries` [K] are the values of the pairs.
    """

    users: Tensor
    items: Tensor

    def __init__(self, shape: tuple[int, int, int], rank: int, dtype: torch.dtype) -> None:
        super().__init__()
        self.known = PairTable(shape, dtype, "entries", "pull")
        self.register_buffer("users", torch.zeros(shape[0], shape[1], rank, dtype=dtype))
        self.register_buffer("items", torch.zeros(shape[0], shape[2], rank, dtype=dtype))

    def reset(self, factors: Factors) -> None:
        self.users, self.items = factors
        self.known.replace(*(each[:0] for each in self.known.read()))

    def at(self, pairs: Pairs) -> tuple[Tensor, Tensor]:
        """The stored values [K] of any pairs, and their `pull`, or 0."""
        (_, entries, pull), known = self.known.read(), self.known.pairs
        places, elsewhere = torch.searchsorted(known.keys, pairs.keys), pairs.dots(self.users, self.items)
        return known.look_up(entries, pairs.keys, elsewhere, places), known.look_up(pull, pairs.keys, 0, places)

    def resume(self, pairs: Pairs) -> Tensor:
        """Go on with these pairs, which include the earlier ones. Returns the `pull` [K] that was left, or 0."""
        keys, entries, pull = self.known.read()
        places = torch.searchsorted(pairs.keys, keys)
        self.entries = pairs.dots(self.users, self.items).scatter_(0, places, entries)
        self._terms = [Factors(self.users, self.items)]
        return torch.zeros_like(self.entries).scatter_(0, places, pull)

    def add(self, term: Factors, entries: Tensor, weight: float = 1.0) -> None:
        """Add a matrix, whose `entries` on the pairs are given."""
        if sum(each.users.shape[2] for each in self._terms) >= _MOST_GROWTH * self.users.shape[2]:
            self._compress()
        self._terms.append(term.scaled(weight))
        self.entries.add_(entries, alpha=weight)

    def correct(self, weights: OnPairs, errors: Tensor, step: Factors) -> None:
        """Take a `step` against these weighted `errors` [K], which it updates, but never past their least squares."""
        pairs, entries = weights.pairs, weights.pairs.dots(*step)
        weighted = weights.numbers * entries
        size = (pairs.totals(errors * entries) / pairs.totals(weighted * entries).clamp(min=1e-30)).clamp(0, 1)
        each = pairs.of_instances(size)
        errors.addcmul_(weighted, each, value=-1)
        self.add(Factors(step.users, step.items * size), entries.mul_(each))

    def release(self, rows: Tensor, columns: Tensor) -> None:
        """Drop the `pull` of these rows [B, N, 1] and columns [B, M, 1]."""
        known = self.known
        known.pull = known.get_buffer("pull").masked_fill(
            known.pairs.of_rows(rows) | known.pairs.of_columns(columns), 0
        )

    def forget(self) -> None:
        self._terms, self.entries = [], torch.zeros_like(self.entries)

    def scale(self, weight: float) -> None:
        self._terms = [term.scaled(weight) for term in self._terms]
        self.entries.mul_(weight)

    def suspend(self, pairs: Pairs, pull: Tensor) -> tuple[Factors, Tensor]:
        """Store the average, with some number for each pair. Returns its two parts."""
        self._compress()
        [factors], entries = self._terms, self.entries
        del self._terms, self.entries
        self.users, self.items = factors
        self.known.replace(pairs.keys, entries, pull)
        return factors, entries

    def _compress(self) -> None:
        self._terms = [Factors.plus(*self._terms).truncated(self.users.shape[2])]
