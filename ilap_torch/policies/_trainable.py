"""A trainable module's optimisers, schedulers and generators are saved, restored and moved along with it."""

import copy
from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from ilap_torch.storage.archive import require_storable

Helper = Optimizer | LRScheduler | torch.Generator


class Trainable(nn.Module):
    """Its state dictionary also holds the helpers among its attributes and its submodules', in lists or dicts too."""

    def _helpers(self) -> Iterator[tuple[str, Helper]]:
        for prefix, module in self.named_modules():
            for name, value in vars(module).items():
                path = f"{prefix}.{name}" if prefix else name
                yield from _helpers_in(path, value)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name, helper in self._helpers():
            state: Any
            if isinstance(helper, torch.Generator):
                state = helper.get_state()
            else:
                state = helper.state_dict()
            require_storable(f"The state of {type(self).__name__}.{name}", state)
            destination[prefix + name] = state

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        for name, helper in self._helpers():
            # Before format 7, no helper was stored.
            if prefix + name not in state:
                continue
            # An optimiser would go on to change these very tensors.
            saved = copy.deepcopy(state.pop(prefix + name))
            if isinstance(helper, torch.Generator):
                helper.set_state(saved)
            else:
                helper.load_state_dict(saved)
        super()._load_from_state_dict(state, prefix, *args)

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        """Move the optimisers' state after their parameters, which a move may have replaced."""
        names = {parameter: name for name, parameter in self.named_parameters()}
        if not names:
            return super()._apply(*args, **kwargs)
        states = {helper: helper.state_dict() for _, helper in self._helpers() if isinstance(helper, Optimizer)}
        super()._apply(*args, **kwargs)
        for optimizer, state in states.items():
            for group in optimizer.param_groups:
                moved = [self.get_parameter(names[each]) if each in names else each for each in group["params"]]
                group["params"] = moved
            # Loading puts each parameter's state on that parameter's device.
            optimizer.load_state_dict(state)
        return self


def _helpers_in(name: str, value: Any) -> Iterator[tuple[str, Helper]]:
    if isinstance(value, Helper):
        yield name, value
    elif isinstance(value, list | tuple | dict):
        members: Any
        if isinstance(value, dict):
            members = value.items()
        else:
            members = enumerate(value)
        yield from ((f"{name}.{key}", member) for key, member in members if isinstance(member, Helper))
