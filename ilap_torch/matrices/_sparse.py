"""This module holds matrices in which a few pairs stand out. Their `pairs` are those of one instance."""

from collections.abc import Iterator, Sequence
from math import inf

from torch import Tensor

from ilap_torch.matrices._matrix import LazyMatrix
from ilap_torch.matrices._pairs import Pairs


def patch(block: Tensor, places: Tensor, numbers: Tensor, share: Tensor | None = None) -> Tensor:
    """Put the numbers in these flat places, plus any share of what was there."""
    flat = block.view(-1)
    if share is None:
        entries = numbers
    else:
        entries = numbers.addcmul(share, flat.index_select(0, places))
    flat.scatter_(0, places, entries)
    return block


class Patched(LazyMatrix):
    """This is `base`, but on the pairs it has these `numbers` [K], plus any `share` [K] of the base."""

    def __init__(self, base: LazyMatrix, pairs: Pairs, numbers: Tensor, share: Tensor | None) -> None:
        super().__init__(base.shape, base.dtype, base.device)
        self.base = base
        self.pairs = pairs
        self.numbers = numbers
        self.share = share

    def blocks(self, chunks: Sequence[Tensor]) -> Iterator[Tensor]:
        if self.share is None:
            numbers = [self.numbers]
        else:
            numbers = [self.numbers, self.share]
        patches = self.pairs.within(chunks, *numbers)
        for block, theirs in zip(self.base.blocks(chunks), patches, strict=True):
            yield patch(block, *theirs)

    def at(self, users: Tensor, items: Tensor) -> Tensor:
        found = self.pairs.find(users * self.shape[1] + items)
        base = self.base.at(users, items)
        if self.share is None:
            return found.of(self.numbers, base)
        return base.mul_(found.of(self.share, 1)).add_(found.of(self.numbers, 0))


class Sparse(LazyMatrix):
    """This matrix has the `values` [K] of the pairs.

    The others have each user's `fill` [N], or without one are not eligible.
    """

    def __init__(self, pairs: Pairs, values: Tensor, fill: Tensor | None = None) -> None:
        super().__init__(pairs.shape[1:], values.dtype, values.device)
        self.pairs = pairs
        self._values = values
        if fill is None:
            self._fill = values.new_full(self.shape[:1], -inf)
        else:
            self._fill = fill

    def blocks(self, chunks: Sequence[Tensor]) -> Iterator[Tensor]:
        for users, (places, values) in zip(chunks, self.pairs.within(chunks, self._values), strict=True):
            yield patch(self._fill.index_select(0, users)[:, None].repeat(1, self.shape[1]), places, values)

    def at(self, users: Tensor, items: Tensor) -> Tensor:
        return self.pairs.find(users * self.shape[1] + items).of(self._values, self._fill.index_select(0, users))
