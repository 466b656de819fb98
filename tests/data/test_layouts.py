"""Layouts, scales and gaps: each is read rightly, or gets a question."""

import csv
import io
import itertools
import json
import pickle
import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

from ilap_torch import InputError
from ilap_torch.core import memory
from ilap_torch.data.tables import Question, read_attributes, read_features, read_ratings
from tests.data.test_tables import read, workbook


def delimited(rows, delimiter=",", end="\n"):
    file = io.StringIO()
    csv.writer(file, delimiter=delimiter, lineterminator=end).writerows(rows)
    return file.getvalue()


def with_commas(rows):
    return [[str(cell).replace(".", ",") if isinstance(cell, float) else cell for cell in row] for row in rows]


FORMATS = {
    "csv": delimited,
    "excel, german": lambda rows: delimited(with_commas(rows), ";", "\r\n").encode("cp1252"),
    "excel, unicode": lambda rows: delimited(rows, "\t", "\r\n").encode("utf-16"),
    "titled": lambda rows: delimited([["Spring term"], [], *rows, []]),
    "xlsx": lambda rows: workbook(data=rows),
    "json lines": lambda rows: "\n".join(json.dumps(dict(zip(rows[0], row, strict=True))) for row in rows[1:]),
    "parquet": lambda rows: pd.DataFrame(rows[1:], columns=rows[0]).to_parquet(),
}


def random_market(rng, scale):
    """The users, the items, and for each rated pair its cell and its reward."""
    n, m = rng.integers(2, 9), rng.integers(2, 7)
    users, items = (
        [f"{letter}{k}" if named else str(first + k) for k in range(count)]
        for letter, count, named, first in zip(
            ("é", "club "), (n, m), rng.integers(2, size=2), rng.choice([1, 101], 2), strict=True
        )
    )
    lists = [rng.permutation(items)[: rng.integers(1, m + 1)].tolist() for _ in users]
    last = max(map(len, lists))
    draws = {
        "numbers": lambda _: (int(rng.integers(1, 6)),) * 2,
        "decimals": lambda _: (float(rng.integers(-9, 10) / 4),) * 2,
        "ranks": lambda place: (place + 1, (last - place) / last),
        "words": lambda _: [("Yes", 1), ("maybe", 0.5), ("NO", 0)][rng.integers(3)],
        "own words": lambda _: [("keen", 3), ("so so", 1)][rng.integers(2)],
    }
    rated = {(u, i): draws[scale](place) for u, each in zip(users, lists, strict=True) for place, i in enumerate(each)}
    return users, items, rated


def laid_out(users, items, rated, scale):
    """Each layout's name and its rows."""
    word = "rank" if scale == "ranks" else "rating"
    pairs = [[user, item, cell] for (user, item), (cell, _) in rated.items()]
    cells = [[user, *(rated.get((user, item), [None])[0] for item in items)] for user in users]
    yield "long", [["user", "item", word], *pairs]
    yield "wide", [["Time", "Email", *(f"Your {word} [{i}]" for i in items)], *(["9:00", *row] for row in cells)]
    if scale == "ranks":
        lists = [[user, *(item for each, item in rated if each == user), *[None] * len(items)] for user in users]
        header = ["Student", *(f"Choice {place + 1}" for place in range(len(items)))]
        yield "choices", [header, *(row[: len(header)] for row in lists)]
    else:
        yield "long", [["Wer", "Was", "Wieviel"], *pairs]
        yield "wide", [["Name", *items], *cells]


@pytest.mark.parametrize("scale", ["numbers", "decimals", "ranks", "words", "own words"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_market_reads_the_same_in_every_layout_and_format_or_gets_a_question(saved, scale, seed):
    users, items, rated = random_market(np.random.default_rng([seed, len(scale)]), scale)
    expected = sorted((*pair, reward) for pair, (_, reward) in rated.items())
    for (layout, rows), write in itertools.product(laid_out(users, items, rated, scale), FORMATS.values()):
        answers = {"shape": layout, "scale": {"own words": "keen=3,so so=1", "ranks": "ranks"}.get(scale)}
        answers |= {"scale": "numbers"} if scale in ("numbers", "decimals") else {}
        path = saved(write(rows))
        with suppress(Question):
            assert read("ratings", path) == expected, rows
        assert read("ratings", path, **answers) == expected, rows


TWO = [("ann", "art", 4), ("ann", "law", 2), ("bo", "law", 5)]
ORDERED = [("ann", "art", 1), ("ann", "law", 0.5), ("bo", "law", 1)]
NUMBERED = [("1", "10", 4), ("1", "20", 2), ("2", "20", 5)]


def pivot(rows):
    return pd.DataFrame(rows).pivot(index=0, columns=1, values=2).rename_axis(index=None, columns=None)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (pivot(TWO).to_csv(), TWO),
        (pivot(TWO).to_parquet(), TWO),
        (pivot(NUMBERED).to_csv(), NUMBERED),
        (pivot(NUMBERED).rename_axis("userId").to_csv(na_rep="NA"), NUMBERED),
        ("Sum of x,Column Labels\nRow Labels,art,law,Grand Total\nann,4,2,6\nbo,,5,5\nGrand Total,4,7,11\n", TWO),
        ("ID,Start time,Email,Name,Age,art,law\n1,9:00,anonymous,ann,20,4,2\n2,9:05,anonymous,bo,21,n/a,5\n", TWO),
        ("Name,Years here,How keen? [art],How keen? [law]\nann,3,4,2\nbo,1,,5\n", TWO),
        ("Name,Rank these [art],Rank these [law]\nann,1,2\nbo,,1\n", ORDERED),
        ("Name,Clubs [art],Clubs [law]\nann,First choice,2nd\nbo,,1st choice\n", ORDERED),
        ("Second choice,Why your first choice?,First choice,Name\nlaw,fun,art,ann\nlaw,,law,bo\n", ORDERED),
        ("user,item,Preference rank\nann,art,1\nann,law,2\nbo,law,1\n", ORDERED),
        ("user,item,rank,rating\nann,art,1,4\nann,law,2,2\nbo,law,1,5\n", TWO),
        ("user,item,preference\nann,art,4\nann,law,2\nbo,law,5\n", TWO),
        ("User-ID;ISBN;Book-Rating;Age\nann;art;4;9\nann;law;2;9\nbo;law;5;8\n", TWO),
        ("rating,title,asin,parent_asin,user_id\n4,x,art,p,ann\n2,x,law,p,ann\n5,x,law,p,bo\n", TWO),
        ("bo,art,NaN\nann,art,4\nann,law,2\nbo,law,5\nTotal,,11\n", TWO),
        ("1\t10\t4\t880000000\n1\t20\t2\t880000001\n2\t20\t5\t880000002\n", NUMBERED),
        ("NA,art,yes\nNA,law,No\nbo,law,NA\n", [("NA", "art", 1), ("NA", "law", 0)]),
        (
            "# DATA TYPE: soi\n# ALTERNATIVE NAME 1: art\n# ALTERNATIVE NAME 2: law\n1: 1,2\n2: 2\n",
            [("1", "art", 1), ("1", "law", 0.5), ("2", "law", 1), ("3", "law", 1)],
        ),
    ],
    ids=itertools.count(),
)
def test_a_file_that_settles_its_reading(saved, content, expected):
    assert read("ratings", saved(content)) == expected


@pytest.mark.parametrize(
    ("content", "flag", "options", "expected"),
    [
        ("4,2,0\n0,5,0\n", "layout", {"shape": "wide", "missing": 0}, [("1", "1", 4), ("1", "2", 2), ("2", "2", 5)]),
        ("a,4,2\nb,,5\n", "layout", {"shape": "wide"}, [("a", "1", 4), ("a", "2", 2), ("b", "2", 5)]),
        ("who,what,n\n1,10,4\n2,20,5\n", "role", {"shape": "long"}, NUMBERED[::2]),
        ("ann,art,law\nbo,law,\n", "layout", {"shape": "choices"}, ORDERED),
        (
            "Name,Option 1,Option 2\nann,14,12\n",
            "layout",
            {"shape": "wide"},
            [("ann", f"Option {k}", 16 - 2 * k) for k in (1, 2)],
        ),
        ("Name,x,art,law\nann,170,4,2\nbo,180,,5\n", "role", {"shape": "wide", "columns": "name,art,law"}, TWO),
        ("user,item,priority\nann,art,1\nann,law,2\nbo,law,1\n", "scale", {"scale": "ranks"}, ORDERED),
        ("user,item,rank\nann,art,1\nann,law,2\nbo,law,1\nbo,art,0\n", "scale", {"missing": 0}, ORDERED),
        ("user,item,rank\nann,art,4\nann,law,2\nbo,law,5\n", "scale", {"scale": "numbers"}, TWO),
        (
            "user,item,bid\nann,art,yes\nann,law,maybe\nbo,law,yes\nbo,art,conflict\n",
            "missing",
            {"missing": "Conflict"},
            ORDERED,
        ),
        ('user,item,x\nann,art,"Yes, please"\nann,law,2\nbo,law,5\n', "scale", {"scale": "yes, please=4"}, TWO),
        ("user,item,timestamp\nann,art,4\n", "value", {"columns": "1,2,3"}, TWO[:1]),
    ],
    ids=itertools.count(),
)
def test_two_plausible_readings_get_a_question(saved, content, flag, options, expected):
    with pytest.raises(InputError, match=f"--{flag}"):
        read("ratings", saved(content))
    assert read("ratings", saved(content), **options) == expected


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("Name,a,b,c\np,1,2,3\nq,3,1,2\n", {}, "may be ranks"),
        ("Name,Course 1,Course 2,Course 3\np,4,7,9\nq,7,4,2\n", {}, "--layout"),
        ("p,4,x,2,1\nq,4,1,2,3\nr,5,3,3,2\ns,1,2,3,3\n", {}, "--layout"),
        ("Name,Priority,a,b,c\np,,4,4,2\nq,2,1,1,5\n", {}, "'Priority' may be no item"),
        ("Name,a (priority),b (priority),c (priority)\np,1,1,3\nq,2,2,3\n", {}, "--scale"),
        ("Course,ann,bo,cy\nart,5,,3\nlaw,3,1,3\n", {}, "--transpose"),
        ("Name,a,b,c\np,1,,3\nq,3,4x,2\nr,1,1,1\n", {"shape": "wide"}, "line 3.*'4x'"),
        ("Name,a,b,c\np,1,,3\nq,3,4,2,5\n", {"shape": "wide"}, "line 3.*no header"),
        ("Name,Fun [a],Fun [b],Use [a],Use [b]\np,1,3,3,4\n", {}, "an item heads several columns"),
        ("1,5,3\n,,\n2,2,4\n3,1,1\n", {"shape": "wide"}, "line 2: an empty row"),
        ("# DATA TYPE: wmd\n1,2,3\n", {}, "PrefLib file of type wmd"),
        ("2\n1,art\n2,law\n3,3,2\n2,1,2\n1,2,1\n", {}, "PrefLib file in the old format"),
        ("a,b,1\n", {"scale": "good=x"}, "--scale must be"),
    ],
    ids=itertools.count(),
)
def test_what_cannot_be_read_is_refused(saved, content, options, message):
    with pytest.raises(InputError, match=message):
        read("ratings", saved(content), **options)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("user,item,rating\na,x,1\nb,x,\nc,x,n/a\n", "skipped 2 rows with no rating"),
        ("user,item,rating\nAnn,x,1\nann.,x,2\n", "such as 'Ann' and 'ann.'"),
        ("user,item,rating\na,A1,1\na,\uff21\uff11,2\n", "such as 'A1' and '\uff21\uff11'"),
        ("Name,art,law\nann,4,2\nbo,99,5\n", "layout wide.*99 counts as a rating"),
        ("user,item,rating\na,x,1\nb,x,99\n", "99 counts as a rating.*--missing"),
        ("Name,Town,a,b,c,d\np,Rome,1,5,3,3\nq,Oslo,3,4,2,2\n", "left out 'Town'"),
    ],
)
def test_what_was_skipped_or_may_surprise_is_noted(saved, notes, content, note):
    read("ratings", saved(content))
    assert re.search(note, notes.text)


@pytest.mark.parametrize(
    ("header", "column"),
    [
        ("Enrolled,Limit", 1),
        ("Min size,Max size", 1),
        ("Seats available,Credits", 0),
        ("Price,Count", 1),
        ("Count,Beds", None),
        ("Seats,Maximum", None),
    ],
)
def test_the_capacity_is_chosen_by_meaning(saved, header, column):
    path = saved(f"Course,{header}\nart,0,1\n")
    if column is None:
        with pytest.raises(InputError, match="could be the capacity"):
            read("capacity", path)
    else:
        assert read("capacity", path) == [("art", column)]


def test_a_head_count_alone_is_no_capacity(saved):
    with pytest.raises(InputError, match="'Enrolled' does not sound like the capacity"):
        read("capacity", saved("Course,Enrolled\nart,3\n"))


def test_lists_and_dates_are_features_and_titles_are_not(saved, notes):
    path = saved("id,title,tags,opened,unused\na,One,x|y,2020-01-01\nb,Two,y,2020-01-03\nc,3,z|x,2020-01-02\n")
    assert sorted(read_attributes(path, "item")) == ["opened (4)", "tags (3)"]
    assert "left out the free text in 'title'" in notes.text
    raw = np.array([[1, 0, 1], [1, 1, 0], [0, 0, 1], [0, 2, 1]])
    expected = [*((raw - raw.mean(1, keepdims=True)) / raw.std(1, keepdims=True)), np.ones(3)]
    assert sorted(read_features(path).numbers.T.round(9).tolist()) == sorted(np.round(expected, 9).tolist())


@pytest.mark.parametrize("form", ["csv", "json"])
def test_a_sheet_past_the_limit_is_refused_before_it_is_parsed(form, saved, monkeypatch):
    """Its last line has a fault that reading on would find first."""
    monkeypatch.setattr(memory, "host_memory", lambda: 10**7)
    rows = [["user", *map("item {}".format, range(100))], *([f"u{user}"] + [1] * 100 for user in range(1000))]
    content = delimited(rows) if form == "csv" else "".join(json.dumps(row, separators=",:") + "\n" for row in rows)
    with pytest.raises(InputError, match=r"10\d,\d{3} cells .* GB of memory"):
        read("ratings", saved(content + '"open'))


def test_empty_cells_count_for_less(saved, monkeypatch):
    monkeypatch.setattr(memory, "host_memory", lambda: 10**7)
    rows = [[f"u{user}", "tea", 3, "two\nlines" * (user == 198), *[""] * 96] for user in range(1000)]
    path = saved(delimited([["user", "item", "rating", "comment", *map("note {}".format, range(96))], *rows]))
    assert read_ratings(path).rewards.tolist() == [3] * 1000


def test_a_sheet_past_the_limit_is_refused(saved, monkeypatch):
    monkeypatch.setattr(memory, "host_memory", lambda: 10**7)
    for content in (
        pd.DataFrame(np.ones((1000, 100), int)).rename_axis("user").to_csv(),
        "# DATA TYPE: soc\n9999999: 1,2\n",
    ):
        with pytest.raises(InputError, match="GB of memory"):
            read("ratings", saved(content))


def test_stars_for_many_items_are_no_tied_ranks(saved):
    stars = np.random.default_rng(0).integers(1, 6, (10, 60))
    lines = [["user", *(f"film {item}" for item in range(60))], *([f"u{k}", *row] for k, row in enumerate(stars))]
    read = read_ratings(saved("\n".join(",".join(map(str, line)) for line in lines)))
    assert (read.scale, read.rewards.sum()) == ("numbers", stars.sum())


def test_full_width_digits_are_numbers(saved):
    read = read_ratings(saved("user,item,value\nann,art,\uff14\uff0e\uff15\nbo,art,\u22122\n"))
    assert read.rewards.tolist() == [4.5, -2]


def test_a_question_can_be_sent_to_another_process(saved):
    with pytest.raises(InputError, match="--value 1") as raised:
        read_ratings(saved("name,club\nann,art\nann,law\nbo,art\ncy,law\n"))
    assert str(pickle.loads(pickle.dumps(raised.value))) == str(raised.value)
