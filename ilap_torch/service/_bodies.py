"""This module holds what requests and answers hold, and the limits on them."""

import json
from datetime import UTC, datetime
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from ilap_torch.core.ids import canonical

# A body is held in memory whole, so this bounds what one request can take.
MOST_BYTES = 4 * 2**20
# Of events in a batch, users in a round, and items in all.
MOST_ROWS = 10_000
MOST_FEATURES = 64
_MOST_OFFERS = 100
# Sums of such numbers stay exact, and they fit in float32.
_LARGEST = 10**15
# Times in these years can be written again in any zone.
_YEARS = range(1970, 9999)


def _checked_id(name: str) -> str:
    name = canonical(name)
    if not name.strip():
        raise ValueError("an id must not be blank")
    if any(character < " " for character in name):
        raise ValueError("an id must not hold a control character")
    return name


def _parsed_time(text: Any) -> datetime:
    try:
        moment = datetime.fromisoformat(text)
    except (TypeError, ValueError):
        raise ValueError("a time must be ISO 8601 text, such as 2027-05-01T17:00:00Z") from None
    if moment.year not in _YEARS:
        raise ValueError(f"a time must be in the years {_YEARS[0]} to {_YEARS[-1]}")
    if moment.tzinfo:
        return moment
    return moment.replace(tzinfo=UTC)


def _by_position(features: Any) -> Any:
    if isinstance(features, list):
        return {str(place): value for place, value in enumerate(features)}
    return features


Id = Annotated[str, Field(min_length=1, max_length=256), AfterValidator(_checked_id)]
Time = Annotated[datetime, BeforeValidator(_parsed_time)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-_LARGEST, le=_LARGEST)]
Count = Annotated[int, Field(strict=True, ge=0, le=_LARGEST)]
_Label = Annotated[str, Field(max_length=256)]
_Feature = Number | Annotated[bool, Field(strict=True)] | _Label | Annotated[list[_Label], Field(max_length=64)] | None
Features = Annotated[dict[Id, _Feature], Field(max_length=MOST_FEATURES), BeforeValidator(_by_position)]


def stored_features(features: dict[str, Any] | None) -> str | None:
    """Return text that is the same for the same features."""
    given = {name: value for name, value in (features or {}).items() if value is not None}
    if given:
        return json.dumps(given, sort_keys=True)
    return None


def date_of(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


class _Body(BaseModel):
    """A field that is misspelt is refused, and not passed over."""

    model_config = ConfigDict(extra="forbid")


class ItemTerms(_Body):
    """A field that is left out keeps its value, and null clears it."""

    capacity: Count = Field(description="All the seats that it has had, with those that are sold.")
    closes: Time | None = Field(None, description="No offer is made after this. A time with no zone is UTC.")
    expected: Annotated[Number, Field(gt=0)] | None = Field(None, description="About how many requests are to come.")
    floor: Annotated[Number, Field(ge=0)] | None = Field(None, description="The lowest price.")
    features: Features | None = None


class Request(_Body):
    user: Id
    count: Annotated[int, Field(strict=True, ge=1, le=_MOST_OFFERS)] = 1
    eligible: Annotated[list[Id], Field(max_length=MOST_ROWS)] | None = None
    features: Features | None = None
    request_id: Id | None = None


class RoundRequest(_Body):
    users: Annotated[list[Id], Field(max_length=MOST_ROWS)]
    demands: Count | list[Count] | dict[Id, Count] = Field(
        1, description="One for all, one for each user in order, or a mapping in which absent users get 0."
    )
    request_id: Id | None = None


class Event(_Body):
    id: Id
    user: Id
    item: Id
    reward: Number
    time: Time | None = None


class Item(BaseModel):
    item: str
    capacity: int
    sold: int
    held: int
    left: int
    price: float
    floor: float
    closes: datetime | None
    expected: float | None


class Offer(BaseModel):
    id: str
    user: str
    item: str
    price: float
    expires: datetime
    propensity: float | None = Field(description="The chance of this item, if it was drawn by lot.")


class SettledOffer(Offer):
    outcome: Literal["accepted", "declined"]


class Answer(BaseModel):
    offers: list[Offer]


class Receipt(BaseModel):
    new: int


class Health(BaseModel):
    status: Literal["up"] = "up"
    model_age: float | None = Field(description="The seconds since the model was published, if it has been.")
    learner: bool = Field(description="Whether a learner is at work.")
    caught_up: bool = Field(description="Whether the model has learnt everything so far.")
