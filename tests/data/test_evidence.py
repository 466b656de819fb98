"""Any sheet gives back the market that was written, or a question. With its layout stated, it gives the market."""

import unicodedata
from collections import Counter
from contextlib import suppress
from pathlib import Path

import pytest

from ilap_torch.cli._files import Files
from ilap_torch.cli._parser import parse
from ilap_torch.data.tables import Question, Unsure, letters
from tests.data.sheets import ENCODINGS, LAYOUTS, as_saved, generators, random_sheet, with_clutter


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


def stated(sheet, kind, rows, saved):
    """The flags for a sheet, from how it was written."""
    header_rows = 0 if kind == "no header" else 2 if kind in ("stacked", "questioned") else 1
    numbers = [k + 1 for k, row in enumerate(saved) if any(row)][-len(rows) :]
    header = f"{numbers[0]}-{numbers[kind == 'stacked']}" if header_rows else "none"
    flags = ["--header-rows", header, "--data-rows", f"{numbers[header_rows]}-{numbers[-1 - sheet.tallies]}"]
    for place, role in enumerate(sheet.roles):
        flags += ["--role", f"{letters(place)}:{letters(place)}={role}"]
    flags += ["--scale", sheet.answers["scale"], "--periods", "yes" if sheet.periods else "no"]
    flags += [] if kind == "long" else ["--answers", "last"]
    return flags + (["--list-separator", sheet.answers["joint"]] if kind == "list" else [])


def outcome(sheet, *flags):
    """The flags that are shown with a proposal must leave no doubt."""
    try:
        assert is_market(sheet, read(*flags)), "another market"
        return "read"
    except Unsure as unsure:
        layout = unsure.table.layout
    with suppress(Question):
        return "proposed" if is_market(sheet, read(*flags, *layout.flags(layout.stated()))) else "asked"
    return "asked"


def trial(rng, kind, capacities, untidy):
    sheet = random_sheet(rng, kind, strays=capacities)
    encoding = str(rng.choice(ENCODINGS)) if untidy else "utf-8"
    case = rng.choice([str, str.upper, str.lower]) if untidy else str
    saved = with_clutter(rng, sheet.rows, sheet.language) if untidy else sheet.rows
    Path("form").write_bytes(as_saved(rng, saved, sheet.language, encoding, case))
    seats = with_clutter(rng, sheet.seats, sheet.language) if untidy else sheet.seats
    Path("seats").write_bytes(as_saved(rng, seats, sheet.language, encoding))
    # Capitals in a code page are like no language.
    page = ["--encoding", sheet.language.page] * (encoding == "page" and case is str.upper)
    flags = page + ["--capacities", "seats"] * capacities
    assert is_market(sheet, read(*flags, *stated(sheet, kind, sheet.rows, saved))), "not read back as stated"
    result = outcome(sheet, *flags)
    if result == "read" and not capacities:
        assert outcome(sheet, *page, "--capacities", "seats") == "read", "worse with its items"
    return result


@pytest.mark.parametrize("untidy", [False, True], ids=["clean", "as saved"])
@pytest.mark.parametrize("capacities", [True, False], ids=["with capacities", "alone"])
@pytest.mark.slow
def test_a_sheet_gives_its_market_or_a_question(tmp_path, monkeypatch, capacities, untidy):
    monkeypatch.chdir(tmp_path)
    outcomes = Counter(
        trial(rng, kind, capacities, untidy)
        for kind in LAYOUTS
        for rng in generators(f"{kind} {untidy}", 8 if capacities else 4)
    )
    # A grid in its own words is always a question.
    assert outcomes["read"] >= (0.8 if capacities else 0.5) * outcomes.total()
