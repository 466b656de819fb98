import csv
import io
import json
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from ilap_torch import __version__
from ilap_torch.policies import ALGORITHMS
from tests.support import ILAP

# Three diners like the window best, and "=ann" likes it most.
STARS = {"=ann": (5, 1), "007": (4, 3), "x;=1": (3, 2.5)}
FEEDBACK = "".join(f'"{user}",-window,{a}\n"{user}",bar,{b}\n' for user, (a, b) in STARS.items()) * 30


def offers(result):
    header, *rows = csv.reader(io.StringIO(result.out))
    assert header == ["user", "item", "price"]
    return [(user, item, float(price)) for user, item, price in rows]


@pytest.fixture
def market(ilap):
    Path("feedback.csv").write_text(FEEDBACK)
    Path("capacities.csv").write_text("item,capacity\n-window,1\nbar,5\n")
    Path("features.csv").write_text("-window,1,0\nbar,0,1\nroof,1,1\n")
    return "offer", "feedback.csv", "--capacities", "capacities.csv"


def test_help_and_import_load_nothing_heavy():
    probe = "import sys, ilap_torch.cli; print(*{'torch', 'numpy', 'hydra'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", probe]).split() == []
    probe = "import sys; from ilap_torch import Provider; print(*{'pytorch_lightning', 'hydra'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", probe]).split() == []
    assert subprocess.check_output([*ILAP, "--version"], text=True) == f"ilap {__version__}\n"
    for command in ("run", "report", "offer", "inspect", "doctor"):
        assert f"usage: ilap {command}" in subprocess.check_output([*ILAP, command, "--help"], text=True)


def test_inspect(ilap):
    Path("ratings.csv").write_text("User;Item;Rating\n007;a;0\n7;a;4,5\n7;a;1,5\n")
    result = ilap("inspect", "ratings.csv")
    assert json.loads(result.out) == {"users": 2, "items": 1, "ratings": 3, "min": 0, "max": 4.5, "mean": 2}
    assert "decimal commas" in result.err
    assert "does not exist" in ilap("inspect", "absent.csv", fails=True).err


def test_offers_are_priced_in_stars_and_their_ids_feed_back(ilap, market):
    result = ilap(*market, "--algorithm", "cucb")
    assert offers(result) == [
        ("007", "bar", 0),
        ("'=ann", "'-window", pytest.approx(30 / 31, abs=1e-4)),
        ("x;=1", "bar", 0),
    ]
    assert '"x;=1"' in result.out
    with Path("feedback.csv").open("a") as log:
        log.write(result.out.split("\n", 1)[1])
    counts = json.loads(ilap("inspect", "feedback.csv").out)
    assert (counts["users"], counts["items"], counts["ratings"]) == (3, 2, 183)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_offers_with_demands_features_and_newcomers(ilap, market, algorithm):
    Path("demands.csv").write_text("007,3\nnew,1\n")
    Path("capacities.csv").write_text("-window,2\nbar,2\nroof,2\n")
    result = ilap(*market, "--demands", "demands.csv", "--features", "features.csv", "--algorithm", algorithm)
    assert Counter(user for user, _, _ in offers(result)) == {"007": 3, "new": 1}
    assert "no feedback yet, such as 'roof'" in result.err


@pytest.mark.parametrize("terminal", [False, True])
def test_long_work_shows_progress_on_a_terminal_alone(ilap, market, monkeypatch, terminal):
    monkeypatch.setattr("ilap_torch.core.progress._PATIENCE_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    result = ilap(*market)
    assert ("Learning:" in result.err, "Learning" in result.out) == (terminal, False)


def test_offer_mistakes(ilap, market):
    assert "features" in ilap(*market, "--algorithm", "cx_bayes", fails=True).err
    Path("features.csv").write_text("bar,1\n")
    assert "no row for '-window'" in ilap(*market, "--features", "features.csv", fails=True).err
    Path("feedback.csv").write_text("user,item,reward\n")
    assert "--demands" in ilap(*market, fails=True).err
    Path("demands.csv").write_text("ann,1\n")
    assert len(offers(ilap(*market, "--demands", "demands.csv"))) == 1


def test_offers_on_raw_movielens(ilap, movielens):
    Path("capacities.csv").write_text("".join(f"{item},2\n" for item in range(1, 301)))
    users, items, prices = zip(
        *offers(ilap("offer", movielens / "u.data", "--capacities", "capacities.csv")), strict=True
    )
    assert len(set(users)) == len(users) == 600
    assert Counter(items) == {str(item): 2 for item in range(1, 301)}
    assert 1 < sum(prices) / 600 < 5


def test_doctor(ilap, monkeypatch):
    assert ilap("doctor", "--device", "cpu").out.count(" ok\n") == len(ALGORITHMS)
    assert "not available" in ilap("doctor", "--device", "cuda:99", fails=True).err
    monkeypatch.setattr("ilap_torch.simulation._comparison._LARGEST_ESTIMATE_GAP", 0)
    assert "FAILED" in ilap("doctor", "--device", "cpu", fails=True).out
