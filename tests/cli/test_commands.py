import csv
import io
import json
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from ilap_torch import __version__
from ilap_torch.policies import ALGORITHMS, Policy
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


@pytest.mark.slow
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
    summary = {"users": 2, "items": 1, "ratings": 3, "min": 0, "max": 4.5, "mean": 2}
    assert json.loads(result.out) == summary | {
        "layout": "long",
        "scale": "numbers",
        "roles": {"User": "user", "Item": "item", "Rating": "value"},
        "rows": {"used": 3, "skipped": {"the header": {"rows": 1, "lines": [1]}}},
    }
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
    assert (
        "no row for '-window'" in ilap(*market, "--features", "features.csv", "--algorithm", "cx_ilap", fails=True).err
    )
    Path("feedback.csv").write_text("user,item,reward\n")
    assert "--demands" in ilap(*market, fails=True).err
    Path("demands.csv").write_text("ann,1\n")
    assert len(offers(ilap(*market, "--demands", "demands.csv"))) == 1


def test_the_default_learns_from_features_of_any_kind_on_both_sides(ilap):
    """The young like Thai food and the old like Greek. The last two users and items have no feedback."""
    ages = {f"u{k}": (20 + k, 70 - k)[k % 2] for k in range(22)}
    foods = {f"t{k}": ("thai", "greek")[k % 2] for k in range(12)}
    log = [f"u{u},t{t},{5 - 3 * ((u + t) % 2) - u % 3 / 4}\n" for u in range(20) for t in range(10)]
    Path("log.csv").write_text("".join([*log, "u0,t0,55\n"]))
    Path("seats.csv").write_text("t10,1\nt11,1\n")
    Path("wants.csv").write_text("u20,1\nu21,1\n")
    people = "".join(f"{u};{age},5;{'' if age % 4 else '13.02.2020'}\n" for u, age in ages.items() if u != "u3")
    Path("people.csv").write_text(f"customer;age;joined\n{people}")
    Path("tables.csv").write_text("id,name,food\nshut,,thai\n" + "".join(f"{t},No {t},{f}\n" for t, f in foods.items()))
    features = "--features", "tables.csv", "--user-features", "people.csv"
    result = ilap("offer", "log.csv", "--capacities", "seats.csv", "--demands", "wants.csv", *features)
    assert [row[:2] for row in offers(result)] == [("u20", "t10"), ("u21", "t11")]
    for note in (
        "Taking 5 as the top",
        "likelihood real",
        "such as 55 from 'u0'",
        "1 users have no features",
        "free text",
    ):
        assert note in result.err
    Path("people.csv").write_text("nobody,1\n")
    assert "no row for any user" in ilap("offer", "log.csv", "--capacities", "seats.csv", *features, fails=True).err
    assert (
        "only 0 and 1"
        in ilap("offer", "log.csv", "--capacities", "seats.csv", "--likelihood", "binary", fails=True).err
    )


def test_a_log_with_times_is_learnt_in_their_order(ilap):
    """The window was the better table until the last few days, whose rows come first."""
    rng, rows = np.random.default_rng(0), []
    for day in range(28, 0, -1):
        means = {"window": 4.5 if day < 25 else 1.5, "bar": 3.5, "patio": 2.5, "booth": 1.5}
        rows += [(f"u{k},{item},{rng.normal(mean, 0.3):.1f}", day) for k in range(12) for item, mean in means.items()]
    Path("seats.csv").write_text("window,12\nbar,12\n")
    Path("timed.csv").write_text("user,item,stars,date\n" + "".join(f"{row},{day}/02/2024\n" for row, day in rows))
    Path("plain.csv").write_text("".join(f"{row}\n" for row, _ in rows))
    for log, best in (("timed.csv", "bar"), ("plain.csv", "window")):
        assert {item for _, item, _ in offers(ilap("offer", log, "--capacities", "seats.csv"))} == {best}


@pytest.mark.slow
def test_offers_on_raw_movielens(ilap, movielens):
    Path("capacities.csv").write_text("".join(f"{item},2\n" for item in range(1, 301)))
    users, items, prices = zip(
        *offers(ilap("offer", movielens / "u.data", "--capacities", "capacities.csv")), strict=True
    )
    assert len(set(users)) == len(users) == 600
    assert Counter(items) == {str(item): 2 for item in range(1, 301)}
    assert 1 < sum(prices) / 600 < 5


@pytest.mark.slow
def test_doctor(ilap, monkeypatch):
    monkeypatch.setattr("ilap_torch.cli._doctor._LARGE", (8000, 100))
    report = ilap("doctor", "--device", "cpu").out
    assert report.count(" ok\n") == len(ALGORITHMS) + 1
    assert all(fact in report for fact in (f"numpy {np.__version__}", "driver", "8,000 users", "exact LP"))
    failed = ilap("doctor", "--device", "cuda:99", fails=True)
    assert ("not available" in failed.err, "driver" in failed.out) == (True, True)

    monkeypatch.setattr("ilap_torch.cli._doctor.ALGORITHMS", {"cucb": ALGORITHMS["cucb"], "broken": Policy})
    monkeypatch.setattr("ilap_torch.simulation._comparison._LARGEST_ESTIMATE_GAP", 0)
    report = ilap("doctor", "--device", "cpu", fails=True).out
    assert (report.count("FAILED"), "must define believe" in report, report.count(" ok\n")) == (2, True, 1)
