"""`ilap solve`, `ilap evaluate`, the side tables and the page about a round."""

import csv
import json
import re
from collections import Counter, defaultdict
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ilap_torch.provider._evaluation import covered
from tests.cli.test_sheets import write

VALUES = "user,item,value\nann,art,5\nann,law,1\nbo,art,4\nbo,law,2\ncy,art,3\n"
SEATS = "item,capacity\nart,1\nlaw,2\n"


def rows(result):
    return list(csv.reader(result.out.splitlines()))[1:]


class Page(HTMLParser):
    """The tags, and the text of each row or entry by the id of its table or list."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.parts, self._rows, self._cell = set(), defaultdict(list), [], False
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag in ("table", "ul"):
            self._rows = self.parts[dict(attributes)["id"]]
        if tag in ("tr", "li"):
            self._rows.append([])
        self._cell |= tag in ("td", "li")

    def handle_endtag(self, tag):
        self._cell &= tag not in ("td", "li")

    def handle_data(self, data):
        if self._cell:
            self._rows[-1].append(data)

    def __getitem__(self, name):
        return [row for row in self.parts[name] if row]


@pytest.mark.parametrize(
    ("flags", "side", "expected"),
    [
        ([], "", "ann,art,3 bo,law,0"),
        (["--fill"], "", "ann,law,0 bo,law,0 cy,art,4"),
        (["--minimums", "side"], "course,min,max\nart,,1\nlaw,2,2\n", "ann,law,-1 bo,law,-1 cy,art,3"),
        (["--exclude", "side"], "ann,art\n", "ann,law,0 bo,law,0 cy,art,2"),
        (["--exclude", "side"], "paper;reviewer;why\nart;ann;wrote it\n", "ann,law,0 bo,law,0 cy,art,2"),
        (["--exclude", "side"], "who,what\nann,art\nann,art\n", "ann,law,0 bo,law,0 cy,art,2"),
        (["--exclude", "side"], "user,item\n", "ann,art,3 bo,law,0"),
        (["--exclude", "side"], "", "ann,art,3 bo,law,0"),
        (["--eligible", "side"], "ann,law\nbo,art\n", "ann,law,0 bo,art,3"),
        (["--demands", "side"], "user,demand\nann,2\nbo,0\ncy,1\n", "ann,art,3 ann,law,0"),
        (["--details"], "", "ann,art,3,5,0 bo,law,0,2,0"),
    ],
)
def test_solve_by_hand(ilap, flags, side, expected):
    write(values=VALUES, seats=SEATS, side=side)
    assert ilap("solve", "values", "--capacities", "seats", *flags).out.split()[1:] == expected.split()


def test_ties_go_by_the_seed_and_not_by_the_order_of_the_rows(ilap):
    lines = [f"{user},art\n" for user in ("ann", "bo", "cy")]
    write(down="".join(["name,1st choice\n", *lines]), up="".join(["name,1st choice\n", *lines[::-1]]), seats="art,1")
    winners = [
        [rows(ilap("solve", file, "--capacities", "seats", "--seed", seed))[0][0] for seed in range(15)]
        for file in ("down", "up")
    ]
    assert winners[0] == winners[1] and len(set(winners[0])) == 3


def test_a_no_is_given_only_under_fill_and_repeated_values_are_averaged(ilap):
    write(values="user,item,bid\nann,art,no\nbo,art,yes\nbo,art,maybe\n", seats="art,2")
    result = ilap("solve", "values", "--capacities", "seats", "--details")
    assert rows(result) == [["bo", "art", "0", "0.75", "0"]]
    assert "several values" in result.err and "1 of 2 users get nothing" in result.err
    assert len(rows(ilap("solve", "values", "--capacities", "seats", "--fill"))) == 2


def test_offer_keeps_to_the_terms(ilap):
    write(log=VALUES, seats="art,3\nlaw,3\nnew,3\n", least="law,2\n", barred="ann,new\n", only="bo,art\n")
    command = ["offer", "log", "--capacities", "seats"]
    assert Counter(row[1] for row in rows(ilap(*command, "--minimums", "least")))["law"] >= 2
    fresh = rows(ilap(*command, "--no-repeats", "--exclude", "barred", "--eligible", "only", "--fill"))
    assert [row[0] for row in fresh] == ["cy"] and fresh[0][1] != "art"


def test_details_are_in_the_units_of_the_rewards_and_change_no_offer(ilap):
    write(log="user,item,rating\n" + "ann,art,79\nann,art,81\nann,law,19\nann,law,21\n" * 10, seats="art,1\nlaw,1\n")
    command = ["offer", "log", "--capacities", "seats"]
    result = ilap(*command, "--details", "--report", "page.html")
    [[*offer, expected, deviation]] = rows(result)
    assert result.out.startswith("user,item,price,expected,deviation\n") and [offer] == rows(ilap(*command))
    assert float(expected) == pytest.approx(80, abs=2) and 0 < float(deviation) < 3
    assert Page("page.html")["pairs"][0][:3] == ["ann", "art", "1"]


@pytest.mark.parametrize("command", ["solve", "offer"])
@pytest.mark.parametrize(
    ("flags", "side", "message"),
    [
        (
            ["--exclude", "side"],
            "user,item\nann,art\nanne,art\n",
            "side, line 3: the user 'anne' is not in this market",
        ),
        (["--exclude", "side"], "ann,arts\n", "line 1: the item 'arts' is not"),
        (["--exclude", "side"], "zed,arts\n", "line 1: the user 'zed' is not"),
        (["--exclude", "side"], "Ann,Art\nbo,law\n", "line 1: the user 'Ann' is not"),
        (["--exclude", "side"], "u7,p9\nbo,law\n", "line 1: the user 'u7' is not"),
        (["--eligible", "side"], "art,ann\n", "may be swapped"),
        (["--eligible", "side"], "user,item,allowed\nann,art,yes\nbo,art,no\n", "'allowed' would be ignored"),
        (["--eligible", "side"], "ann,art,law\nbo,law,art\n", "column 3 would be ignored"),
        (["--minimums", "side"], "arts,1\n", "'arts' is not in this market"),
        (["--minimums", "side"], "art,2\n", "minimum of item 'art' is 2, which is above its capacity of 1"),
        (["--minimums", "side", "--exclude", "barred"], "law,2\n", "item 'law' needs 2.*shortfall of 1"),
        (["--report", "absent/page.html"], "", "Could not write absent/page.html"),
        (["--report", "."], "", "is a folder"),
        (["--report", "values"], "", "one of the tables"),
    ],
)
def test_a_mistake_gets_one_message_before_any_work(ilap, monkeypatch, command, flags, side, message):
    monkeypatch.delattr("ilap_torch.provider.Provider.observe")
    monkeypatch.delattr("ilap_torch.market._clearing.certified")
    write(values=VALUES, seats=SEATS, side=side, barred="ann,law\ncy,law\n", **{"page.html": "old"})
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = ilap(command, "values", "--capacities", "seats", "--report", "page.html", *flags, fails=True)
    assert re.search(message, result.err.splitlines()[-1]) and result.err.count("error") == 1 and not result.out
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("bid", ["1234567.89", "0.0000001234567", "123456789012345.25", "3"])
def test_a_price_is_printed_in_full(ilap, bid):
    write(values=f"user,item,value\nann,house,900000000000000\nbo,house,{bid}\n", seats="house,1\n")
    printed = ilap("solve", "values", "--capacities", "seats", "--report", "page.html").out
    assert printed.splitlines()[1] == f"ann,house,{bid}"
    assert float(bid) < 10 or f"{float(bid):,.2f}" in Path("page.html").read_text()


def test_solve_stops_at_an_item_that_is_spelt_in_two_ways(ilap):
    write(values=VALUES, misspelt="art,1\nlaws,2\n", unwanted="art,1\nlaw,2\nmaths,1\n")
    assert "'laws' has no values, and 'law' has" in ilap("solve", "values", "--capacities", "misspelt", fails=True).err
    assert "have no values" in ilap("solve", "values", "--capacities", "unwanted").err


def test_the_page_by_hand(ilap):
    write(values=VALUES, seats=SEATS, more="art,2\nlaw,2\n")
    result = ilap("solve", "values", "--capacities", "seats", "--report", "page.html", "--details")
    page = Page("page.html")
    assert [row[1] for row in page["choices"]] == ["1", "1", "0", "0", "1"]
    assert page["items"] == [["art", "1 of 1", "3", "3"], ["law", "1 of 2", "0", "0"]]
    assert page["pairs"] == [["ann", "art", "1", "5"], ["bo", "law", "2", "2"]] and page["unserved"] == [["cy"]]
    assert [note for [note] in page["notes"]] == result.err.splitlines()[:2]
    assert sum(float(row[3]) for row in rows(ilap("solve", "values", "--capacities", "more", "--details"))) == 7 + 3


@pytest.mark.parametrize("command", ["solve", "offer"])
def test_ids_stay_text_in_the_page_and_the_csv(ilap, command):
    script, formula, image = "<script>alert(1)</script>", "=1+1", "<img src=x onerror=alert(1)>{{7*7}}"
    pd.DataFrame({"user": [script, formula, image], "item": [formula, script, image], "value": 4}).to_csv("values")
    pd.DataFrame({"item": [script, formula, image], "capacity": [1, 1, 0]}).to_csv("<b>seats")
    pd.DataFrame({"user": [script, formula, image], "item": [formula, script, image]}).to_csv("only")
    result = ilap(command, "values", "--capacities", "<b>seats", "--eligible", "only", "--report", "page.html")
    assert [row[:2] for row in rows(result)] == [[script, "'=1+1"], ["'=1+1", script]]
    page = Page("page.html")
    assert [row[:2] for row in page["pairs"]] == [[script, formula], [formula, script]]
    assert page["unserved"] == [[image]] and any("<b>seats" in note for [note] in page["notes"])
    assert not page.tags & {"script", "img", "link", "a"}


def test_a_large_markets_page_is_cut_but_counts_everybody(ilap):
    pd.DataFrame({"user": range(5000), "item": np.arange(5000) % 2500, "value": 2.5}).to_csv("values")
    pd.DataFrame({"item": range(2500), "capacity": 1}).to_csv("seats")
    assert len(rows(ilap("solve", "values", "--capacities", "seats", "--report", "page.html"))) == 2500
    page = Page("page.html")
    assert [len(page[part]) for part in ("items", "pairs", "unserved")] == [200] * 3
    assert [row[1] for row in page["choices"]] == ["2,500", "0", "0", "0", "2,500"]


def write_log(rewards_of, count=4000):
    rng = np.random.default_rng(0)
    users, items = rng.integers(60, size=count), rng.integers(20, size=count)
    tastes = rng.normal(size=(60, 1)) + rng.normal(size=20) + np.outer(rng.normal(size=60), rng.normal(size=20))
    rewards = rewards_of(rng, tastes[users, items])
    pd.DataFrame({"user": users, "item": items, "reward": rewards}).to_csv("log", index=False)


@pytest.mark.parametrize(
    "rewards_of",
    [
        lambda rng, latent: rng.normal(10 + latent, 0.5),
        lambda rng, latent: (rng.logistic(latent) > 1).astype(int),
        lambda rng, latent: rng.exponential(np.exp(latent)) * (rng.random(len(latent)) < 0.7),
    ],
    ids=["real", "binary", "amount"],
)
def test_evaluate_finds_a_model_that_fits_better_and_calibrated(ilap, rewards_of):
    write_log(rewards_of)
    result = ilap("evaluate", "log", "--holdout", 0.25)
    figures = json.loads(result.out)
    assert (figures["held_out"], figures["split"], figures["beats_baseline"]) == (1000, "random", True)
    assert figures["rmse"] < figures["baseline_rmse"] and figures["coverage_90"] == pytest.approx(0.9, abs=0.03)
    assert "not what is gained" in result.err and "no better" not in result.err


def test_evaluate_finds_no_skill_in_amounts_by_chance(ilap):
    write_log(lambda rng, latent: rng.lognormal(np.zeros_like(latent)) * (rng.random(len(latent)) < 0.3))
    assert not json.loads(ilap("evaluate", "log").out)["beats_baseline"]


def test_evaluate_says_when_there_is_nothing_to_learn(ilap):
    write_log(lambda rng, latent: rng.normal(5 + np.zeros_like(latent)), count=30_000)
    result = ilap("evaluate", "log", "--algorithm", "cucb")
    assert "no better than the best simple predictor" in result.err and not json.loads(result.out)["beats_baseline"]


def test_evaluate_holds_out_the_latest_and_never_shows_them(ilap):
    late = "ann,art,9,3\nbo,new,7,3\n"
    write(log="user,item,rating,day\n" + late + "ann,art,1,1\nbo,art,3,1\nann,law,4,2\nbo,law,4,2\n" * 2)
    figures = json.loads(ilap("evaluate", "log").out)
    assert (figures["split"], figures["held_out"]) == ("time", 2) and figures["rmse"] > 5
    # The shown ratings average 3, and any other simple predictor takes Ann or art to be below that.
    assert figures["baseline_rmse"] == pytest.approx(np.sqrt(((9 - 3) ** 2 + (7 - 3) ** 2) / 2), rel=0.01)


@pytest.mark.parametrize("spread", [0, 1], ids=["dice", "generous users"])
def test_evaluate_finds_no_skill_where_an_average_knows_as_much(ilap, spread):
    rng = np.random.default_rng(0)
    users, items = rng.integers(150, size=(2, 1500))
    rewards = rng.integers(1, 6, 1500) + spread * (users % 3)
    pd.DataFrame({"user": users, "item": items, "reward": rewards}).to_csv("log", index=False)
    figures = json.loads(ilap("evaluate", "log").out)
    assert not figures["beats_baseline"] and (not spread or "user's" in figures["baseline"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--split", "time"], "no times"), (["--holdout", 1], "below 1"), (["--holdout", 0.01], "too few")],
)
def test_evaluate_refuses_a_split_that_cannot_be_made(ilap, flags, message):
    write(log=VALUES)
    assert message in ilap("evaluate", "log", *flags, fails=True).err


def test_a_reward_with_a_chance_of_its_own_is_covered_in_part():
    assert covered(np.array([0, 0.9, 0.5, 0.96]), np.array([0.5, 1, 0.5, 0.96])) == pytest.approx([0.9, 0.5, 1, 0])


def placed(ilap, form, clubs, *flags):
    Path("form.csv").write_text(form)
    Path("clubs.csv").write_text(clubs)
    rows = ilap("solve", "form.csv", "--capacities", "clubs.csv", *flags).out.splitlines()[1:]
    return [row.split(",")[1] for row in rows]


def test_ranked_choices_place_as_many_as_can_be_placed_unless_told_not_to(ilap):
    """Four first choices but one are worth 3, and a place for everybody only 2.5."""
    form = "student,1st choice,2nd choice\nann,Art,\nbo,Art,Band\ncy,Band,Chess\ndee,Chess,Drama\n"
    clubs = "club,capacity\nArt,1\nBand,1\nChess,1\nDrama,1\n"
    assert placed(ilap, form, clubs) == ["Art", "Band", "Chess", "Drama"]
    assert placed(ilap, form, clubs, "--no-fill") == ["Art", "Band", "Chess"]
    assert placed(ilap, "student,club,value\nann,Art,1\nbo,Art,9\nbo,Band,1\n", clubs) == ["Art"]
    assert "--no-fill" in ilap("solve", "form.csv", "--capacities", 1, "--no-fill", "--fair", fails=True).err


@pytest.mark.parametrize(
    ("clubs", "flags", "in_chess"),
    [
        ("club,min,max\nArt,0,4\nChess,2,4\n", [], 2),
        ("Maximum,Club,Minimum students\n4,Art,\n4,Chess,3\n", [], 3),
        ("club,min,max\nArt,0,4\nChess,2,4\n", ["--minimums", "0"], 0),
        ("club,min,max\nArt,0,4\nChess,2,4\n", ["--closable"], 0),
        ("club,min age,max\nArt,0,4\nChess,2,4\n", [], 0),
        ("club,minutes,max\nArt,0,4\nChess,2,4\n", [], 0),
    ],
)
def test_a_column_of_minimums_beside_the_capacities_is_kept(ilap, clubs, flags, in_chess):
    form = "student,1st choice,2nd choice\n" + "".join(f"{name},Art,Chess\n" for name in ("ann", "bo", "cy", "dee"))
    assert placed(ilap, form, clubs, *flags).count("Chess") == in_chess


def test_the_page_gives_no_number_for_seats_that_have_no_limit(ilap):
    write(values=VALUES, seats="item,capacity\nart,1\nlaw,unlimited\n")
    ilap("solve", "values", "--capacities", "seats", "--report", "page.html")
    assert [row[1] for row in Page("page.html")["items"]] == ["1 of 1", "1 (no limit)"]
    assert "Seats taken: <b>2 (no limit)</b>" in Path("page.html").read_text()
