import logging

import numpy as np
import pandas as pd
import pytest

from ilap_torch import InputError
from ilap_torch.data.tables import Layout, read_attributes, read_ratings


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "table.csv").write_text(text)
        return tmp_path / "table.csv"

    return write


def log(header, times):
    return f"user;item;rating;{header}\n" * bool(header) + "".join(f"u{k};a;3;{time}\n" for k, time in enumerate(times))


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("date", ["2024-03-01", "2023-12-31", "2024-01-13"]),
        ("created_at", ["2024-01-01T10:00:00Z", "2024-01-01T11:00:00+05:00", "2024-01-01 09:00:00"]),
        ("Timestamp", ["3/1/2024 1:05 PM", "12/31/2023 9:00 AM", "3/1/2024 12:30 AM"]),
        ("Date", ["01.03.24", "31.12.23", "13.01.24"]),
        ("Visit date", ["1-Mar-2024", "31-Dec-2023", "2-Jan-2024"]),
        ("when", ["March 1, 2024", "December 31, 2023", "January 2, 2024"]),
        ("date", ["2024/3/1", "2023/12/31", "2024/1/2"]),
        ("round", ["10", "2", "9"]),
        ("", ["881250949", "878887116", "880606923"]),
    ],
)
def test_times_give_the_order(written, header, times):
    assert np.argsort(read_ratings(written(log(header, times)), timed=True).times).tolist() == [1, 2, 0]


@pytest.mark.parametrize(
    ("header", "times", "note"),
    [
        ("time", ["12", "7", "30"], "holds no times"),
        ("date", ["2024-01-01", "soon", "2024-01-02"], "holds no times"),
        ("", ["12", "7", "30"], "no header"),
    ],
)
def test_doubtful_times_are_left_out(written, header, times, note, caplog):
    with caplog.at_level(logging.INFO, "ilap_torch"):
        assert read_ratings(written(log(header, times)), timed=True).times is None
    assert note in caplog.text


def test_day_or_month_first_is_a_question_unless_the_log_or_a_flag_settles_it(written):
    path = written(log("date", ["01/02/2024", "02/01/2024", "01/03/2024"]))
    with pytest.raises(InputError, match="--dates day-first"):
        read_ratings(path, timed=True)
    for dates, order in (("day-first", [1, 0, 2]), ("month-first", [0, 2, 1])):
        assert np.argsort(read_ratings(path, Layout(dates=dates), timed=True).times).tolist() == order


def test_a_sorted_log_settles_day_and_month_and_a_gap_follows_the_row_above(written):
    times = read_ratings(written(log("date", ["05/01/2024", "", "03/02/2024", "04/02/2024"])), timed=True).times
    assert (np.diff(times) / 86_400e6).tolist() == [0, 29, 1]


def test_a_date_and_a_clock_time_in_two_columns_go_by_the_date(written):
    text = "user,item,rating,time,date\nu,a,1,09:00,2024-01-02\nu,a,1,18:00,2024-01-01\n"
    assert np.argsort(read_ratings(written(text), timed=True).times).tolist() == [1, 0]


def test_attributes_keep_their_kinds_and_gaps(written):
    table = read_attributes(
        written("age;user;date;town\n1,5;b;13.01.2020;1984\nn/a;NA;;Rome\n3;a;1.2.2020;Rome\n"), "user"
    )
    expected = {
        "age (1)": [np.nan, 3, 1.5],
        "date (3)": pd.to_datetime([None, "2020-02-01", "2020-01-13"]),
        "town (4)": pd.Categorical(["Rome", "Rome", "1984"]),
    }
    pd.testing.assert_frame_equal(table[list(expected)], pd.DataFrame(expected, ["NA", "a", "b"]), check_dtype=False)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,1\nb,2\nc,3x\n", "line 4: the feature '3x' is not a number"),
        ("a,01/02/2020\nb,03/04/2020\n", "line 2: .* first or second"),
        ("a,x\na,y\n", "already on line 2"),
        ("", "no rows"),
    ],
)
def test_bad_attributes_are_refused(written, rows, message):
    with pytest.raises(InputError, match=message):
        read_attributes(written(f"item,feature\n{rows}"), "item")


def column(cells):
    return "item\tfeature\n" + "".join(f"i{k}\t{cell}\n" for k, cell in enumerate(cells))


def test_a_category_is_the_same_however_its_accents_and_spaces_were_typed(written):
    table = read_attributes(written(column(["S\u00e3o Paulo", "Sa\u0303o\u00a0Paulo", "Oslo", "Oslo", ""])), "item")
    assert table.iloc[:, 0].value_counts().to_dict() == {"S\u00e3o Paulo": 2, "Oslo": 2}


def test_categories_that_look_alike_are_pointed_out(written, caplog):
    with caplog.at_level(logging.INFO, "ilap_torch"):
        table = read_attributes(written(column(["Drama|War", "Drama", "War|drama", "War"])), "item")
    assert table.iloc[:, 0].nunique() == 4
    assert "'Drama' and 'drama'" in caplog.text


@pytest.mark.parametrize(
    "cells",
    [
        ["$12.5", "-$8", "", "$1,200"],
        ["12,5 €", "-8 €", "n/a", "1.200 €"],
        ["12.5%", "-8%", "", "1200%"],
        ["12.5 kg", "-8\u00a0kg", "", "1200"],
    ],
)
def test_numbers_with_one_unit_are_numbers(written, cells):
    np.testing.assert_array_equal(read_attributes(written(column(cells)), "item").iloc[:, 0], [12.5, -8, np.nan, 1200])


@pytest.mark.parametrize("cells", [["$5", "€5"], ["2 kg", "2 g"], ["A1", "A2"], ["1b", "2b"]])
def test_mixed_units_and_codes_stay_categories(written, cells):
    assert read_attributes(written(column(cells * 2)), "item").iloc[:, 0].tolist() == cells * 2
