"""The columns that each kind of table needs, and the names that people give them."""

import re
from dataclasses import dataclass

_USERS = "user customer client member guest diner student person buyer reviewer visitor account u"
_ITEMS = "item movie product business restaurant course table seat slot film book venue place resource i"


@dataclass(frozen=True)
class Role:
    """A column's job. `names` are its usual headers in tiers, the surest first."""

    label: str
    names: tuple[frozenset[str], ...]
    numeric: bool = False


def simplified(name: str) -> str:
    """A header without case, punctuation or a bracketed unit."""
    return re.sub(r"[\W_]", "", re.sub(r"(?<=\w)\s*[(\[].*", "", name).casefold())


def _tiers(*tiers: str) -> tuple[frozenset[str], ...]:
    return tuple(frozenset(word + plural for word in tier.split() for plural in ("", "s")) for tier in tiers)


def _id_role(words: str, *short: str) -> Role:
    label = words.split()[0]
    with_id, with_name = (" ".join(word + end for word in words.split()) for end in ("id", "name"))
    return Role(label, _tiers(f"{label}id", label, with_id, words, *short, with_name))


USER, ITEM = _id_role(_USERS), _id_role(_ITEMS)
USER_KEY, ITEM_KEY = _id_role(_USERS, "id", "name"), _id_role(_ITEMS, "id", "name")
REWARD = Role("reward", _tiers("reward rating", "star score feedback grade", "value rate"), numeric=True)
CAPACITY = Role("capacity", _tiers("capacity capacities", "seat slot stock supply quantity count"), numeric=True)
DEMAND = Role("demand", _tiers("demand", "quantity count wanted"), numeric=True)

# Columns that come with exports and never hold a role.
INDEXES = frozenset({"", "index", "unnamed0"})
INCIDENTAL = INDEXES | {"timestamp", "time", "date", "datetime"}
