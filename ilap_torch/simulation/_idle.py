"""Refuse the settings of a run that can have no effect. A part knows its own; these are the run's."""

from collections.abc import Collection
from typing import Any

from ilap_torch.core.errors import InputError
from ilap_torch.storage.run_folder import flattened

# Lightning's arguments that bear on nothing in a loop of rounds.
_OF_THE_TRAINER = (
    *("limit_val_batches", "limit_test_batches", "limit_predict_batches", "val_check_interval"),
    *("check_val_every_n_epoch", "num_sanity_val_steps", "inference_mode", "gradient_clip_algorithm"),
    *("sync_batchnorm", "use_distributed_sampler", "reload_dataloaders_every_n_epochs", "model_registry"),
)


def refuse_idle_settings(config: dict[str, Any], described: str, own: Collection[str]) -> None:
    """Raise `InputError` for a setting that can have no effect.

    Args:
        config: the run's, as it was asked for.
        described: whose features the model gets.
        own: the dotted keys that were typed for this run alone. Those that describe the market for many algorithms,
            as an experiment's file or a whole sweep does, need not matter to each of them.
    """
    names = config["trainer"].keys() & _OF_THE_TRAINER
    if names:
        raise InputError(f"trainer.{min(names)} has no effect, since Lightning only plays rounds here. Leave it out.")
    settings = flattened(config)
    for key, when in _idle_keys(config, described).items():
        if key in own and settings.get(key) is not None:
            raise InputError(f"{key}={settings[key]} has no effect {when}. Leave it out.")


def _idle_keys(config: dict[str, Any], described: str) -> dict[str, str]:
    idle = {}
    if config["features"] != described:
        idle["features"] = f"on this algorithm, whose features are always {described}"
    if described == "none":
        idle["feature_share"] = "where the algorithm gets no features"
    if described not in ("items", "both"):
        idle["dataset.features"] = "where the algorithm gets no item features"
    if config["drift"]["every"] is None:
        idle |= dict.fromkeys(("drift.items", "drift.users"), "without drift.every")
    if config["rewards"] == "bernoulli":
        idle["noise"] = "on rewards=bernoulli"
    if config["rewards"] != "gaussian":
        idle["algorithm.noise"] = "unless rewards=gaussian, since the policy must learn any other noise"
    return idle
