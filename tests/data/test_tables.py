import bz2
import gzip
import io
import itertools
import json
import lzma
import unicodedata
import uuid
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ilap_torch import InputError
from ilap_torch.core import memory
from ilap_torch.data.tables import Layout, read_features, read_listing, read_ratings, spreadsheet_safe

# Each table as its header and rows, with what it must read as.
RATINGS = [("007", "Café", 4.5), ("7", "Café", 0), ("NA", "t 2", 3), ("007", "Café", 5), ("Zoë", "10", 1.25)]
TABLES = {
    "ratings": (("user", "item", "rating"), RATINGS),
    "capacity": (("item", "capacity"), [("Café", 3), ("007", 0), ("NA", 12)]),
    "demand": (("user", "demand"), [("Zoë", 2), ("007", 0), ("7", 1)]),
    "features": (("item", "quiet", "view"), [("Café", 0.5, -1), ("007", -0.25, 0), ("NA", 1, 2.5)]),
}


def read(kind, path, **options):
    """The rows that the reader found, sorted."""
    options = Layout(**options)
    if kind == "ratings":
        table = read_ratings(path, options)
        rows = zip(table.users, table.items, table.rewards, strict=True)
        return sorted((table.user_ids[user], table.item_ids[item], reward) for user, item, reward in rows)
    table = read_features(path, options) if kind == "features" else read_listing(path, kind, options).counts
    return sorted((name, *np.atleast_1d(numbers)) for name, numbers in zip(*table, strict=True))


def text(header, rows, delimiter=",", end="\n", cell=str):
    return "".join(delimiter.join(map(cell, row)) + end for row in [*([header] if header else []), *rows])


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def json_lines(header, rows):
    return "".join(json.dumps(dict(zip(header, row, strict=True))) + "\n" for row in rows)


FORMS = {
    "csv": text,
    "tsv": lambda h, r: text(h, r, "\t"),
    "double colon": lambda h, r: text(None, r, "::"),
    "markdown": lambda h, r: "```\n" + text(h, [["---"] * len(h), *r], " | ", " |\n") + "```\n",
    "units": lambda h, r: text(h, [["id", *["(1-5)"] * (len(h) - 1)], *r]),
    "decomposed accents": lambda h, r: unicodedata.normalize("NFD", text(h, r)).replace("t 2", "t\u00a02"),
    "pipes": lambda h, r: text(h, r, "|"),
    "no header": lambda h, r: text(None, r),
    "no last line end": lambda h, r: text(h, r).rstrip(),
    "crlf": lambda h, r: text(h, r, end="\r\n"),
    "cr": lambda h, r: text(h, r, end="\r"),
    **{
        encoding: lambda h, r, encoding=encoding: text(h, r).encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "decimal commas": lambda h, r: text(h, r, ";").replace(".", ","),
    "decimal commas, no header": lambda h, r: text(None, r, ";").replace(".", ","),
    "quoted decimal commas": lambda h, r: text(h, r, cell=lambda c: f'"{c}"').replace(".", ","),
    "declared delimiter": lambda h, r: "sep=;\n" + text(h, r, ";"),
    "upper-case header": lambda h, r: text([f"{h[0]}_ID".upper(), *map(str.title, h[1:])], r),
    "unfamiliar header": lambda h, r: text(["Wer", "Was", "Wieviel"][: len(h)], r),
    "columns reversed": lambda h, r: text(h[::-1], [row[::-1] for row in r]),
    "rows reversed": lambda h, r: text(h, r[::-1]),
    "title": lambda h, r: "Export for May, 2026\n\n" + text(h, r),
    "title, no header": lambda h, r: "Export\n" + text(None, r),
    "empty rows": lambda h, r: "\n" + text(h, r, end="\n\n,,\n \n"),
    "spaces": lambda h, r: text(h, r, cell=lambda c: f" {c}\u00a0"),
    "trailing separators": lambda h, r: text(h, r, end=",,\n"),
    "some trailing tabs": lambda h, r: text(None, r[:1], "\t") + text(None, r[1:], "\t", "\t\n"),
    "joined files": lambda h, r: text(h, r[:1]).encode("utf-8-sig") + text(h, r[1:]).encode("utf-8-sig"),
    "a column of notes": lambda h, r: text((*h, "comment"), [(*row, '"fine,\nreally"') for row in r]),
    "pandas index": lambda h, r: pd.DataFrame(r, columns=h).to_csv(),
    "json lines": json_lines,
    "json array": lambda h, r: pd.DataFrame(r, columns=h).to_json(orient="records", indent=1),
    "parquet": lambda h, r: pd.DataFrame(r, columns=h).to_parquet(),
    "xlsx": lambda h, r: workbook(data=[h, *r]),
    "xlsx with notes": lambda h, r: workbook(about=[["Read me"]], data=[["Title"], [], *([None, *x] for x in [h, *r])]),
    "gzip": lambda h, r: gzip.compress(text(h, r).encode()),
    "bz2": lambda h, r: bz2.compress(json_lines(h, r).encode()),
    "xz": lambda h, r: lzma.compress(text(h, r).encode()),
    "zip": lambda h, r: zipped({"table.csv": text(h, r), "__MACOSX/._table.csv": "x"}),
}


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("form", FORMS)
def test_every_saved_form_reads_as_the_clean_table(saved, kind, form):
    header, rows = TABLES[kind]
    assert read(kind, saved(FORMS[form](header, rows))) == sorted(rows)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("ml-100k/u.data", "11\t5\t4\t880000000\n"),
        ("ml-1m/ratings.dat", "11::5::4::880000000\n"),
        ("ml-latest/ratings.csv", "userId,movieId,rating,timestamp\n11,5,4.0,880000000\n"),
    ],
)
def test_movielens_layouts(saved, tmp_path, name, content):
    archive = saved(zipped({name: content, f"{name.split('/')[0]}/README": "terms"}))
    zipfile.ZipFile(archive).extractall(tmp_path / "unzipped")
    for path in (archive, tmp_path / "unzipped", (tmp_path / "unzipped" / name).parent):
        assert read("ratings", path) == [("11", "5", 4)]


def test_typed_ids_are_the_same_as_text(saved):
    header, rows, expected = ("user", "item", "rating"), [(7, 2.0, True)], [("7", "2", 1)]
    for content in (json_lines(header, rows), workbook(data=rows), pd.DataFrame(rows, columns=header).to_parquet()):
        assert read("ratings", saved(content)) == expected


@pytest.mark.parametrize(
    ("content", "message", "options", "settled"),
    [
        ('u,i,"1,250"\n', "line 1.*--decimal", {"decimal": "comma"}, ("u", "i", 1.25)),
        ("u;i;1.250\n", "line 1.*--decimal", {"decimal": "comma"}, ("u", "i", 1250)),
        (
            "user,item,rating,reward\nu,i,1,2\n",
            "line 1.*--role D=value",
            {"columns": "user,item,reward"},
            ("u", "i", 2),
        ),
        ("w,x,y,z\n5,i,u,2\n", "line 1.*--layout long", {"columns": "Y,x,w"}, ("u", "i", 5)),
        ("4,u,i\n", "line 1.*--layout long", {"columns": "2,3,1"}, ("u", "i", 4)),
        ("u~i~1\n", "--delimiter", {"delimiter": "~"}, ("u", "i", 1)),
        (workbook(a=[["u", "i", 1]], b=[["u", "i", 2]]), "--sheet", {"sheet": "b"}, ("u", "i", 2)),
    ],
    ids=itertools.count(),
)
def test_ambiguity_names_the_option_that_settles_it(saved, content, message, options, settled):
    with pytest.raises(InputError, match=f"(?s){message}"):
        read("ratings", saved(content))
    assert read("ratings", saved(content), **options) == [settled]


@pytest.mark.parametrize(("name", "page"), [("Юля", "cp1251"), ("ザィ", "cp932"), ("Núñez", "cp1252")])
def test_a_stated_encoding_overrules_the_guess_but_not_unicode(saved, notes, name, page):
    for encoding in ("utf-8", "utf-16", page):
        assert read("ratings", saved(f"{name},i,1\n".encode(encoding)), encoding=page) == [(name, "i", 1)]
    assert notes.text.count(f"encoding {page}") == 1


@pytest.mark.parametrize(
    ("kind", "content", "message"),
    [
        ("ratings", "user,item,rating\n\na,b,1\nc,,2\n", "line 4.*missing"),
        ("ratings", "user,item,rating\na,b,1\n,d,2\n", "line 3.*user is missing"),
        ("ratings", "user,item,rating\na,b,1\nTotal\n", "line 3"),
        ("ratings", "a,b,inf\nc,d,2\n", "line 1.*not a number"),
        ("ratings", "a,b,five\na,d,2\n", "line 1.*not a number"),
        ("ratings", "a,b,1e999\n", "line 1.*too large"),
        ("ratings", "user,item,rating\na,b,4\nc,d,4,5\n", "line 3.*number of cells"),
        ("ratings", "a,b,4,5\nc,d,4\ne,f,3,5\n", "line 2.*number of cells"),
        ("ratings", 'user,item,rating,text\na,b,1,"x\ny"\nc,d,?,z\n', "line 4"),
        ("ratings", 'a,b,1\n"c,d,2\ne,f,3\n', "line 2.*quote"),
        ("ratings", 'a,b,1\n"c,d,2\ne",f,3\n', "line 2.*quote"),
        ("ratings", '{"user": 1, "item": 2, "rating": 3}\n{"user": 1,\n', "line 2.*JSON"),
        ("ratings", '{"user": 1, "item": 2, "rating": 3}\n\n{"user": 1, "rating": 2}\n', "line 3.*missing"),
        ("ratings", gzip.compress(b"a,b,1\n" * 50)[:-9], "damaged"),
        ("ratings", '// export\n{"user": 1, "item": 2, "rating": 3}\n', "line 1.*JSON"),
        ("ratings", b"PAR1\0\0", "damaged"),
        ("ratings", bytes(range(256)), "binary"),
        ("capacity", "a,1\nb,-2\n", "line 2.*negative"),
        ("capacity", "a,1.5\n", "line 1.*whole"),
        ("capacity", "a,1\nb,2\na,3\n", "line 3.*line 1"),
        ("capacity", "item,capacity\n", "no rows"),
        ("features", "item,x,y\na,1,2\nb,3,\n", "line 3.*missing"),
    ],
    ids=itertools.count(),
)
def test_no_row_is_dropped_in_silence(saved, kind, content, message):
    with pytest.raises(InputError, match=message):
        read(kind, saved(content))


def test_grouped_digits_and_numbered_features(saved):
    assert read("capacity", saved('a,"1,200.0"\nb,"2,500"\nc,3 000\n')) == [("a", 1200), ("b", 2500), ("c", 3000)]
    assert read("features", saved(",0,1\na,1,2\n")) == read("features", saved("item,0,1\na,1,2\n")) == [("a", 1, 2)]


def test_a_row_of_totals_is_no_item(saved, notes):
    assert read("capacity", saved("a,1\nb,2\nTotal,3\n")) == [("a", 1), ("b", 2)]
    assert "skipped 1 row outside the data at line 3" in notes.text
    assert len(read("capacity", saved("a,1\nb,2\nTotal,4\n"))) == 3


def test_ids_made_safe_for_a_spreadsheet_read_back(saved):
    ids = ["=1+1", "+x", "-abc", "@me", "'=quoted", "'plain", "O'Neil"]
    safe = [spreadsheet_safe(name) for name in ids]
    assert not any(name[0] in "=+-@" for name in safe)
    assert read("demand", saved(text(None, [(name, 1) for name in safe]))) == sorted((name, 1) for name in ids)


def test_a_table_too_large_is_refused_with_its_size(saved, monkeypatch):
    monkeypatch.setattr(memory, "host_memory", lambda: 10**6)
    for content in (b"a,b,1\n" * 10**5, gzip.compress(b"a,b,1\n" * 10**5), zipped({"t": "a,b,1\n" * 10**5})):
        with pytest.raises(InputError, match="GB of memory"):
            read("ratings", saved(content))


@pytest.mark.parametrize("place", ["XFD300", "Z1048576"])
def test_a_stray_cell_far_away_takes_no_room(saved, monkeypatch, place):
    """The whole rectangle would not fit in this memory."""
    monkeypatch.setattr(memory, "host_memory", lambda: 10**7)
    book, content = openpyxl.load_workbook(io.BytesIO(workbook(data=[TABLES["ratings"][0], *RATINGS]))), io.BytesIO()
    book["data"][place] = "x"
    book.save(content)
    assert read("ratings", saved(content.getvalue())) == sorted(RATINGS)


@pytest.mark.parametrize(("cell", "shown"), [("#N/A", "#N/A"), ("#REF!", "#REF!"), ("=2+3", "#formula with no value")])
def test_a_cell_that_a_workbook_did_not_work_out_is_no_gap(saved, cell, shown):
    rows = [["Name", "Art", "Law", "Comment"], ["ann", 4, 2, cell], ["bo", 3, 5, None]]
    assert len(read("ratings", saved(workbook(data=rows)))) == 4
    rows[2][1] = cell
    with pytest.raises(InputError, match=f"cell B3 holds {shown}"):
        read("ratings", saved(workbook(data=rows)))
    assert len(read("ratings", saved(workbook(data=rows)), missing=shown)) == 3
    with pytest.raises(InputError, match=f"cell B3 holds {shown}"):
        read("minimum", saved(workbook(data=[["item", "min"], ["art", 1], ["law", cell]])))


def test_parquets_rarer_types_and_a_repeated_name(saved):
    name = uuid.UUID(int=2**127 + 5)
    columns = [pa.array([name.bytes], pa.binary(16)), ["art"], np.array([4.5], np.float16), ["a"], ["b"]]
    pq.write_table(pa.table(columns, names=["user", "item", "rating", "remark", "remark"]), content := io.BytesIO())
    assert read("ratings", saved(content.getvalue())) == [(str(name), "art", 4.5)]


def test_json_with_half_a_character_is_read_and_too_deep_is_refused(saved):
    assert read("ratings", saved(r'{"user": "a", "item": "b", "rating": 1, "comment": "\ud83d"}')) == [("a", "b", 1)]
    with pytest.raises(InputError, match="line 1"):
        read("ratings", saved('{"user": ' + "[" * 100_000 + "]" * 100_000 + "}"))


def test_input_past_a_limit_is_refused(saved):
    names = list(map(str, range(20_000)))
    for content in (text(names, [names]), json_lines(names, [names])):
        with pytest.raises(InputError, match="the limit is 16,384"):
            read("ratings", saved(content))
    texts = pa.DictionaryArray.from_arrays(np.zeros(10**6, np.int32), ["y" * 10**7])
    pq.write_table(pa.table({"terms": texts}), content := io.BytesIO())
    with pytest.raises(InputError, match="GB of memory"):
        read("ratings", saved(content.getvalue()))
