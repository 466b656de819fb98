"""The shapes that forms and organisers give, each read by hand."""

# ruff: noqa: E501
import itertools
import re

import pytest

from ilap_torch import InputError
from ilap_torch.data.tables import Layout, Question, read_listing, read_ratings

CLUBS = "Art", "Chess", "Choir"
# Each user's items from best to worst.
ORDERS = {"p1": "Art Chess Choir", "p2": "Art Choir Chess", "p3": "Chess Art Choir"}
LISTS, RANKS, STARS = (
    ["Art,Chess,Choir", "Art,Choir,Chess", "Chess,Art,Choir"],
    ["1,2,3", "1,3,2", "2,1,3"],
    ["5,3,1", "5,1,4", "2,5,1"],
)


def sheet(header, row, answers):
    return header + "\n" + "".join(row.format(k + 1, each) + "\n" for k, each in enumerate(answers))


def orders(path, items=CLUBS, **options):
    table, found = read_ratings(path, Layout(**options), items=items), {}
    for _, user, item in sorted(zip(-table.rewards, table.users, table.items, strict=True)):
        found.setdefault(table.user_ids[user], []).append(table.item_ids[item])
    return {user: " ".join(own) for user, own in found.items()}


def advice(path, items=CLUBS, **options):
    with pytest.raises(Question) as question:
        orders(path, items, **options)
    return [" ".join(Layout().flags(answer)) for answer in question.value.answers]


EVIDENT = {
    "time first": sheet("Horodateur;Élève;Vœu 1;Vœu 2;Vœu 3", "09/03/2026 10:01;p{};{}", LISTS).replace(",", ";"),
    "dates in words": sheet("Verzonden,Wie,Keuze 1,Keuze 2,Keuze 3", "{0} maart 2026,p{0},{1}", LISTS),
    "short dates": sheet("Datum,Wer,Wahl 1,Wahl 2,Wahl 3", "{0}.3.26,p{0},{1}", LISTS),
    "year first": sheet("日時,名前,第1希望,第2希望,第3希望", "2026年3月{0}日,p{0},{1}", LISTS),
    "a row of seats": sheet("Name,Art,Chess,Choir\nCapacity,10,12,20", "p{},{}", STARS) + "Count,3,3,3\n",
    "class first": sheet("Klasa,Uczeń,Wybór 1,Wybór 2,Wybór 3", "{0}b,p{0},{1}", LISTS),
    "columns reversed": "3. Wahl,2. Wahl,1. Wahl,Wer\nChoir,Chess,Art,p1\nChess,Choir,Art,p2\nChoir,Art,Chess,p3\n",
    "ordinal words": "Wer,Drittwahl,Erstwahl,Zweitwahl\np1,Choir,Art,Chess\np2,Chess,Art,Choir\np3,Choir,Chess,Art\n",
    "wordy": sheet("Qui,Que préférez-vous ?,Et sinon ?,Et enfin ?,Âge", "p{0},{1},1{0}", LISTS),
    "top, then numbers": sheet("Name,Top choice,2nd choice,3rd choice", "p{},{}", LISTS),
    "titles repeat": sheet("Name,Club,Club,Club", "p{},{}", LISTS),
    "last year's": sheet("Name,Last year,Choice 1,Choice 2,Choice 3", "p{},Choir,{}", LISTS),
    "a reason": sheet("Name,1. Wahl,2. Wahl,3. Wahl,Grund für 1. Wahl", "p{0},{1},gut {0}", LISTS),
    "no header": sheet("", "p{},{}", LISTS),
    "short header": sheet("Name,Choices", "p{},{}", LISTS),
    "list": sheet("ID,Start time,Email,Name,Order these", "{0},3/9/26 10:01,anonymous,p{0},{1};", [
        each.replace(",", ";") for each in LISTS
    ]),
    "list, numbered": sheet("Wer,Reihenfolge", 'p{},"{}"', ["1. {}\n2. {}\n3. {}".format(*x.split(",")) for x in LISTS]),
    "list, no header": sheet("", "p{},{}", [each.replace(",", ";") for each in LISTS]),
    "three headers": sheet(
        'StartDate,Q1,Q2,Q3,Q4\nStart Date,Your name,Best club,Next club,Last club\n{"Id":"s"},{"Id":"a"},{"Id":"b"},'
        '{"Id":"c"},{"Id":"d"}',
        "2026-03-09 10:0{0}:00,p{0},{1}",
        LISTS,
    ),
    "stacked choices": sheet("Name,Clubs,,\n,1st,2nd,3rd", "p{},{}", LISTS),
    "stacked grid": sheet("Your name,Rank the clubs,,,Other\nOpen-Ended Response,Art,Chess,Choir,Response", "p{},{},", RANKS),
    "row names": sheet('"Art" "Chess" "Choir"', '"p{}" {}', [each.replace(",", " ") for each in STARS]),
    "row names of choices": sheet('"Wahl1","Wahl2","Wahl3"', '"p{}",{}', LISTS),
    "questions": sheet("Wer;Art;Chess;Choir\nName;Wie gern Kunst;Wie gern Schach;Wie gern Chor", "p{};{}", STARS).replace(",", ";"),
    "ranks in words": sheet("Qui,Art,Chess,Choir", "p{},{}", ["1er,2e choix,3ème", "1er choix,3e,n°2", "2e,premier choix,3."]),
    "dashes for units": sheet("Wer,Jahr,Art,Chess,Choir\n,-,-,-,-", "p{},,{}", STARS),
    "preamble": sheet("Exported,2026-03-09\nBy,the office\nName,Art,Chess,Choir", "p{},{}", STARS),
    "sums": sheet("Wer,Art,Chess,Choir", "p{},{}", STARS) + "Insgesamt,12,9,6\n",
}  # fmt: skip
ONLY_BY_THE_ITEMS = {
    "a load": sheet("Wer,Höchstens,Art,Chess,Choir", "p{},2,{}", STARS),
    "in a sentence": sheet("Name,Do you like art?,And chess?,How about choir?,Siblings", "p{},{},1", STARS),
    "after a dash": sheet("Name,Rank - Art,Rank - Chess,Rank - Choir,Years of art", "p{},{},2", RANKS),
    "codes above": sheet("Q1,Q2_1,Q2_2,Q2_3\nName,Rate: Art,Rate: Chess,Rate: Choir", "p{},{}", STARS),
    "typed loosely": sheet("Name,A,B,C", "p{},{}", ["art,CHESS,Chóir", "A rt,choir,Chess", "Chess,Art.,Choir"]),
    "items first": "Kurs,Jahr,Punkte,Wer\n" + "".join(
        f"{item},{7 + k},{9 - 2 * place - k},{user}\n"
        for k, (user, own) in enumerate(ORDERS.items()) for place, item in enumerate(own.split())
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", EVIDENT | ONLY_BY_THE_ITEMS)
def test_a_sheet_is_read_by_its_items(saved, name):
    assert orders(saved((EVIDENT | ONLY_BY_THE_ITEMS)[name])) == ORDERS


@pytest.mark.parametrize("name", EVIDENT)
def test_without_its_items_a_sheet_is_read_alike_or_gets_a_question(saved, name):
    path = saved(EVIDENT[name])
    try:
        assert orders(path, ()) == ORDERS
    except InputError:
        assert name in ("titles repeat", "short header", "top, then numbers") and advice(path, ())


@pytest.mark.parametrize("header", ["First name,Last name", "Vorname,Name", "Imię,Nazwisko"])
def test_two_columns_tell_the_users_apart(saved, header):
    rows = zip(["Red,North", "Red,South", "Blue,North"], LISTS, strict=True)
    content = f"{header},1st,2nd,3rd\n" + "".join(f"{name},{each}\n" for name, each in rows)
    assert orders(saved(content)) == dict(zip(["Red North", "Red South", "Blue North"], ORDERS.values(), strict=True))


@pytest.mark.parametrize("header", ["Gruppe", "Student"])
def test_540_rows_are_never_20_users(saved, header):
    rows = [f"group {k % 20},{LISTS[k % 3]}" for k in range(540)]
    assert len(orders(saved(f"{header},1st,2nd,3rd,Nr\n" + "".join(f"{x},{k}\n" for k, x in enumerate(rows))))) == 540
    path = saved("\n".join([f"{header},1st,2nd,3rd", *rows]))
    assert "--role A=ignore" in advice(path)
    assert len(orders(path, role=[f"{header}=ignore"])) == 540


@pytest.mark.parametrize("years", [(2014, 2015, 2014), (7, 8, 9), (1, 1, 3)])
def test_years_beside_ranks_give_nobody_their_last_choice(saved, years):
    path = saved(sheet("Name,Jahr,Art,Chess,Choir", "p{},{}", map("{},{}".format, years, RANKS)))
    assert advice(path) == ["--scale ranks", "--scale numbers"]
    assert advice(path, ())[0] == "--role B=ignore"
    assert orders(path, scale="ranks") == orders(path, (), scale="ranks", role=["Jahr=ignore"]) == ORDERS


def test_ranks_with_ties_get_a_question(saved):
    path = saved(sheet("Name,Art,Chess,Choir", "p{},{}", ["1,1,3", "1,2,2", "2,1,2", "1,2,3", "3,1,1", "2,2,1"]))
    assert advice(path) == ["--scale ranks", "--scale numbers"]


@pytest.mark.parametrize("header", ["Zeit,E-Mail,Wunsch 1,Wunsch 2", "Wer,Art,Chess,Choir", "Date;Qui;1;2;3"])
def test_a_form_with_no_answers_has_no_users(saved, header):
    assert orders(saved(header)) == {}


def test_a_row_for_each_item_gets_a_question(saved):
    path = saved("Kurs,p1,p2,p3\nArt,5,5,2\nChess,3,1,5\nChoir,1,4,1\n")
    assert advice(path)[0] == "--transpose"
    assert orders(path, transpose=True) == orders(path, (), transpose=True) == ORDERS


def test_a_grid_in_its_own_words_asks_for_their_worth(saved):
    path = saved(
        sheet("Name,Art,Chess,Choir", "p{},{}", ["Love it,OK,No way", "Love it,No way,ok", "OK,Love it,No way"])
    )
    assert advice(path)[0] == "--scale love it=N,no way=N,ok=N"
    assert orders(path, scale="love it=2,no way=0,ok=1") == orders(path, (), scale="love it=2,no way=0,ok=1") == ORDERS


@pytest.mark.parametrize("cells", ["x,,X", "ja,,Ja", "\u2713,-,\u2713"])
def test_ticks_are_worth_one(saved, cells):
    table = read_ratings(saved(f"Name,Art,Chess,Choir\np1,{cells}\np2,{cells}\n"), items=CLUBS)
    assert (table.items.tolist(), table.rewards.tolist()) == ([0, 2, 0, 2], [1] * 4)


def test_a_poll_with_titles_and_counts(saved):
    path = saved("Poll,,\n,March,\n,Mon 9,Tue 10\nRed,OK,(OK)\nBlue,,OK\nJade,OK,\nCount,2,2\n")
    assert advice(path, ())[0].endswith("--scale (ok)=N,ok=N")
    assert orders(path, (), scale="ok=2,(ok)=1") == {"Red": "Mon 9 Tue 10", "Blue": "Tue 10", "Jade": "Mon 9"}


def test_numbers_with_labels_may_run_either_way(saved):
    path = saved("Name,Art,Chess\np1,1 - keen,3 - not keen\np2,3 - not keen,2 - so so\n")
    assert advice(path) == ["--scale ranks", "--scale numbers"]
    assert orders(path, scale="ranks") == {"p1": "Art Chess", "p2": "Chess Art"}


def test_lists_in_one_order_may_be_ticked_boxes(saved):
    path = saved('Name,Clubs\np1,"Art, Choir"\np2,"Art, Chess, Choir"\np3,Chess\n')
    assert advice(path) == ["--scale ranks", "--scale ticks"]
    assert read_ratings(path, Layout(scale="numbers"), items=CLUBS).rewards.tolist() == [1] * 6


def test_an_item_with_a_comma_stays_whole_in_a_list(saved):
    path = saved('Name,Clubs\np1,"Film, TV, Art"\np2,"Art, Film, TV"\n')
    assert orders(path, ["Art", "Film, TV"]) == {"p1": "Film, TV Art", "p2": "Art Film, TV"}


@pytest.mark.parametrize(
    "rows",
    [
        ["When,Name", "2026-03-09 11:00,p1", "2026-03-09 10:00,p2", "2026-03-08 10:00,p1"],
        [
            "Zeit,Name",
            "2026/03/09 1:00:00 PM GMT+1,p1",
            "2026/03/09 2:00:00 PM GMT+1,p2",
            "2026/03/09 9:00:00 AM GMT+1,p1",
        ],
        ["Date,Name", "46090.5,p1", "46090.6,p2", "46089.9,p1"],
    ],
)
def test_the_later_answer_stands(saved, notes, rows):
    content = "".join(f"{row},{each}\n" for row, each in zip(rows, ["1st,2nd,3rd", *LISTS], strict=True))
    assert orders(saved(content)) == {"p1": ORDERS["p1"], "p2": ORDERS["p2"]}
    assert re.search("later answer stands.*'p1'.*line 4", notes.text)


def test_with_no_times_the_lower_answer_stands_however_the_address_was_typed(saved):
    path = saved(
        "ID,Adresse,Choix 1,Choix 2\n1,Ann@x.org,Art,Choir\n2,bo@x.org,Art,\n3,ann@x.org,Chess,\n4,bo@x.org,Choir,\n"
        "5,c@x.org,Art,\n"
    )
    assert orders(path) == {"ann@x.org": "Chess", "bo@x.org": "Choir", "c@x.org": "Art"}


def test_a_missing_name_does_not_make_the_rows_count(saved):
    with pytest.raises(InputError, match="line 3: the user is missing"):
        orders(saved("Wer,Jahr,Art,Chess\nann,7,4,5\n,7,3,3\nbo,8,5,1\ncy,8,2,2\n"))


def test_with_no_header_first_choices_need_not_come_again(saved):
    content = "p1,Zoo,Art,Chess\np2,Zoo,Chess,Art\np3,Law,Art\n"
    assert orders(saved(content), ()) == {"p1": "Zoo Art Chess", "p2": "Zoo Chess Art", "p3": "Law Art"}
    assert orders(saved("a,20,30,5\nb,30,20,5\n"), ["5", "20", "30"]) == {"a": "20 30 5", "b": "30 20 5"}


LOG = [(user, item, 1 + (k + 2 * j) % 5) for k, user in enumerate("abcdef") for j, item in enumerate(("3", "7", "11"))]


@pytest.mark.parametrize("items", [(), [str(k + 1) for k in range(12)]])
def test_a_log_with_no_header_may_have_a_column_of_lists(saved, items):
    genres = itertools.cycle(["Comedy|Drama", "Drama|War", "Comedy|War|Crime", "Drama|War"])
    table = read_ratings(saved("".join("{},{},{},{}\n".format(*row, next(genres)) for row in LOG)), items=items)
    assert [(table.user_ids[u], table.item_ids[i], r) for u, i, r in zip(*table[2:5], strict=True)] == LOG


@pytest.mark.parametrize(
    "content",
    [
        "Notes,Name,Art,Chess\n,1,5,2\n,2,3,4\n",
        "City,id,Art,Chess\nOslo,1,5,2\nOslo,2,3,4\n",
        ",Rate [Art],Rate [Chess],City\n1,5,2,Oslo\n2,3,4,Bern\n",
        "Age,,Rate [Art],Rate [Chess]\n31,1,5,2\n47,2,3,4\n",
    ],
)
def test_a_remark_a_town_or_an_age_beside_a_short_grid_is_no_user(saved, content):
    assert orders(saved(content), ()) == {"1": "Art Chess", "2": "Chess Art"}


def test_items_that_count_from_1_head_a_grid_of_fractions(saved):
    assert orders(saved("who,1,2,3\na,0.6,0.8,0.1\nb,0.9,0.2,0.4\n"), ()) == {"a": "2 1 3", "b": "1 3 2"}


def test_numbered_users_are_not_the_numbered_items_that_they_choose(saved):
    rows = "".join(f"{k + 1},{k % 3 + 1},{(k + 1) % 3 + 1}\n" for k in range(30))
    assert orders(saved("who,Pick 1,Pick 2\n" + rows), "123")["30"] == "3 1"


def test_namesakes_in_two_classes_get_a_question(saved):
    path = saved("Name,Class,Choice 1\nRed North,7a,Art\nRed North,8b,Chess\nBlue West,7a,Art\n")
    assert advice(path) == ["--role A:B=user", "--answers apart", "--answers last"]
    assert len(orders(path, answers="apart")) == 3 and len(orders(path, answers="last")) == 2
    assert len(orders(path, role=["Name=user", "Class=user"])) == 3


DAYS = {"Art": 0, "Chess": 0, "Choir": 1, "Drama": 1}
TWO_DAYS = "\np1,Art,Chess,Choir,Drama\np2,Chess,Art,Drama,Choir\n"


@pytest.mark.parametrize(
    "content",
    [
        "Name,Mon 1st,Mon 2nd,Tue 1st,Tue 2nd" + TWO_DAYS,
        "Name,Period 1 choice 1,Period 1 choice 2,Period 2 choice 1,Period 2 choice 2" + TWO_DAYS,
        "Name,Block 1 Wunsch 1,Block 1 Wunsch 2,Block 2 Wunsch 1,Block 2 Wunsch 2" + TWO_DAYS,
        "Name,1. vœu (séance 1),2. vœu (séance 1),1. vœu (séance 2),2. vœu (séance 2)" + TWO_DAYS,
        "Name,Choice 1,Choice 2,Choice 1,Choice 2" + TWO_DAYS,
        "Name,Morning favourite,Morning otherwise,Afternoon favourite,Afternoon otherwise" + TWO_DAYS,
        ",Lundi,,Mardi,\nNom,Vœu 1,Vœu 2,Vœu 1,Vœu 2" + TWO_DAYS,
        "Name,Mo: am liebsten,Mo: sonst,Di: am liebsten,Di: sonst" + TWO_DAYS,
        "Name,Mo 1,Di 1,Mo 2,Di 2\np1,Art,Choir,Chess,Drama\np2,Chess,Drama,Art,Choir\n",
        'Name,Mo,Di\np1,"Art, Chess","Choir, Drama"\np2,"Chess, Art","Drama, Choir"\n',
        "Name,Mo [Art],Mo [Chess],Di [Choir],Di [Drama]\np1,1.,2.,1.,2.\np2,2.,1.,2.,1.\n",
    ],
    ids=itertools.count(),
)
def test_choices_for_several_periods(saved, content):
    table = read_ratings(saved(content), items=DAYS)
    names = list(dict.fromkeys(table.periods[item] for item in DAYS))
    assert {item: names.index(period) for item, period in table.periods.items()} == DAYS
    firsts = [(table.user_ids[u], table.item_ids[i]) for u, i, r in zip(*table[2:5], strict=True) if r == 1]
    assert sorted(firsts) == [("p1", "Art"), ("p1", "Choir"), ("p2", "Chess"), ("p2", "Drama")]


def test_a_form_that_branches_has_no_periods(saved):
    path = saved("Name,Choice 1,Choice 2,Choice 1,Choice 2\np1,Art,Chess,,\np2,,,Choir,Art\n")
    assert not read_ratings(path, items=CLUBS).periods and orders(path) == {"p1": "Art Chess", "p2": "Choir Art"}


def test_ratings_of_the_same_items_under_two_questions_get_a_question(saved):
    path = saved("Name,Fun [Art],Fun [Chess],Use [Art],Use [Chess]\np1,5,3,3,4\np2,2,4,4,1\n")
    assert advice(path)[::2] == ["--periods yes", "--role D:E=ignore"]
    assert read_ratings(path, Layout(periods="no")).item_ids[:2] == ["Art (Fun)", "Art (Use)"]


NAMES = "".join(f"# ALTERNATIVE NAME {k + 1}: {name}\n" for k, name in enumerate(CLUBS))


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("toc\n2: 2,{1,3}\n", {}, [[0.5, 1, 0.5]] * 2),
        ("toi\n1: {1, 3}\n1: 3,2\n", {}, [[1, None, 1], [None, 0.5, 1]]),
        ("cat\n# CATEGORY NAME 1: Good\n# CATEGORY NAME 2: Bad\n1: {},{1,2}\n1: 3,1\n", {}, [[0.5, 0.5, None], [0.5, None, 1]]),
        ("cat\n# CATEGORY NAME 1: Yes\n# CATEGORY NAME 2: No\n1: 2,{1,3}\n", {}, [[0, 1, 0]]),
        ("cat\n# CATEGORY NAME 1: Good\n# CATEGORY NAME 2: Bad\n1: {1,2},3\n", {"scale": "good=3,bad=1"}, [[3, 3, 1]]),
        ("cat\n# CATEGORY NAME 1: Good\n# CATEGORY NAME 2: Clash\n1: {1,2},3\n", {"missing": "clash"}, [[1, 1, None]]),
    ],
    ids=itertools.count(),
)  # fmt: skip
def test_preflib_ties_and_categories(saved, content, options, expected):
    table = read_ratings(saved(f"# FILE NAME: x\n{NAMES}# DATA TYPE: {content}"), Layout(**options))
    found = dict(zip(zip(table.users, table.items, strict=True), table.rewards, strict=True))
    assert [[found.get((user, item)) for item in range(3)] for user in range(len(table.user_ids))] == expected


@pytest.mark.parametrize(
    ("content", "counts"),
    [
        ("Sujet;Effectif\nArt club;2\nChess club;3\n", [2, 3]),
        ("Plätze,Leitung,Kurs\n2,Ng,Art club\n3,Wu,Chess club\n", [2, 3]),
        ("id,name,capacity\n1,Art club,2\n2,Chess club,3\n", [2, 3]),
        ("item,capacity\nArt club,inf\nChess club,3\n", [float("inf"), 3]),
        ("id,Rooms\nArt club,2\nChess club,3\n", [2, 3]),
        ("Art club\nChess club\n", [1, 1]),
        ("Projekt\nArt club\nChess club\n", [1, 1]),
        ("Supervisor,Title,Room\nNg,Art club,101\nWu,Chess club,102\n", [1, 1]),
    ],
    ids=itertools.count(),
)
def test_the_items_are_the_column_that_the_form_mentions(saved, content, counts):
    table = read_listing(saved(content), "capacity", Layout(table="capacity"), (), {"": ["Art club", "Chess club"]})
    assert (table.counts.ids, table.counts.numbers.tolist()) == (["Art club", "Chess club"], counts)


def test_a_typo_among_numbers_is_named(saved):
    with pytest.raises(InputError, match=r"(?s)line 3: the value '4x'.*--missing 4x"):
        read_ratings(saved("user,item,rating\nu,a,4\nu,b,4x\n"))


def test_a_run_is_advised_in_its_own_keys(saved):
    with pytest.raises(InputError, match=re.escape("""'++dataset.role=["B:B=ignore"]'""")):
        read_ratings(saved(sheet("Name,Jahr,a,b,c", "p{},2014,{}", STARS)), Layout(prefix="dataset."))


PEOPLE = ["Red", "Blue", "Green", "Amber", "Teal", "Pink", "Grey", "Gold", "Plum", "Lime", "Navy", "Rust"]


@pytest.mark.parametrize(
    ("header", "row", "last"),
    [
        ("Name,Class", "{0},7", "Red,9"),
        ("Name,Address", "{0},{1} North Way", "Red,77 South Way"),
        ("Email,Name", "home{1}@example.org,{0}", "home0@example.org,Ochre"),
        ("Student ID,Name", "41{1}7,{0}", "4107,Ochre"),
    ],
)
def test_nobody_vanishes_for_sharing_an_id(saved, header, row, last):
    rows = [f"{row.format(name, k)},Art,Chess" for k, name in enumerate(PEOPLE)]
    path = saved("\n".join([f"{header},1st choice,2nd choice", *rows, f"{last},Choir,Art"]))
    assert advice(path)[0] == "--role A:B=user"
    assert len(orders(path, role=["A:B=user"])) == 13


@pytest.mark.parametrize(
    ("header", "row", "answer"),
    [
        ("Name,1st choice,2nd choice,Any other?", "p{},Art,Chess,Choir", "--role B:D=choice"),
        ("Name,1st choice,2nd choice,Reserve", "p{},Art,Chess,Choir club", "--role B:D=choice"),
        ("Name,Top pick,2nd choice,3rd choice", "p{},Art club,Chess,Choir", "--role B=choice"),
    ],
)
def test_no_column_of_choices_is_left_out_unasked(saved, header, row, answer):
    assert advice(saved(sheet(header, row, "123")))[0] == answer


def test_a_year_group_on_the_ratings_scale_gets_a_question(saved):
    path = saved(sheet("Name,Year group,Art,Chess,Choir", "p{0},{0},{1}", STARS))
    assert advice(path, ())[0] == "--role B=ignore" and orders(path) == ORDERS


@pytest.mark.parametrize("items", [(), CLUBS])
def test_a_log_with_no_values_gets_a_question(saved, items):
    path = saved("user,item,timestamp\np1,Art,1780000000\np2,Art,1780000060\np2,Choir,1780000120\n")
    assert advice(path, items)[0] == "--value 1"
    assert read_ratings(path, Layout(value=2.5), items=items).rewards.tolist() == [2.5] * 3


@pytest.mark.parametrize("items", [(), CLUBS])
def test_boxes_that_repeat_their_labels_are_ticks(saved, items):
    header = "Respondent ID,Who?,Which clubs?,,\n,Open-Ended Response,Art,Chess,Choir\n"
    table = read_ratings(saved(header + "901,p1,Art,,\n902,p2,Art,,Choir\n903,p3,,Chess,Choir\n"), items=items)
    assert (table.item_ids, table.items.tolist(), set(table.rewards)) == (list(CLUBS), [0, 0, 2, 1, 2], {1})


POLL = """Desk duty,,,
,March 2026,,
,Mon 9,,Tue 10
,9:00 AM,1:00 PM,9:00 AM
p1,OK,(OK),
p2,(OK),,OK
p3,,OK,(OK)
Count,1:1:1,1:1:1,1:1:1
"""


@pytest.mark.parametrize("rows", [{}, {"header_rows": "2-4", "data_rows": "5-7"}])
def test_a_polls_slots_are_named_with_their_days(saved, rows):
    assert advice(saved(POLL), (), **rows)[0] == "--scale (ok)=N,ok=N"
    table = read_ratings(saved(POLL), Layout(scale="OK=2,(OK)=1", **rows))
    assert table.item_ids == ["Mon 9 1:00 PM", "Mon 9 9:00 AM", "Tue 10 9:00 AM"]
    assert (table.user_ids, table.rewards.tolist(), table.periods) == (list(ORDERS), [2, 1, 1, 2, 2, 1], {})


def test_rows_are_numbered_as_a_spreadsheet_shows_them(saved):
    path = saved('sep=,\nName,Art,Chess,Note\nx,1,1,"two\nlines"\n\np1,5,3,\np2,1,4,\ny,2,2,\n')
    assert orders(path, header_rows=1, data_rows="4-5") == {"p1": "Art Chess", "p2": "Chess Art"}


def test_a_range_of_choices_is_all_of_them(saved):
    path = saved(sheet("Who,Club,Club,Club,Club", "p{},Choir,{}", LISTS))
    assert orders(path, role=["C:E=choice"]) == ORDERS


def test_points(saved):
    path = saved(sheet("Name,1st,2nd,3rd", "p{},{}", LISTS[:1]))
    assert read_ratings(path, Layout(points="10,6,3")).rewards.tolist() == [10, 6, 3]
    for options in ({"points": "10,6"}, {"scale": "1=10,2=6,3=3"}):
        with pytest.raises(InputError, match="--points"):
            read_ratings(path, Layout(**options))


def test_a_first_answer_with_gaps_is_no_third_row_of_a_header(saved):
    path = saved("Rate each,,,Who\nArt,Chess,Choir,\n,3,1,p1\n5,1,4,p2\n2,3,1,p3\n")
    assert orders(path)["p1"] == orders(path, ())["p1"] == "Chess Choir"


def test_a_first_column_of_ranks_in_other_words_is_not_left_out(saved):
    rows = ["Wybór 1,Wybór 2,Wybór 3", "Wybór 1,Wybór 3,Wybór 2", "Wybór 2,Wybór 1,Wybór 3"]
    assert orders(saved(sheet("Art,Chess,Choir,Uczeń", "{1},p{0}", 3 * rows)), (), scale="ranks")["p1"] == ORDERS["p1"]


def test_lists_before_their_users_and_a_year_are_no_log(saved):
    lists = 2 * ["Art > Chess", "Chess > Choir", "Choir > Art"]
    path = saved(sheet("Que préférez-vous ?,Élève,Année", "{1},p{0},2015", lists))
    assert orders(path, scale="ranks")["p2"] == orders(path, (), shape="choices", scale="ranks")["p2"] == "Chess Choir"
    with pytest.raises(Question, match="--layout choices"):
        orders(path, ())


@pytest.mark.parametrize("items", [CLUBS, ()])
def test_one_who_states_a_log_is_asked_for_its_columns_and_not_its_layout(saved, items):
    lists = 3 * ["Art > Chess", "Chess > Choir", "Choir > Art"]
    rows = [f"{each},p{k},{2014 + k % 3},{1 + k % 2}" for k, each in enumerate(lists)]
    path = saved(sheet("Voeux,Eleve,Annee,Nombre", "{1}", rows))
    with pytest.raises(Question, match="unclear which columns are the user, the item and the value"):
        orders(path, items, shape="long")


def test_lists_beside_two_numbers_are_no_grid_of_those_numbers(saved):
    lists = 2 * ["Art > Chess", "Chess > Choir", "Choir > Art", "Chess"]
    path = saved(sheet("Was möchtest du?,Anzahl,Jahrgang,Schüler", "{1},2,2015,p{0}", lists))
    with pytest.raises(Question, match="names items, so it may hold the choices"):
        orders(path)
    assert orders(path, role=("A=choice",), scale="ranks")["p2"] == "Chess Choir"


def test_a_log_whose_ids_have_parts_is_a_log_or_gets_a_question(saved):
    log = "web|1,Art,5\nweb|1,Chess,3\nweb|2,Art,2\nweb|2,Chess,4\n"
    expected = {"web|1": "Art Chess", "web|2": "Chess Art"}
    assert orders(saved(log.replace(",", "\t")), (), delimiter="\t") == expected
    assert orders(saved(log), (), delimiter=",") == expected
    with pytest.raises(Question, match="nothing tells the users apart"):
        orders(saved(log), ())


def test_first_choices_that_all_differ_are_no_users(saved):
    path = saved("Wybór 1,Wybór 2,Uczeń\nArt,Chess,p1\nChess,Choir,p2\nChoir,Art,p3\n")
    assert orders(path, ()) == {"p1": "Art Chess", "p2": "Chess Choir", "p3": "Choir Art"}
