"""The flags that state rules, the output files, and the page's account of the rules."""

from pathlib import Path

import openpyxl
import pytest

from tests.cli.test_organiser import Page, rows

FILES = {
    "values.csv": "user,item,value\n"
    + "".join(
        f"{user},{item},{value}\n"
        for user, row in {"ann": (9, 8, 1), "bo": (7, 5, 2), "cy": (6, 2, 3)}.items()
        for item, value in zip(("art", "law", "zoo"), row, strict=True)
    ),
    "items.csv": "club,teacher,day,load,capacity\nart,Ng,Mon,1,1\nlaw,Ng,Mon;Tue,1,1\nzoo,Wu,Tue,,3\n",
    "users.csv": "name,year,priority,size,family,least\nann,7,1,1,,0\nbo,7,1,1,x,0\ncy,8,5,2,x,2\n",
    "teachers.csv": "teacher,max\nNg,1\nWu,3\nOz,2\n",
    "pins.csv": "user,item\ncy,law\n",
}
MARKET = "values.csv", "--capacities", "items.csv"


@pytest.fixture(autouse=True)
def _files(ilap):
    for name, content in FILES.items():
        Path(name).write_text(content)


def pairs(result):
    return " ".join(f"{user}:{item}" for user, item, *_ in rows(result))


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", "ann:law bo:art cy:zoo"),
        ("--at-most teacher=1", "ann:art cy:zoo"),
        ("--at-most teacher=teachers.csv", "ann:art bo:zoo cy:zoo"),
        ("--at-most teacher=load", "ann:art bo:zoo cy:zoo"),
        ("--at-most teacher,day=1 --at-most item=1", "ann:art cy:zoo"),
        ("--demands 2 --at-most user,day=1", "ann:law bo:art bo:zoo cy:zoo"),
        ("--demands users.csv --at-most year=1", "ann:law cy:art"),
        ("--demands users.csv --at-most year,teacher=1", "ann:law bo:zoo cy:art"),
        ("--demands users.csv --weights priority", "ann:law bo:zoo cy:art"),
        ("--demands users.csv --together family", "ann:art bo:zoo cy:zoo"),
        ("--demands users.csv --sizes size --at-least item=1 --fair", "ann:law bo:art cy:zoo"),
        ("--pinned pins.csv", "ann:art bo:zoo cy:law"),
        ("--minimums 2 --closable", "bo:zoo cy:zoo ann:zoo"),
    ],
)
def test_each_flag_by_hand(ilap, flags, expected):
    assert sorted(pairs(ilap("solve", *MARKET, *flags.split())).split()) == sorted(expected.split())


def test_labels_that_only_look_different_are_one(ilap):
    Path("items.csv").write_text(FILES["items.csv"].replace("law,Ng", "law,NG."))
    Path("teachers.csv").write_text(FILES["teachers.csv"].lower())
    result = ilap("solve", *MARKET, "--at-most", "teacher=teachers.csv")
    assert pairs(result) == "ann:art bo:zoo cy:zoo" and "for one teacher" in result.err


@pytest.mark.parametrize(("cells", "placed"), [(("Mon", "Mon, Tue"), 1), (("Ng, Ann", "Ng, Bo"), 2)])
def test_a_comma_parts_labels_only_if_one_stands_alone(ilap, cells, placed):
    Path("items.csv").write_text('club,kind,capacity\nart,"{}",1\nlaw,"{}",1\nzoo,,0\n'.format(*cells))
    result = ilap("solve", *MARKET, "--at-most", "kind=1")
    assert (len(rows(result)), "for one kind" in result.err) == (placed, placed == 2)


def test_offer_takes_the_rules(ilap):
    flags = "--demands 2 --at-most user,day=1 --at-least user=1 --pinned pins.csv --report page.html --output out.csv"
    assert not ilap("offer", *MARKET, *flags.split()).out
    again = ilap("offer", *MARKET, "--demands", 2, "--previous", "out.csv", "--change-cost", 100, "--seed", 1)
    before = [line.split(",")[:2] for line in Path("out.csv").read_text().splitlines()[1:]]
    assert [item for user, item in before if user == "cy"] == ["law"]
    assert all(pair in [row[:2] for row in rows(again)] for pair in before)


def test_those_who_never_answered_are_placed(ilap):
    Path("all.csv").write_text("user,demand\nann,1\nbo,1\ncy,1\ndee,1\neli,1\n")
    Path("not.csv").write_text("user,item\neli,zoo\n")
    flags = "--demands all.csv --unlisted 0.5 --exclude not.csv --details --report page.html"
    assert rows(ilap("solve", *MARKET, *flags.split()))[3:] == [["dee", "zoo", "0", "0.5", "0"]]
    assert ["dee", "zoo", "not listed", "0.5"] in Page("page.html")["pairs"]


def test_a_workbook_takes_no_name_for_markup(ilap):
    names = ["<r><t>ann</t></r>", "_x0041_", "https://example.org", "{=1+1}"]
    Path("odd.csv").write_text("user,item,value\n" + "".join(f"{name},art,1\n" for name in names))
    ilap("solve", "odd.csv", "--capacities", 4, "--output", "out.xlsx")
    read = ilap("inspect", "out.xlsx", "--sheet", "By user", "--columns", "1,2,3", "--rows")
    assert [user for user, _, _ in rows(read)] == names


def test_a_workbook_keeps_text_and_serves_as_the_previous_answer(ilap):
    Path("odd.csv").write_text("user,item,value\n=1+1,007,2\n=1+1,+x,1\nb\x01,007,1\nb\x01,+x,0.5\n''=q,007,0\n")
    ilap("solve", "odd.csv", "--capacities", 1, "--output", "out.xlsx")
    book = openpyxl.load_workbook("out.xlsx")
    assert [cell.value for cell in book["By user"][3]] == ["=1+1", "007", 0.5, 1]
    assert [cell.value for cell in book["By item"]["A"]] == ["item", "007", "+x"]
    assert {cell.data_type for sheet in book for row in sheet["A:B"] for cell in row if cell.value} == {"s"}

    Path("odd.csv").write_text("user,item,value\n=1+1,007,1\n=1+1,+x,1\nb\x01,007,1\nb\x01,+x,1\n")
    for seed in range(4):
        result = ilap("solve", "odd.csv", "--capacities", 1, "--previous", "out.xlsx", "--seed", seed)
        assert pairs(result) == "'=1+1:007 b\x01:'+x"


def test_the_page_accounts_for_limits_changes_and_first_choices(ilap):
    Path("old.csv").write_text("user,item,price\nann,law,0\nbo,art,1\ncy,zoo,0\ngone,zoo,0\n")
    flags = "--at-most teacher=teachers.csv --previous old.csv --report page.html"
    assert "skipped 1 pairs" in ilap("solve", *MARKET, *flags.split()).err
    page = Page("page.html")
    assert page["limit-1"] == [
        ["at most 1 for the items of teacher 'Ng'", "1", "yes"],
        ["at most 3 for the items of teacher 'Wu'", "2", "no"],
    ]
    assert page["changes"] == [["ann", "law", "art"], ["bo", "art", "zoo"]]
    full = "item 'art' has a capacity of 1; at most 1 for the items of teacher 'Ng'"
    assert [(*row[:2], "".join(row[2:])) for row in page["obstacles"]] == [("bo", "art", full), ("cy", "art", full)]


def test_arguments_from_a_file(ilap):
    Path("my items.csv").write_text(FILES["items.csv"])
    Path("spring.txt").write_text(
        '# Spring\r\nvalues.csv --capacities "my items.csv"\r\n--at-most teacher=1 # each\r\n', "utf-8-sig"
    )
    assert pairs(ilap("solve", "@spring.txt")) == "ann:art cy:zoo"
    ilap("solve", "@spring.txt", "--report", "@page.html")
    assert Path("@page.html").exists()
    with pytest.raises(SystemExit, match="2"):
        ilap("solve", "@absent.txt")


@pytest.mark.parametrize("command", ["solve", "offer"])
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--at-most teacher", "KEYS=BOUND"),
        ("--at-most teachr=1", "no table has a column 'teachr'"),
        ("--at-most teacher=1.5", "whole number"),
        ("--at-most teacher=absent.csv", "names no file"),
        ("--at-most user,day=load", "one number"),
        ("--at-most day=capacity", "'Tue' has both 1 and 3"),
        ("--weights priority", "--demands names no table"),
        ("--demands users.csv --weights family", "line 3"),
        ("--closable", "needs --minimums"),
        ("--output out.pdf", ".csv or .xlsx"),
        ("--at-most teacher=teachers.csv --output teachers.csv", "would replace"),
        (
            "--demands users.csv --at-least user=least --output out.csv",
            "2 for user 'cy', but user 'cy' has a demand of 1",
        ),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(ilap, command, flags, message):
    assert message in ilap(command, *MARKET, *flags.split(), fails=True).err
    assert {file.name: file.read_text() for file in Path().iterdir()} == FILES
