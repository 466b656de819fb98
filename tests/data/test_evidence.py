"""Any sheet gives back the market that was written, or a question, and never another market."""

import re
import shlex
import unicodedata
from collections import Counter
from pathlib import Path

import pytest

from ilap_torch import InputError
from ilap_torch.cli._files import Files
from ilap_torch.cli._parser import parse
from tests.data.sheets import ENCODINGS, LAYOUTS, as_saved, generators, random_sheet


def plain(text):
    return unicodedata.normalize("NFC", text).casefold()


def read(*flags):
    """As the commands do."""
    return Files(parse(["inspect", "form", *flags])).ratings()[0]


def is_market(sheet, ratings):
    """Whether the rewards and the periods are the sheet's. Half of a split name will do if it tells users apart."""
    names = {plain(part): name for name, _ in sheet.ratings for part in (*name, " ".join(name))}
    users, items = [names.get(plain(user)) for user in ratings.user_ids], list(map(plain, ratings.item_ids))
    found = {(users[u], items[i]): r for u, i, r in zip(ratings.users, ratings.items, ratings.rewards, strict=True)}
    expected = {(name, plain(item)): reward for (name, item), reward in sheet.ratings.items()}
    periods = {(plain(a), plain(b)) for a, x in ratings.periods.items() for b, y in ratings.periods.items() if x == y}
    wanted = {(plain(a), plain(b)) for a, x in sheet.periods.items() for b, y in sheet.periods.items() if x == y}
    return len(found) == len(ratings.rewards) and found == pytest.approx(expected) and periods == wanted


def outcome(sheet, *flags):
    """Every answer to a question must give a reading, and one of them the market."""
    try:
        assert is_market(sheet, read(*flags)), "another market"
        return "read"
    except InputError as question:
        answers = [shlex.split(flags) for flags in re.findall(r"(?:\n  |add: )(.*?)    # ", str(question))]
        answers = [[with_worth(sheet, word) for word in each] for each in answers]
        assert answers, question
        if str(question).startswith("seats"):
            return (
                "asked"
                if any(outcome_or_none(sheet, *flags, *each) for each in answers)
                else pytest.fail(str(question))
            )
        readings = [read(*flags, *each) for each in answers]
        assert any(is_market(sheet, each) for each in readings), question
        return "asked"


def with_worth(sheet, flag):
    """Put a number for each N, as the question asks."""
    worth = dict(re.findall(r"([^,]+)=(\d)", sheet.answers["scale"].lower()))
    return re.sub(r"(.+?)=N(,|$)", lambda found: f"{found[1]}={worth.get(found[1], 1)}{found[2]}", flag)


def outcome_or_none(sheet, *flags):
    try:
        return outcome(sheet, *flags)
    except AssertionError:
        return None


def trial(rng, layout, capacities, untidy):
    sheet = random_sheet(rng, layout, strays=capacities)
    encoding = rng.choice(ENCODINGS) if untidy else "utf-8"
    case = rng.choice([str, str.upper, str.lower]) if untidy else str
    Path("form").write_bytes(as_saved(rng, sheet.rows, sheet.language, encoding, case, untidy))
    Path("seats").write_bytes(as_saved(rng, sheet.seats, sheet.language, encoding, untidy=untidy))
    return outcome(sheet, *["--capacities", "seats"] * capacities)


@pytest.mark.parametrize("untidy", [False, True], ids=["clean", "as saved"])
@pytest.mark.parametrize("capacities", [True, False], ids=["with capacities", "alone"])
@pytest.mark.slow
def test_a_sheet_gives_its_market_or_a_question(tmp_path, monkeypatch, capacities, untidy):
    monkeypatch.chdir(tmp_path)
    outcomes = Counter(
        trial(rng, layout, capacities, untidy)
        for layout in LAYOUTS
        for rng in generators(f"{layout} {untidy}", 8 if capacities else 4)
    )
    assert outcomes["read"] >= (0.9 if capacities else 0.5) * outcomes.total()
