"""Values with a little noise on each pair, held as one number for each user and each item."""

from collections.abc import Iterator, Sequence

from torch import Tensor

from ilap_torch.matrices._matrix import LazyMatrix


class Jittered(LazyMatrix):
    """`base` plus `noise` [N + M], of which each user's row takes the stretch from that user's start [N].

    Stretches that overlap share their noise, so the starts should be in a random order.
    """

    def __init__(self, base: LazyMatrix, noise: Tensor, starts: Tensor) -> None:
        super().__init__(base.shape, base.dtype, base.device)
        self._base, self._starts, self._rows = base, starts, noise.unfold(0, base.shape[1], 1)

    def blocks(self, chunks: Sequence[Tensor]) -> Iterator[Tensor]:
        for users, block in zip(chunks, self._base.blocks(chunks), strict=True):
            yield block.add_(self._rows.index_select(0, self._starts.index_select(0, users)))
