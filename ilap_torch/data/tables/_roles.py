"""This module holds the columns that each kind of table needs, and the headers that break ties between them."""

import re
from dataclasses import dataclass
from functools import lru_cache

_USERS = "user|customer|client|member|guest|diner|student|person|buyer|reviewer|visitor|account|u"
_MORE_USERS = "participant|respondent|attendee|applicant|employee|volunteer|pupil|voter|rater|player"
_ITEMS = "item|movie|product|business|restaurant|course|table|seat|slot|film|book|venue|place|resource|i"
_MORE_ITEMS = "paper|submission|project|club|workshop|session|topic|shift|joke|artist|song|track|game|anime|recipe"
_EMAIL = "(your)?email(address)?"
_HEADS = (
    "capacity|enroll?ment|size|student|people|person|participant|attendee|guest|seat|slot|place|spot|count|load"
    "|review(er)?"
)
_LIMIT = "max|maximum|limit|cap|quota"


@dataclass(frozen=True)
class Role:
    """This is a column's job. `names` are patterns of its simplified headers in tiers, the surest first.

    A `vague` name will do only where no other column could be meant, and one that is `never` its name will not at all.
    """

    label: str
    names: tuple[str, ...]
    vague: str | None = None
    never: str | None = None

    @lru_cache(maxsize=10_000)  # noqa: B019
    def tier(self, name: str) -> int:
        """Return the tier of names that a header is in, counting from 1.

        It is 0 for a header that does not name the role.
        """
        return next((tier for tier, pattern in enumerate(self.names, 1) if is_named(name, pattern)), 0)


@lru_cache(maxsize=10_000)
def simplified(name: str) -> str:
    """Return a header without case, punctuation, a bracketed unit or RecBole's type."""
    return re.sub(r"[\W_]", "", re.sub(r"(?<=\w)\s*[(\[].*|:(token|float)(_seq)?$", "", name).casefold())


@lru_cache(maxsize=10_000)
def is_named(name: str, pattern: str | None) -> bool:
    """Say whether a simplified header fits, in the singular or the plural."""
    return pattern is not None and re.fullmatch(f"({pattern})s?", name) is not None


def _id_names(words: str, more: str, own: str, *short: str) -> tuple[str, ...]:
    label = words.partition("|")[0]
    first = f"{label}id", label, f"({words})id", words, *short, f"({words})name"
    return *first, f"({more})id|{own}", f"({words}|{more})(number|no|code)", more, f"({more})(name|title)"


# Columns that come with exports and never hold a role.
INDEXES = "|index|unnamed0"
TIMES = (
    "timestamp|time|date|datetime|(start|end|completion|lastmodified|submission)(time|date)|(submitted|created)(at)?"
)
# These headers may stand over numbers that count time, and the others only over seconds since 1970.
COUNTERS = "timestamp|unixreviewtime|ts|round|day|week|year|period|date"
TIMELY = f"{COUNTERS}|.*time|.*edat"
INCIDENTAL = f"{INDEXES}|{TIMES}"
COMMENTS = ".*(comment|remark).*|note|reason(for.*)?|why.*|anythingelse.*"
FREE_TEXT = f"{COMMENTS}|(movie|item|book|product)?title|description|url"
TOTALS = "(grand|sub)?total|sum|summe|gesamt|average|avg|mean"
# What a sheet with a row for each user may say of them beside their ratings.
NAME_PARTS = "(first|last|family|given|sur)name"
PERSONAL = f"{NAME_PARTS}|age|gender|sex|year|grade|class|group|cohort|phone(number)?|zip|postcode"

USER = Role("user", (*_id_names(_USERS, _MORE_USERS, "uid"), _EMAIL), never=TIMES)
ITEM = Role("item", (*_id_names(_ITEMS, _MORE_ITEMS, "iid|asin|isbn|sku"), "parentasin"), never=NAME_PARTS)
USER_KEY = Role("user", (*_id_names(_USERS, _MORE_USERS, "uid", "id", "name"), _EMAIL))
ITEM_KEY = Role("item", (*_id_names(_ITEMS, _MORE_ITEMS, "iid|asin|isbn|sku", "id", "name"), "parentasin", "room"))
# A form's own `id` numbers its answers, so it comes last.
PERSON = Role("user", (*USER.names, "(your|full)?name", "rowlabel", "(response)?id"))

RATINGS = "reward|rating", "star|score|feedback|grade", "value|rate", f"overall|(my|user|{_ITEMS}|{_MORE_ITEMS})rating"
RANKS = "(my|user|student|preference|choice)?(rank|ranking)(order)?|choice(number|order)?|preferenceorder"
REWARD = Role("value", (*RATINGS, f"{RANKS}|bid|priority|preference|pref"), never=f"{TIMES}|.*time|(.*review|row)?id")
PRICE = "(unit|offer(ed)?|list)?price"
BOUGHT = "bought|purchased"
PROPENSITY = "(logging|logged|action)?propensit(y|ie)(score)?|pscore"
CAPACITY = Role(
    "capacity",
    (
        "capacity|capacities",
        f"seat|slot|stock|supply|({_LIMIT})(({_HEADS})s?)*|({_HEADS}|class|room|{_ITEMS})s?({_LIMIT}|capacity)",
        "(available|free|open|total|numberof)?(seat|place|spot|slot)s?(available|left|remaining)?",
        "quantity|count",
    ),
    vague="count",
    never="min.*|.*(enrolled|registered|booked|taken|used|waitlist|headcount).*|current.*|enroll?ment|price|cost",
)
MINIMUM = Role(
    "minimum",
    ("minimum|min", f"(min|minimum)(({_HEADS})s?)*|({_HEADS}|class)s?(min|minimum|needed|required)", "atleast|quorum"),
    never="max.*|limit|price|cost",
)
LOAD = f"demand|({_LIMIT})({_ITEMS}|{_MORE_ITEMS}|load|review)"
DEMAND = Role(
    "demand",
    ("demand", f"quantity|wanted|{_LIMIT}|{LOAD}", "count"),
    vague="count",
    never="min.*|age",
)
# Columns of numbers that nobody would take for a capacity or a demand.
NO_COUNTS = f"{INCIDENTAL}|price|cost|year|age|credit|room|floor|.*id"
# Words in a header or a cell that speak of a choice, and in a header of a period.
CHOICE = re.compile(r"(?i)choice|pick|wish|wahl|wunsch|choix|v(?:oe|œ)u|opci[oó]n|scelta|keuze|希望")
CHOICE_OR_ITEM = re.compile(r"(?i)\bpref\w*|priorit\w*|\brank|option")
# A header with such a word may be about the user, even where its cells look like ratings.
FACT = re.compile(r"(?i)\b(max\w*|years?|age|grade|class|group|form|number|no\.|how many|siblings?|id)\b")
PERIOD = re.compile(
    r"(?i)\b(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)day|tue|wed|thu|fri|mon(?!\s+[^\W\d])"
    r"|\w+[dt]ag|mittwoch|(?:lun|mar|mercre|jeu|vendre)di|lunes|martes|miércoles|jueves|viernes"
    r"|morning|afternoon|evening|(?:period|session|block|slot|week|term|day|round) ?(?:\d+|[a-f]))\b"
)
