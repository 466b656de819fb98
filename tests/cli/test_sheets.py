import json
from pathlib import Path

import pytest
import yaml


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
