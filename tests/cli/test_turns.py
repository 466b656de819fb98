"""`--order`, `--item-ranks` and `--points`, and the workbook's choices and timetable, on cases worked out by hand."""

from pathlib import Path

import openpyxl
import pytest

from tests.cli.test_organiser import rows
from tests.cli.test_sheets import write

FORM = "name,seniority,1st choice,2nd choice\nann,3,art,law\nbo,1,art,zoo\ncy,2,art,law\n"
MARKET = "solve", "form", "--capacities", 1
PERIODS = "name,Mon 1st,Mon 2nd,Tue 1st,Tue 2nd\nann,art,law,art,law\nbo,art,law,law,art\n"


@pytest.fixture(autouse=True)
def _form(ilap):
    write(form=FORM)


def sheet(name):
    return [list(row) for row in openpyxl.load_workbook("out.xlsx")[name].values]


def test_users_pick_in_the_order_of_a_column_of_the_form(ilap):
    result = ilap(*MARKET, "--order", "seniority")
    assert result.out.split() == ["user,item,choice,turn", "bo,art,1,1", "cy,law,2,2"]
    assert "1 of 3 users get nothing" in result.err
    ilap(*MARKET, "--order", "seniority", "--output", "out.xlsx", "--report", "page.html")
    assert sheet("By user")[1] == ["ann", None, None, 3]
    assert "price" not in Path("page.html").read_text().lower()


def test_the_order_may_be_in_the_demands_and_a_pin_comes_first(ilap):
    write(people="name,demand,rank\nann,2,1\nbo,1,2\ncy,1,3\n", pins="user,item\ncy,law\n")
    flags = "--demands", "people", "--order", "rank"
    assert [row[:2] for row in rows(ilap(*MARKET, *flags))] == [["ann", "art"], ["ann", "law"], ["bo", "zoo"]]
    pinned = rows(ilap(*MARKET, *flags, "--pinned", "pins"))
    assert [row[:2] for row in pinned] == [["ann", "art"], ["bo", "zoo"], ["cy", "law"]]


def test_a_lottery_follows_the_seed_and_not_the_rows(ilap):
    head, *lines = FORM.splitlines(keepends=True)
    write(turned="".join([head, *lines[::-1]]))
    winners = set()
    for seed in range(10):
        flags = "--capacities", 1, "--order", "lottery", "--seed", seed
        found = rows(ilap("solve", "form", *flags))
        assert found == rows(ilap("solve", "turned", *flags))
        [(winner, turn)] = [(user, turn) for user, item, _, turn in found if item == "art"]
        assert turn == "1"
        winners.add(winner)
    assert winners == {"ann", "bo", "cy"}


def test_the_items_ranks_give_the_stable_matching(ilap):
    """Art takes Cy. Law has not ranked Ann, so she gets nothing though it has room."""
    write(ranks="item,user,rank\nart,cy,1\nart,ann,2\nart,bo,3\nlaw,cy,1\nzoo,bo,1\nzoo,dee,2\n")
    result = ilap(*MARKET, "--item-ranks", "ranks")
    assert result.out.split() == ["user,item,choice", "bo,zoo,2", "cy,art,1"]
    assert "1 wishes are passed over" in result.err and "'dee', who did not apply" in result.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--order lottery --fair", "cannot keep --fair"),
        ("--order lottery --minimums 1", "cannot keep minimums"),
        ("--item-ranks ranks --at-most user=1", "--item-ranks goes by who comes first, so it cannot keep --at-most"),
        ("--item-ranks ranks", "'art' ranks 'ann' twice"),
        ("--item-ranks typo", "'atr' is not in this market"),
        ("--order rank --demands people", "'bo' has no number"),
        ("--order lottery --pinned pins", "cannot all hold"),
    ],
)
def test_what_cannot_be_kept_is_refused(ilap, flags, message):
    write(
        ranks="item,user,rank\nart,ann,1\nart,ann,2\nlaw,cy,1\n",
        typo="item,user,rank\natr,ann,1\nlaw,cy,1\n",
        people="name,demand,rank\nann,1,1\nbo,1,\ncy,1,3\n",
        pins="user,item\nann,art\nbo,art\n",
    )
    assert message in ilap(*MARKET, *flags.split(), fails=True).err


def test_points_weigh_two_firsts_and_a_third_against_three_seconds(ilap):
    write(form="name,1st choice,2nd choice,3rd choice\nann,art,law,zoo\nbo,law,zoo,art\ncy,law,art,zoo\n")
    write(no="user,item\nann,zoo\ncy,law\n")
    for points, items in (("10,3,1", ["art", "law", "zoo"]), ("10,9,1", ["law", "zoo", "art"])):
        assert [item for _, item, _ in rows(ilap(*MARKET, "--exclude", "no", "--points", points))] == items


def test_periods_give_a_timetable_and_nobody_need_have_a_club_twice(ilap):
    write(form=PERIODS)
    ilap("solve", "form", "--capacities", 2, "--output", "out.xlsx")
    assert sheet("Timetable") == [["user", "Mon", "Tue"], ["ann", "art", "art"], ["bo", "art", "law"]]
    assert [row[-1] for row in sheet("By user")] == ["choice", 1, 1, 1, 1]
    ilap("solve", "form", "--capacities", 2, "--at-most", "user,item=1", "--output", "out.xlsx")
    assert [sorted(row[1:]) for row in sheet("Timetable")[1:]] == [["art", "law"]] * 2

    write(people="name,rank\nann,2\nbo,1\n")
    ilap(*MARKET, "--demands", "people", "--order", "rank", "--output", "out.xlsx")
    assert sheet("Timetable")[1:] == [["ann", "law", "art"], ["bo", "art", "law"]]
