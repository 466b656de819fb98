"""This module says how a service is set up."""

import os
from dataclasses import dataclass, field

from ilap_torch.core.errors import InputError, check_choice, check_number

# Every offer must expire at a date that can be written.
_LONGEST_HOLD = 10**8


@dataclass(frozen=True)
class Settings:
    """These are the settings of `ilap serve`, apart from its address and its number of workers.

    Attributes:
        database: a path for SQLite, or a URL. The default is `ILAP_DATABASE`, or else ilap.db.
        hold: the seconds for which an offer holds its seat.
        randomise: the share of the requests that get a seat by lot.
        objective: "welfare" or "revenue". The database keeps it, and None leaves it as it is.
        max_reward: the top of the reward scale. The database keeps it too.
        hosts: the names, besides loopback's, by which the service may be called. "*" allows any.
        token: what requests must bear. The default is `ILAP_TOKEN`.
    """

    database: str = field(default_factory=lambda: os.environ.get("ILAP_DATABASE") or "ilap.db", repr=False)
    hold: float = 600.0
    randomise: float = 0.0
    objective: str | None = None
    max_reward: float | None = None
    hosts: tuple[str, ...] = ()
    token: str = field(default_factory=lambda: os.environ.get("ILAP_TOKEN", "").strip(), repr=False)

    def __post_init__(self) -> None:
        check_number("--hold", self.hold, 0, _LONGEST_HOLD, exclusive=True)
        check_number("--randomise", self.randomise, 0, 1)
        if self.objective is not None:
            check_choice("--objective", self.objective, ("welfare", "revenue"))
        if self.max_reward is not None:
            check_number("--max-reward", self.max_reward, 1e-9, 1e15)
        if self.hosts and not self.token:
            raise InputError("Other machines may call the service only with a token. Set ILAP_TOKEN to a long secret.")
