"""Build the object that a section of the config names by its `_target_`."""

import inspect
from pkgutil import resolve_name
from typing import Any, TypeVar

from hydra.errors import InstantiationException
from hydra.utils import instantiate
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from ilap_torch.core.errors import InputError

Built = TypeVar("Built")

# Hydra's own keys, which no constructor gets.
_OF_HYDRA = "_target_", "_partial_", "_convert_", "_recursive_", "_args_"


def is_target(value: Any) -> bool:
    return isinstance(value, dict) and "_target_" in value


def without(section: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in section.items() if key not in keys}


def find_class(key: str, section: dict[str, Any], *bases: type) -> Any:
    """Return the class that the section at this dotted key names, if it derives from one of the `bases`.

    A config can name no other callable, since resuming a run builds whatever its stored config says.
    """
    target = section.get("_target_")
    found = _imported(key, target)
    if not (isinstance(found, type) and issubclass(found, bases)):
        names = " or ".join(base.__name__ for base in bases)
        raise InputError(f"{key}._target_={target} must be a subclass of {names}.")
    return found


def build(key: str, section: dict[str, Any], base: type[Built]) -> Built:
    """Return an instance of the section's class, made with its other keys."""
    kind = find_class(key, section, base)
    options = without(section, *_OF_HYDRA)
    try:
        inspect.signature(kind).bind(*section.get("_args_", ()), **options)
    except TypeError as error:
        raise InputError(f"The {key} config does not fit {kind.__name__}: {error}.") from None
    _check_nested(key, section, kind)
    return _instantiated(section)


def build_options(key: str, options: dict[str, Any], owner: type) -> dict[str, Any]:
    """Return options for the `owner`, with each `_target_` among them built."""
    _check_nested(key, options, owner)
    return _instantiated(options)


def _check_nested(key: str, options: dict[str, Any] | list[Any], owner: type) -> None:
    """Allow only classes from the owner's own package, and torch's networks, optimisers and schedulers."""
    members: Any = options.items() if isinstance(options, dict) else enumerate(options)
    for name, value in members:
        if is_target(value):
            _check_option(f"{key}.{name}", value, owner)
        if isinstance(value, dict | list):
            _check_nested(f"{key}.{name}", value, owner)


def _check_option(key: str, section: dict[str, Any], owner: type) -> None:
    found = _imported(key, section["_target_"])
    if isinstance(found, type) and issubclass(found, nn.Module | Optimizer | LRScheduler):
        if not section.get("_partial_"):
            raise InputError(f"Add {key}._partial_=true, and call it in `prepare`, so that it is seeded and stored.")
    elif not (isinstance(found, type) and _package(found) == _package(owner)):
        raise InputError(
            f"{key}._target_={section['_target_']} must be a class of {_package(owner)}, or a torch module, optimiser "
            "or scheduler."
        )


def _package(kind: type) -> str:
    return kind.__module__.partition(".")[0]


def _imported(key: str, target: Any) -> Any:
    try:
        return resolve_name(str(target))
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"Cannot import {key}._target_={target}: {error}. Is it installed or on PYTHONPATH?") from None


def _instantiated(section: dict[str, Any]) -> Any:
    """A constructor's own error says more than the one that Hydra wraps around it."""
    try:
        return instantiate(section, _convert_="all")
    except InstantiationException as error:
        raise (error.__cause__ or error) from None
