"""Decide whether a command asks for the run that a folder holds, and with what config that run goes on."""

from collections.abc import Collection
from typing import Any

from ilap_torch.core.errors import InputError
from ilap_torch.storage.run_folder import OPERATIONAL, RunFolder, flattened, keys_under

_UNSET = "unset"
# A config group is known by the keys that tell its choices apart.
_GROUPS = {
    "algorithm": ["algorithm.name"],
    "dataset": ["dataset.name"],
    "pricing": ["pricing.name"],
    "market": ["market.dynamic"],
    "preset": ["solver", "algorithm.optimizer", "algorithm.search"],
    "experiment": ["dataset.name", "market.dynamic"],
}


def resumed_config(folder: RunFolder, wanted: dict[str, Any], typed: Collection[str] | None) -> dict[str, Any]:
    """Return the run's stored config, with those of the `wanted` settings that can change midway.

    Args:
        folder: holds the run.
        wanted: the command's config.
        typed: under `resume=`, the names on the command line, which alone count. With None, the whole config must be
            the run's.
    """
    config = folder.read_config()
    used = flattened(config)
    asked = flattened(folder.read_request())
    now = flattened(wanted)
    if typed is None:
        # A setting that was asked for then, and is left out now, is a difference too.
        keys = [*now, *(key for key in asked if key not in now and not key.startswith(OPERATIONAL))]
    else:
        keys = keys_under([key for name in typed for key in _GROUPS.get(name, [name])], wanted)

    for key in keys:
        value = now.get(key, _UNSET)
        if key.startswith("preset.") or (key, value) == ("group_size", None):
            continue  # A preset shows in the keys that it sets, and the group size was settled when the run began.
        if key.startswith("trainer."):
            name = key.split(".")[1]
            config["trainer"][name] = wanted["trainer"][name]
        elif key.startswith(OPERATIONAL) and key != "group_size":
            config[key] = value
        elif key == "dataset.path" and typed is not None and folder.checkpoint.exists():
            config["dataset"]["path"] = value  # The checkpoint shows whether it is the same data.
        elif value not in (used.get(key, _UNSET), asked.get(key, _UNSET)):
            raise InputError(
                f"{folder.path} was run with {key}={used.get(key, _UNSET)}, not {value}. "
                "A run can change only its rounds and where it runs; start another with a new `out`."
            )
    return config
