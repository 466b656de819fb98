"""This module holds Lightning's strategy for processes that each play a share of the users."""

from typing import Any

from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.strategies import DDPStrategy

from ilap_torch.core.shards import Shards


class _Joined(LightningEnvironment):
    """This is a group that the command has joined already.

    Each process counts as a node, so machines may have any number.
    """

    def __init__(self, rank: int) -> None:
        super().__init__()
        self._rank = rank

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def node_rank(self) -> int:
        return self._rank

    def local_rank(self) -> int:
        return 0


class ShardedUsers(DDPStrategy):
    """This is distributed data parallel with no gradients to average: the policies add up their own sums."""

    def __init__(self, shards: Shards) -> None:
        super().__init__(cluster_environment=_Joined(shards.rank), process_group_backend="gloo")
        self._shards = shards

    def broadcast(self, obj: Any, src: int = 0) -> Any:
        """Send a flag, a number or a path as JSON. Lightning would unpickle whatever the peer had sent."""
        return self._shards.gather_list([obj])[src]

    def configure_ddp(self) -> None:
        """DistributedDataParallel would make every process's buffers the first's."""
