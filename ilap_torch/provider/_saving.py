"""What a provider is made of, as it is saved and as it is loaded."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import torch

from ilap_torch.core.errors import InputError
from ilap_torch.core.shards import shards
from ilap_torch.policies import Agent, AlgorithmClass
from ilap_torch.provider._features import Features
from ilap_torch.provider._pacer import Day
from ilap_torch.provider._recipe import Recipe
from ilap_torch.provider._timeline import Timeline
from ilap_torch.provider._vocabulary import Vocabulary, restored_ids, stored_ids
from ilap_torch.storage import archive, parts
from ilap_torch.storage.files import writing

_KIND = "saved provider"
# In a folder that a group has saved.
_INDEX = "provider.ilap"

Place = str | PathLike[str] | BinaryIO


class Saved(NamedTuple):
    """The `unit` is the top of the reward scale, and the `day` is that of the latest pacer."""

    recipe: Recipe
    unit: float
    users: Vocabulary
    items: Vocabulary
    features: Features
    agent: Agent
    timeline: Timeline | None
    day: Day | None

    def write(self, path: Place) -> None:
        recipe = self.recipe.stored()
        archive.require_storable("An option", recipe)
        content = {
            "recipe": recipe,
            "max_reward": self.unit,
            "users": stored_ids(self.users.ids),
            "items": stored_ids(self.items.ids),
            **self.features.stored(),
            "agent": self.agent.stored(),
            "timeline": self.timeline and self.timeline.stored(),
            "day": self.day and self.day.among(self.items).stored(),
        }
        if not isinstance(path, str | PathLike):
            shards().refuse("An open file")
            return archive.save(path, _KIND, content)
        index = Path(path) / _INDEX
        if shards().group is None and not index.is_file():
            return archive.save(Path(path), _KIND, content)
        if index.parent.is_file():
            raise InputError(f"{path} is a file, and a group of processes saves a folder. Name another.")
        with writing(index):
            index.parent.mkdir(exist_ok=True)
        parts.save(index, _KIND, content, len(self.users))

    @classmethod
    def read(cls, path: Place, device: torch.device, algorithm: AlgorithmClass | None, own: Iterable[Any]) -> "Saved":
        try:
            pieces = parts.load(_file(path), _KIND, lambda saved: len(saved["users"]))
            saved = pieces[0].state
            recipe, unit = Recipe.restored(saved["recipe"], algorithm, own), saved["max_reward"]
            ids = [name for each in pieces for name in each.state["users"][each.users.start : each.users.stop]]
            users, items = Vocabulary("user", restored_ids(ids)), Vocabulary("item", restored_ids(saved["items"]))
            features = Features.restored(saved)
            agent = recipe.build(users, items, features, unit, device)
            timeline = saved["timeline"] and Timeline.restored([each.at("timeline") for each in pieces], agent.policy)
            agent.restore([each.at("agent") for each in pieces])
            day = saved["day"] and Day.restored(items, saved["day"])
        except (KeyError, TypeError, RuntimeError) as error:
            raise InputError(f"{path} is damaged: its parts do not fit together. Restore it from a copy.") from error
        return cls(recipe, unit, users, items, features, agent, timeline, day)


def _file(path: Place) -> Path | BinaryIO:
    if not isinstance(path, str | PathLike):
        return path
    return index if (index := Path(path) / _INDEX).is_file() else Path(path)
