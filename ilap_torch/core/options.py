"""This module holds a base for the classes that a user configures, and extends with options of their own."""

import inspect
from dataclasses import MISSING, Field, dataclass, fields
from functools import cache
from typing import Any, dataclass_transform


@dataclass_transform(eq_default=False, kw_only_default=True)
class Options:
    """Every subclass is a dataclass of keywords, so that declaring an option takes one line."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        inherited = getattr(cls, "__dataclass_fields__", {})
        # A dataclass would ignore a new default that comes without an annotation.
        changed = {name: field.type for name, field in inherited.items() if name in vars(cls)}
        cls.__annotations__ = changed | inspect.get_annotations(cls)
        dataclass(cls, eq=False, repr=False, kw_only=True)

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """Return each option's default, which is `MISSING` for one that must be given."""
        defaults = {}
        for field in _option_fields(cls):  # type: ignore[arg-type]
            if field.default_factory is MISSING:
                defaults[field.name] = field.default
            else:
                defaults[field.name] = field.default_factory()
        return defaults

    def option_values(self) -> dict[str, Any]:
        """Return each option's value."""
        return {name: getattr(self, name) for name in self.defaults()}

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self.option_values().items())
        return f"{type(self).__name__}({options})"


@cache
def _option_fields(kind: type) -> list[Field]:
    # A subclass that writes its own constructor may not take the options that it inherits.
    taken = inspect.signature(kind).parameters
    return [field for field in fields(kind) if field.name in taken and field.metadata.get("is_option", True)]
