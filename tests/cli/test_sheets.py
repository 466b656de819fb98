import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.data.test_tables import workbook


def write(**files):
    for name, text in files.items():
        Path(name).write_text(text, encoding="utf-8")


def test_inspect_shows_what_was_read(ilap):
    write(log="Name,Pick 1,Pick 2\n=x,art,law\nbo,law,\ncy,,\n")
    assert ilap("inspect", "log", "--rows").out == "user,item,reward\n'=x,art,1\n'=x,law,0.5\nbo,law,1\n"
    summary = json.loads(ilap("inspect", "log").out)
    assert (summary["users"], summary["layout"], summary["scale"]) == (2, "choices", "ranks")


def test_a_user_with_no_rating_yet_gets_an_offer_and_lookalikes_a_note(ilap):
    write(log="user,item,rating\nann,art,4\nbo,art,\n", seats="item,capacity\nart,2\nArt,0\n")
    result = ilap("offer", "log", "--capacities", "seats")
    assert [line.rpartition(",")[0] for line in result.out.split()[1:]] == ["ann,art", "bo,art"]
    assert "'Art' and 'art' look alike" in result.err


@pytest.mark.parametrize(
    ("log", "seats", "swapped"),
    [
        ("user,item,rating\nart,ann,4\nlaw,bo,2\n", "art,1\nlaw,1\n", True),
        ("71,1,4\n71,2,2\n72,3,2\n", "71,1\n72,1\n", True),
        ("user,item,rating\n71,1,4\n71,2,2\n72,3,2\n", "71,1\n72,1\n", False),
    ],
)
def test_swapped_users_and_items_are_noticed(ilap, log, seats, swapped):
    write(log=log, seats=seats)
    assert ("swapped" in ilap("offer", "log", "--capacities", "seats", fails=swapped).err) == swapped
    assert ilap("offer", "log", "--capacities", "seats", "--columns", "2,1,3").out.count("\n") > 1


def test_a_small_sheet_runs_with_no_rank(ilap):
    write(log="Name,a,b,c\np,5,0,3\nq,1,4,0\nr,2,2,5\ns,0,1,1\n")
    command = ["run", "dataset=ratings", "dataset.path=log", "dataset.missing=0", "instances=1", "out=run"]
    ilap(*command, "rounds=2")
    assert yaml.safe_load(Path("run/config.yaml").read_text())["algorithm"]["rank"] == 3
    ilap(*command, "rounds=3", "existing=resume")
    ilap("run", "experiment=synthetic_dynamic", "dataset.items=4", "rounds=1", "instances=1")


def pairs(result):
    return [line.rpartition(",")[0] for line in result.out.splitlines()[1:]]


UNTIDY = (
    "Spring\n\nWhen,Name,Town,1st,2nd\n2026-03-09,p1,Rome,art,law\n2026-03-10,p2,Oslo,,\n2026-03-11,p1,Rome,law,art\n"
)


def test_every_row_and_column_is_accounted_for(ilap):
    write(form=UNTIDY.replace("Town", "<b>"), seats="art,1\nlaw,1\n")
    summary = json.loads(ilap("inspect", "form", "--capacities", "seats").out)
    assert summary["roles"] == {"When": "time", "Name": "user", "<b>": "ignore", "1st": "choice", "2nd": "choice"}
    assert summary["rows"]["used"] == 1
    assert {reason: each["lines"] for reason, each in summary["rows"]["skipped"].items()} == {
        "the title": [1],
        "empty rows": [2],
        "the header": [3],
        "rows that a later answer replaces": [4],
        "rows with no rating": [5],
    }
    result = ilap("solve", "form", "--capacities", "seats", "--report", "page.html")
    [note] = [line for line in result.err.splitlines() if line.startswith("form")]
    assert all(part in note for part in ("user = 'Name'", "left out '<b>'", "used 1 row", "no rating at line 5"))
    page = Path("page.html").read_text()
    assert "&lt;b&gt;</td><td>left out" in page and "rows that a later answer replaces" in page


@pytest.mark.parametrize(
    ("roles", "expected"),
    [
        ("Town=user", "Oslo,law Rome,art"),
        ("Name=user Town=user", "p1 Rome,art p2 Oslo,law"),
        ("1st=ignore", "p1,law p2,art"),
        ("3=ignore 4=ignore Old=choice", "p1,zoo"),
        ("2nd=item Age=value", "p1,law p2,art"),
    ],
)
def test_roles_overrule_the_reader(ilap, roles, expected):
    write(form="Name,Town,1st,2nd,Old,Age\np1,Rome,art,law,zoo,9\np2,Oslo,law,art,,8\n")
    flags = [word for role in roles.split() for word in ("--role", role)]
    found = " ".join(pairs(ilap("solve", "form", "--capacities", 1, *flags)))
    assert found == expected


@pytest.mark.parametrize(("role", "message"), [("Nmae=user", "no single column 'Nmae'"), ("Name=who", "one of user, ")])
def test_a_mistaken_role_is_named(ilap, role, message):
    write(form=UNTIDY)
    assert message in ilap("inspect", "form", "--role", role, fails=True).err


def test_near_items_are_matched_and_others_named_with_the_nearest(ilap):
    write(
        form="Name,1st,2nd\np1,theatre,Chess\np2,CHESS,Chses\n",
        seats="Théâtre,1\nChess,1\n",
        more="Théâtre,1\nChess,1\nZoo,1",
    )
    result = ilap("solve", "form", "--capacities", "seats")
    assert pairs(result) == ["p1,Théâtre", "p2,Chess"]
    assert "'theatre' for 'Théâtre'" in result.err and "'Chses' (nearest: 'Chess')" in result.err
    assert "'Chses' (nearest: 'Chess')" in ilap("solve", "form", "--capacities", "more", fails=True).err


def test_each_user_gets_an_item_in_each_period_and_a_shared_item_has_its_seats_in_each(ilap):
    form = "Name,Mon 1st,Mon 2nd,Tue 1st,Tue 2nd\np1,art,law,art,zoo\np2,art,,zoo,art\n"
    write(form=form, seats="club,min,max\nart,0,1\nlaw,0,2\nzoo,2,2\n", people="name\np1\np2\n")
    command, best = (
        ["solve", "form", "--capacities", "seats"],
        ["p1,art (Tue)", "p1,law (Mon)", "p2,art (Mon)", "p2,zoo (Tue)"],
    )
    for flags in ([], ["--demands", 3], ["--demands", "people"], ["--report", "page.html"]):
        assert pairs(ilap(*command, "--minimums", 0, *flags)) == best
    assert "period &#39;Mon&#39;" in Path("page.html").read_text()
    assert pairs(ilap(*command, "--minimums", "seats")) == pairs(ilap(*command))
    assert pairs(ilap(*command)) == ["p1,law (Mon)", "p1,zoo (Tue)", *best[2:]]
    assert len(pairs(ilap(*command, "--demands", 1))) == 2
    assert len(pairs(ilap("offer", *command[1:], "--fill"))) == 4


@pytest.mark.parametrize(
    "flags", [["--capacities", "seats"], ["--capacities", 1, "--layout", "wide", "--demand-columns", "Vorname,Anzahl"]]
)
def test_a_sheet_holds_its_own_loads(ilap, flags):
    form = "Vorname;Nachname;Anzahl;Mo;Di;Mi\nRot;Nord;1;1;1;1\nRot;Süd;1;1;2;5\nRot;Nord;2;5;4;1\nBlau;Nord;0;5;5;5\n"
    write(form=form, seats="Mo;1\nDi;1\nMi;1\n")
    assert pairs(ilap("solve", "form", "--demands", "form", *flags)) == ["Rot Nord,Di", "Rot Nord,Mo", "Rot Süd,Mi"]
    unnamed = ilap("solve", "form", "--demands", "form", "--capacities", 1, "--layout", "wide", fails=True)
    assert "--demand-columns" in unnamed.err


def test_an_unlimited_item_and_a_bounds_file_with_a_stray_column(ilap):
    write(
        form="Name,1st\np1,art\np2,art\n", seats="item,by,capacity\nart,Ng,inf\n", bounds="Wer,Fach,Zahl\nNg,Kunst,1\n"
    )
    assert len(pairs(ilap("solve", "form", "--capacities", "seats", "--report", "page.html"))) == 2
    assert len(pairs(ilap("solve", "form", "--capacities", "seats", "--at-most", "by=bounds"))) == 1


def test_a_runs_advice_can_be_pasted(ilap):
    write(log="Name,Jahr,a,b,c\np,2014,5,0,3\nq,2015,1,4,1\nr,2014,2,2,5\n")
    command = ["run", "dataset=ratings", "dataset.path=log", "instances=1", "rounds=1", "out=run"]
    advice = re.search(r"\n  (.*=ignore.*)", ilap(*command, fails=True).err)
    ilap(*command, *shlex.split(advice[1]))


def test_one_workbook_serves_every_flag(ilap):
    sheets = {
        "Info": [["Bitte lesen"], ["Frist", "Montag"]],
        "Kinder": [["Kind", "Klasse", "Anzahl"], ["p1", "7a", 2], ["p2", "7b", 1]],
        "Kurse": [["Leitung", "Kurs", "Plätze"], ["Ng", "art", 1], ["Wu", "law", 2]],
        "Antworten": [["Kind", "Am liebsten?", "Sonst?"], ["p1", "law", "art"], ["p2", "art", "law"]],
    }
    Path("book").write_bytes(workbook(**sheets))
    command = ["solve", "book", "--capacities", "book", "--demands", "book", "--fill"]
    assert "--capacity-sheet Kurse" in ilap(*command, fails=True).err
    assert pairs(ilap(*command, "--capacity-sheet", "Kurse")) == ["p1,art", "p1,law", "p2,law"]
    Path("book").write_bytes(workbook(**sheets, Alt=sheets["Antworten"]))
    assert "--sheet Antworten" in ilap(*command, "--capacity-sheet", "Kurse", fails=True).err
    assert len(pairs(ilap(*command, "--capacity-sheet", "Kurse", "--sheet", "Alt"))) == 3


def test_a_doubt_shows_the_grid_and_flags_that_read_it(ilap):
    """A row for each ticked box must not pass for answers that replace each other."""
    write(ticks="Signed up\nname,1st choice\nann,art\nann,law\nbo\x1b,art\ncy,law\n")
    problem, grid, flags = ilap("inspect", "ticks", fails=True).err.split("\n\n")
    assert "line 3: a user has several rows" in problem
    assert [line.split() for line in grid.splitlines()[:6]] == [
        ["A", "B"],
        ["user", "choice"],
        ["1", "skip", "Signed", "up"],
        ["2", "header", "name", "1st", "choice"],
        ["3", "data", "ann", "art"],
        ["4", "data", "ann", "law"],
    ]
    assert "\x1b" not in grid
    as_shown = ilap("inspect", "ticks", "--rows", *flags.splitlines()[1].split()).out
    assert "ann,law" in as_shown and "ann,art" not in as_shown
    as_ticks = ilap("inspect", "ticks", "--rows", *problem.splitlines()[1].split()).out
    assert as_ticks.split()[1:3] == ["ann,art,1", "ann,law,1"]
    assert "add: --value 1" in ilap("inspect", "ticks", "--layout", "long", fails=True).err


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="no device stands for a full disk")
def test_a_full_disk_gets_a_message(ilap):
    write(values="user,item,value\nann,art,1\n")
    with Path("/dev/full").open("w") as full:
        command = [sys.executable, "-m", "ilap_torch", "inspect", "values", "--rows"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1
    assert done.stderr.endswith("Could not write the result: No space left on device.\n")


def test_a_choice_in_another_case_brings_no_seats_of_its_own(ilap):
    write(form="name,1st choice,2nd choice\nann,Art,Law\nbo,art,\ncy,Art,Law\n")
    pairs = [line.split(",")[:2] for line in ilap("solve", "form", "--capacities", 1).out.split()[1:]]
    assert sorted(item for _, item in pairs) == ["Art", "Law"]
