"""This module saves what a provider is made of, and loads it."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import torch

from ilap_torch.core.errors import InputError
from ilap_torch.core.shards import Shards
from ilap_torch.policies import Agent, AlgorithmClass
from ilap_torch.provider._blueprint import Blueprint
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
    """These are the parts of a provider that outlive it. The `day` is that of its latest pacer."""

    blueprint: Blueprint
    agent: Agent
    timeline: Timeline | None
    day: Day | None

    def write(self, path: Place) -> None:
        """Write one file, or a folder if there is a group of processes or `path` is such a folder already."""
        shards = self.blueprint.shards
        content = self._content()
        if not isinstance(path, str | PathLike):
            shards.refuse("An open file")
            archive.save(path, _KIND, content)
            return
        index = Path(path) / _INDEX
        if shards.group is None and not index.is_file():
            archive.save(Path(path), _KIND, content)
            return
        if index.parent.is_file():
            raise InputError(f"{path} is a file, and a group of processes saves a folder. Name another.")
        with writing(index):
            index.parent.mkdir(exist_ok=True)
        parts.save(index, _KIND, content, len(self.blueprint.users), shards)

    def _content(self) -> dict[str, Any]:
        blueprint = self.blueprint
        recipe = blueprint.recipe.stored()
        archive.require_storable("An option", recipe)
        return {
            "recipe": recipe,
            "max_reward": blueprint.unit,
            "users": stored_ids(blueprint.users.ids),
            "items": stored_ids(blueprint.items.ids),
            **blueprint.features.stored(),
            "agent": self.agent.stored(),
            "timeline": self.timeline and self.timeline.stored(),
            "day": self.day and self.day.among(blueprint.items).stored(),
        }

    @classmethod
    def read(
        cls, path: Place, device: torch.device, shards: Shards, algorithm: AlgorithmClass | None, own: Iterable[Any]
    ) -> "Saved":
        """Read this process's share of the users. `algorithm` and `own` are the caller's own classes."""
        try:
            pieces = parts.load(_file(path), _KIND, lambda saved: len(saved["users"]), shards)
            saved = pieces[0].state
            recipe = Recipe.restored(saved["recipe"], algorithm, own)
            user_ids = []
            for piece in pieces:
                user_ids += piece.state["users"][piece.users.start : piece.users.stop]
            users = Vocabulary("user", restored_ids(user_ids), shards)
            items = Vocabulary("item", restored_ids(saved["items"]))
            blueprint = Blueprint(recipe, users, items, Features.restored(saved), saved["max_reward"], device)
            agent = blueprint.agent()
            timeline = saved["timeline"] and Timeline.restored([each.at("timeline") for each in pieces], agent.policy)
            agent.restore([each.at("agent") for each in pieces])
            day = saved["day"] and Day.restored(items, saved["day"])
        except (KeyError, TypeError, RuntimeError) as error:
            raise InputError(f"{path} is damaged: its parts do not fit together. Restore it from a copy.") from error
        return cls(blueprint, agent, timeline, day)


def _file(path: Place) -> Path | BinaryIO:
    """Return the file to open first, which in a group's folder is the index."""
    if not isinstance(path, str | PathLike):
        return path
    index = Path(path) / _INDEX
    if index.is_file():
        return index
    return Path(path)
