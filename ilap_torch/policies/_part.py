"""A model and an explorer have this in common: options, a state with declared names, seeding and logging."""

import re
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import field
from functools import partial
from typing import Any, ClassVar, Self, cast

import torch
from torch import Tensor, nn

from ilap_torch.core.errors import InputError
from ilap_torch.core.options import Options
from ilap_torch.core.seeding import stream
from ilap_torch.core.users_code import running
from ilap_torch.learning import PairTable
from ilap_torch.policies._problem import Problem
from ilap_torch.policies._trainable import Trainable

# A name becomes a TensorBoard tag and the header of a CSV column, which a spreadsheet must not take for a formula.
_LOGGED_NAME = re.compile(r"\w[\w ./@-]*")


class Part(Options, Trainable):
    """A part is made from its options alone. A policy gives a copy of it the `problem`, and starts that copy."""

    problem: Problem = field(default=cast(Problem, None), metadata={"is_option": False})

    # What it is to a policy: the "model" or the "explorer".
    role: ClassVar[str]
    # The file format: each tensor's name in files, and the attribute that holds it. Others go by their attributes.
    stores: ClassVar[Mapping[str, str]] = {}
    # The options that a preset of `ilap run` sets.
    preset_options: ClassVar[tuple[str, ...]] = ()
    # The buffers [B, N, ...] that have a row for each user, or None if the users cannot be shared among processes.
    user_buffers: ClassVar[tuple[str, ...] | None] = None

    def __post_init__(self) -> None:
        nn.Module.__init__(self)
        # Whether this round's diagnostics are wanted, so that figures which cost time are worth working out.
        self.is_diagnosed = False
        self._logged: dict[str, Tensor] = {}

    def get_ready(self) -> None:
        """Make the state that the problem calls for."""
        # Every process must begin with the same networks.
        with running(self, partial(stream, self.problem.seed, self.problem.instances[0], f"{self.role} start")):
            self.prepare()
        # Networks take the run's precision. A buffer keeps the type that it was given.
        for parameter in self.parameters(recurse=False):
            parameter.data = parameter.data.to(self.problem.dtype)
        for child in self.children():
            if next(child.parameters(), None) is not None:
                child.to(self.problem.dtype)

    def prepare(self) -> None:
        """Check the options, and make any buffers, networks and optimisers. All are moved, saved and restored."""

    def idle_options(self) -> dict[str, str]:
        """Name the options that have no effect beside the others, each with the words that say when."""
        return {}

    def log(self, name: str, value: float | Tensor) -> None:
        """Record a figure of this round. In `ilap run` it goes to every logger, and to diagnostics.csv.

        Args:
            name: letters, digits, spaces and any of `_ . / @ -`. A name's last value in a round is the one that counts.
            value: one number, or one for each instance [B].
        """
        if not (isinstance(name, str) and _LOGGED_NAME.fullmatch(name)):
            raise InputError(f"Cannot log {name!r}. Begin with a letter, and use only letters, digits and _ . / @ -")
        dtype = None if isinstance(value, Tensor) else torch.float64
        values = torch.as_tensor(value, dtype=dtype)
        instances = len(self.problem.instances)
        if values.numel() not in (1, instances):
            raise InputError(f"Cannot log {values.numel()} numbers as {name!r}. Give one, or one for each instance.")
        self._logged[name] = values.detach().flatten().expand(instances).clone()

    def take_logged(self) -> dict[str, Tensor]:
        """Return the figures [B] that have been logged since the last call."""
        logged = self._logged
        self._logged = {}
        return logged

    def at_work(self, purpose: str, round_number: int) -> AbstractContextManager[None]:
        """Return a context in which a user's part draws the random numbers of this purpose and round."""
        problem = self.problem
        label = f"{self.role} {purpose}"
        return running(self, partial(problem.shards.stream, problem.seed, problem.instances[0], label, round_number))

    @classmethod
    def stored_name(cls, attribute: str) -> str:
        """Return the name in files of the tensor that this attribute holds."""
        return next((name for name, holder in cls.stores.items() if holder == attribute), attribute)

    def stored(self) -> dict[str, Any]:
        """Return the whole state, under the names that `stores` declares."""
        return {self.stored_name(attribute): value for attribute, value in self.state_dict().items()}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Take over a state that was `stored`."""
        self.load_state_dict({self.stores.get(name, name): value for name, value in state.items()})
        # What was logged while it got ready belongs to a round that is past.
        self._logged = {}

    def inherit(self, smaller: Self) -> None:
        """Take over the tensors of a part that served the first of these users and items. Optimisers start afresh."""
        modules = dict(smaller.named_modules())
        for name, module in self.named_modules():
            if isinstance(module, PairTable):
                module.inherit(modules[name])
        tensors = self.state_dict()
        for name, old in smaller.state_dict().items():
            owner = modules.get(name.rpartition(".")[0])
            if isinstance(old, Tensor) and not isinstance(owner, PairTable):
                tensors[name][tuple(map(slice, old.shape))] = old


def held_by(attribute: str, prefix: str, *names: str) -> dict[str, str]:
    """Declare for `stores` that these tensors of the module in `attribute` are stored as `prefix`.name."""
    return {f"{prefix}.{name}": f"{attribute}.{name}" for name in names}
