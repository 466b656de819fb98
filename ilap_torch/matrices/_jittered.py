"""This module holds values with a little noise on each pair, held as one number for each user and each item."""

from collections.abc import Iterator, Sequence

from torch import Tensor

from ilap_torch.core.fused import fused
from ilap_torch.matrices._matrix import LazyMatrix, is_compiled, kernels


class Jittered(LazyMatrix):
    """This is `base` plus `noise` [N + M], of which each user's row takes the stretch from that user's start [N].

    Stretches that overlap share their noise, so the starts should be in a random order.
    """

    def __init__(self, base: LazyMatrix, noise: Tensor, starts: Tensor) -> None:
        super().__init__(base.shape, base.dtype, base.device)
        self._base = base
        self._noise = noise
        self._starts = starts

    def blocks(self, chunks: Sequence[Tensor]) -> Iterator[Tensor]:
        if is_compiled(self):
            add = kernels().add_stretches
        else:
            add = _add_stretches
        for users, block in zip(chunks, self._base.blocks(chunks), strict=True):
            yield add(block, self._noise, self._starts.index_select(0, users))


@fused("ilap_torch.matrices._triton_blocks", "add_stretches")
def _add_stretches(block: Tensor, noise: Tensor, starts: Tensor) -> Tensor:
    return block.add_(noise.unfold(0, block.shape[1], 1).index_select(0, starts))
