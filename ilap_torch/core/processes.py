"""This module turns a caller's `group=` into the shards that stand for it."""

from typing import TYPE_CHECKING, TypeAlias

from ilap_torch.core.shards import ALONE, Shards

if TYPE_CHECKING:
    import torch
    from torch.distributed import ProcessGroup

# A command has joined its processes before it makes a provider, and hands on their shards.
Processes: TypeAlias = "ProcessGroup | Shards | None"


def shards_of(group: Processes, device: "str | torch.device" = "auto") -> Shards:
    """Return the shards for a caller's `group=` and `device=`. Only a group loads torch."""
    if group is None:
        return ALONE
    if isinstance(group, Shards):
        return group
    from ilap_torch.core.collectives import Collectives

    return Collectives(group, device)
