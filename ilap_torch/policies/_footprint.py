"""This module holds upper estimates of a policy's memory, in bytes for one instance."""

from typing import NamedTuple

import torch

from ilap_torch.learning import KEPT_BLOCKS
from ilap_torch.market import clearing_bytes
from ilap_torch.matrices import block_rows


class Footprint(NamedTuple):
    """This is a market's size: so many `pairs` have feedback, and its users want `demand` items in all."""

    users: int
    items: int
    rank: int
    pairs: int = 0
    demand: int = 0
    itemsize: int = 4

    @property
    def state(self) -> int:
        """Return what stays from round to round: two tables of pairs, with up to eight columns, and four sets of
        factors.
        """
        factors = 4 * (self.users + self.items) * (self.rank + 2)
        return self.pairs * (2 * 8 + 8 * self.itemsize) + factors * self.itemsize

    def working(self, device: torch.device) -> int:
        """Return what a round needs besides: indices, Gram matrices and blocks, temporaries, and later lists."""
        gram = (self.users + self.items) * (self.rank + 2) ** 2 * self.itemsize
        blocks = 8 * min(self.users * self.items, 4 * block_rows(1, device)) * self.itemsize
        # Up to a few blocks of Gram matrices are kept for ILAP's steps, in the fit and in the optimistic update.
        kept = 2 * min(gram, KEPT_BLOCKS * block_rows(1, device) * self.itemsize)
        learning = self.pairs * (24 + 8 * self.itemsize) + 2 * gram
        clearing = clearing_bytes(min(self.users, self.demand), self.items, self.demand, self.itemsize)
        return self.pairs * 24 + gram + kept + blocks + max(learning, clearing)

    def __str__(self) -> str:
        return (
            f"{self.users:,} users and {self.items:,} items at rank {self.rank}, "
            f"with feedback on {self.pairs:,} pairs and a demand of {self.demand:,}"
        )
