"""Invented markets, written as forms and organisers write them: in any layout, language and dialect."""

# ruff: noqa: RUF001
import csv
import io
import unicodedata
from collections import namedtuple

import numpy as np
import openpyxl

Language = namedtuple("Language", "page items given family heads choice wordy days words")
HEADS = (
    "time",
    "user",
    "given",
    "family",
    "class",
    "year",
    "load",
    "comment",
    "item",
    "value",
    "seats",
    "teacher",
    "rate",
)


def language(page, items, given, family, heads, choice, wordy, days, words):
    items, given, family, heads, wordy, days, words = (
        each.split("|") for each in (items, given, family, heads, wordy, days, words)
    )
    return Language(page, items, given, family, dict(zip(HEADS, heads, strict=True)), choice, wordy, days, words)


LANGUAGES = [
    language(
        "cp1252",
        "Art|Chess|Choir|Drama|First aid|Film, TV|Robotics|Yoga|Café club|3D printing",
        "Red|Blue|Green|Amber|Jade|Ruby|Olive|Coral",
        "North|South|East|West|Hill|Brook|Field|Stone",
        "Submitted on|Who are you?|First name|Last name|Form|School year|How many?|More to say?|Activity|Keenness|Max"
        "|Led by|Rate each club",
        "Choice {}",
        "Which would you like most?|And if that is full?|And if both are full?|As a last resort?",
        "Monday|Tuesday|Friday",
        "Love it|Fine|Rather not",
    ),
    language(
        "cp1252",
        "Töpfern|Schach|Chor|Fußball|Erste Hilfe|Nähen|Robotik|Kunst|Bühne|Garten",
        "Rot|Blau|Grün|Gelb|Weiß|Braun|Lila|Grau",
        "Nord|Süd|Ost|Berg|Bach|Feld|Stein|Höhe",
        "Zeitstempel|Schüler|Vorname|Nachname|Klasse|Jahrgang|Anzahl|Anmerkung|Kurs|Punkte|Plätze|Leitung|Bewerte",
        "{}. Wunsch",
        "Was möchtest du am liebsten?|Und wenn das voll ist?|Und sonst?|Zur Not?",
        "Montag|Dienstag|Freitag",
        "sehr gern|geht so|ungern",
    ),
    language(
        "cp1252",
        "Théâtre|Échecs|Chorale|Poterie|Cinéma|Jardin|Robotique|Arts d'été|Vélo|Danse",
        "Rouge|Bleu|Vert|Doré|Rosé|Brun|Gris|Écru",
        "Nord|Sud|Forêt|Rivière|Champ|Pierre|Côte|Vallée",
        "Horodateur|Élève|Prénom|Nom|Classe|Année|Nombre voulu|Remarque|Atelier|Avis|Effectif|Animé par|Notez",
        "Vœu n°{}",
        "Que préférez-vous ?|Et s'il est complet ?|Et sinon ?|En dernier recours ?",
        "Lundi|Mardi|Vendredi",
        "j'adore|pourquoi pas|bof",
    ),
    language(
        "cp1250",
        "Szachy|Chór|Piłka nożna|Żeglarstwo|Teatr|Łucznictwo|Robotyka|Śpiew|Taniec|Rzeźba",
        "Czerwony|Żółty|Biały|Zielony|Różowy|Szary|Złoty|Błękitny",
        "Północ|Południe|Wschód|Zachód|Góra|Łąka|Pole|Dąb",
        "Sygnatura czasowa|Uczeń|Imię|Nazwisko|Klasa|Rocznik|Ile zajęć|Uwagi|Zajęcia|Ocena|Miejsca|Prowadzący|Oceń",
        "Wybór {}",
        "Co wolisz najbardziej?|A jeśli brak miejsc?|A potem?|W ostateczności?",
        "Poniedziałek|Wtorek|Piątek",
        "bardzo chcę|może być|nie chcę",
    ),
    language(
        "cp1251",
        "Шахматы|Хор|Театр|Футбол|Рисование|Первая помощь|Роботы|Танцы|Кино|Йога",
        "Красный|Синий|Зелёный|Белый|Серый|Жёлтый|Рыжий|Алый",
        "Север|Юг|Восток|Запад|Холм|Ручей|Поле|Камень",
        "Отметка времени|Ученик|Имя|Фамилия|Класс|Год|Сколько|Комментарий|Кружок|Оценка|Мест|Ведущий|Оцените",
        "{}-й выбор",
        "Что вы хотите больше всего?|А если мест нет?|А потом?|В крайнем случае?",
        "Понедельник|Вторник|Пятница",
        "очень хочу|можно|не хочу",
    ),
    language(
        "cp932",
        "美術|将棋|合唱|演劇|サッカー|茶道|ロボット|書道|映画|ダンス",
        "赤|青|緑|白|黒|紫|金|銀",
        "北|南|東|西|山|川|野|石",
        "タイムスタンプ|生徒|名|姓|クラス|学年|希望数|備考|講座|点数|定員|担当|評価してください",
        "第{}希望",
        "一番やりたいのは?|満員の場合は?|その次は?|最後の候補は?",
        "月曜|火曜|金曜",
        "ぜひ|まあまあ|いやだ",
    ),
]
LAYOUTS = (
    *("long", "grid", "form grid", "stacked", "questioned", "ranks", "own words"),
    *("choices", "wordy", "list", "no header", "periods", "period grid"),
)
ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "page", "xlsx"

# `ratings` maps (the parts of a user's name, item) to the reward. `answers` and `roles` are what the organiser
# could say. The last row has `tallies` or not.
Sheet = namedtuple("Sheet", "rows seats ratings periods answers language roles tallies")


def random_sheet(rng, layout, strays=True):
    """A market in this layout. With `strays`, columns of numbers on the ratings' own scale stand beside it too."""
    lang = LANGUAGES[rng.integers(len(LANGUAGES))]
    heads, n, m = lang.heads, rng.integers(6, 40), rng.integers(6, 11)
    items = rng.permutation(lang.items)[:m].tolist()
    names = [(lang.given[k // 8], lang.family[k % 8]) for k in rng.permutation(64)[:n]]
    naming = rng.choice(["whole", "mail", "number", "split"])
    if naming != "split":
        spell = {"whole": lambda k: " ".join(names[k]), "mail": "p{}@example.org".format, "number": "S{:04}".format}
        names = [(spell[naming](k),) for k in range(n)]
    elif len({name[0] for name in names}) == n or len({name[1] for name in names}) == n:
        names[0] = names[1][0], names[2][1] + "a"
        names[3] = names[4][0] + "a", names[5][1]
    who = [heads["given"], heads["family"]] if naming == "split" else [heads["user"]]
    top, answers, ratings, periods = rng.integers(2, 5), {}, {}, {}

    def answer():
        """One user's cells, and the rewards that they mean."""
        if layout in ("periods", "period grid"):
            orders = [rng.permutation(items[3 * day : 3 * day + 3]).tolist() for day in range(2)]
            worth = {item: (3 - place) / 3 for order in orders for place, item in enumerate(order)}
            places = [lang.choice.format(round(4 - 3 * worth[item])) for item in items[:6]]
            return (orders[0] + orders[1] if layout == "periods" else places), worth
        if layout in ("ranks", "choices", "wordy", "list", "no header"):
            order = rng.permutation(items)[: top if not ratings or rng.random() < 0.7 else rng.integers(1, top + 1)]
            order = order.tolist()
            worth = {item: (top - place) / top for place, item in enumerate(order)}
            if layout == "ranks":
                return [ranked.format(order.index(item) + 1) if item in order else "" for item in items], worth
            return ([joint.join(order)] if layout == "list" else order + [""] * (top - len(order))), worth
        stars = {item: int(rng.integers(1, 4 if layout == "own words" else 6)) for item in items if rng.random() < 0.85}
        stars = stars or {items[0]: 2}
        show = (lambda k: lang.words[3 - k]) if layout == "own words" else str
        return [show(stars[item]) if item in stars else "" for item in items], stars

    ranked, joint = rng.choice(["{}", "{}.", "#{}", lang.choice]), rng.choice(["; ", ";", " > ", " | "])
    titles = {
        "form grid": [f"{heads['rate']} [{item}]" for item in items],
        "choices": [lang.choice.format(place + 1) for place in range(top)],
        "no header": [""] * top,
        "wordy": lang.wordy[:top],
        "list": lang.wordy[:1],
        "periods": [f"{day} {lang.choice.format(place + 1)}" for day in lang.days[:2] for place in range(3)],
        "period grid": [f"{lang.days[k // 3]} [{item}]" for k, item in enumerate(items[:6])],
    }.get(layout, items)
    if "period" in layout:
        periods = {item: k // 3 for k, item in enumerate(items[:6])}
    answers["scale"] = "numbers" if layout in LAYOUTS[:5] else "ranks"
    if layout == "own words":
        answers["scale"] = ",".join(f"{word}={3 - k}" for k, word in enumerate(lang.words))

    body, each_user = [], layout not in ("long", "no header")
    again = [names[rng.integers(n)]] if each_user and naming != "split" and rng.random() < 0.3 else []
    for name in [*again, *names]:
        cells, worth = answer()
        ratings = {key: value for key, value in ratings.items() if key[0] != name}
        ratings |= {(name, item): value for item, value in worth.items()}
        body.append((name, cells))
    if layout == "no header":
        rows = [[*name, *filter(None, cells)] for name, cells in body]
        roles = ["user"] * len(who) + ["choice"] * top
    else:
        rows, roles = with_strays(rng, lang, layout, who, titles, body, strays)
    answers["joint"] = str(joint).strip()
    tallies = layout in ("grid", "form grid", "ranks", "own words") and rng.random() < 0.3
    if tallies:
        counts = [str(sum(bool(row[k]) for row in rows[1:])) * (role == "value") for k, role in enumerate(roles)]
        counts[roles.index("user")] = str(rng.choice(["Count", "Total"]))
        rows.append(counts)
    seats = [[heads["item"], heads["teacher"], heads["seats"]]]
    seats += [[item, lang.family[rng.integers(8)], str(rng.integers(1, 9))] for item in items]
    order = rng.permutation(3) if rng.random() < 0.5 else [0, 2]
    return Sheet(rows, [[row[k] for k in order] for row in seats], ratings, periods, answers, lang, roles, int(tallies))


def with_strays(rng, lang, layout, who, titles, body, on_scale):
    heads, first_year = lang.heads, rng.choice([7, 2014])
    of_user = {
        "class": lambda: f"{rng.integers(5, 8)}{'ab'[rng.integers(2)]}",
        "year": lambda: str(first_year + rng.integers(3)),
        "load": lambda: str(rng.integers(1, 3)),
        "comment": lambda: f"{lang.wordy[rng.integers(4)]} {rng.integers(99)}, 7; 8" * (rng.random() < 0.3),
    }
    kinds = [kind for kind in ("time", *of_user) if rng.random() < 0.4 and (on_scale or kind != "load")]
    facts = {name: {kind: draw() for kind, draw in of_user.items()} for name, _ in body}
    if layout == "long":
        body = [(name, [item, cell]) for name, cells in body for item, cell in zip(titles, cells, strict=True) if cell]
        body, blocks = [body[k] for k in rng.permutation(len(body))], [[heads["item"]], [heads["value"]]]
    else:
        blocks = [titles]
    stamp = rng.choice(["2026-03-09 {}:{:02}", "3/19/2026 {}:{:02}:07", "19.03.2026 {}:{:02}"])
    parts = [(who, [name for name, _ in body])]
    parts += [(block, [cells[k : k + len(block)] for _, cells in body]) for k, block in enumerate(blocks)]
    for kind in kinds:
        times = [[stamp.format(10 + row // 120, row // 2 % 60)] for row in range(len(body))]
        parts.append(([heads[kind]], times if kind == "time" else [[facts[name][kind]] for name, _ in body]))
    parts = [parts[k] for k in rng.permutation(len(parts))] if rng.random() < 0.7 else parts
    if layout == "long" and not on_scale:
        # With no capacities, only the order can tell the users from the items.
        parts.sort(key=lambda part: part[0] != who)
    header = [[title for block, _ in parts for title in block]]
    if layout == "stacked":
        header = [
            [heads["rate"] * (title == titles[0]) if title in titles else title for title in header[0]],
            [title * (title in titles) for title in header[0]],
        ]
    elif layout == "questioned":
        header.append([f"{heads['rate']}: {title}?" for title in header[0]])
    role = "choice" if layout in ("choices", "wordy", "list", "periods") else "value"
    named = dict.fromkeys(titles, role) | dict.fromkeys(who, "user") | {heads["item"]: "item", heads["value"]: "value"}
    roles = [named.get(title, "ignore") for block, _ in parts for title in block]
    return header + [[cell for _, cells in parts for cell in cells[row]] for row in range(len(body))], roles


def with_clutter(rng, rows, lang):
    """The rows with a title and an empty row by chance."""
    rows = list(rows)
    if rng.random() < 0.3:
        rows.insert(rng.integers(2, len(rows)), [""] * rng.choice([0, len(rows[0])]))
    if rng.random() < 0.3:
        rows = [[f"{lang.heads['item']} 2026"], *[[]] * rng.integers(2), *rows]
    return rows


def as_saved(rng, rows, lang, encoding, case=str):
    rows = [[case(cell) for cell in row] for row in rows]
    if encoding == "xlsx":
        book, file = openpyxl.Workbook(), io.BytesIO()
        for row in rows:
            book.active.append([int(cell) if cell.isdecimal() else cell or None for cell in row])
        book.save(file)
        return file.getvalue()
    file = io.StringIO()
    csv.writer(
        file,
        delimiter=str(rng.choice([",", ";", "\t", "|"])),
        lineterminator=str(rng.choice(["\n", "\r\n"])),
        quoting=csv.QUOTE_ALL if rng.random() < 0.2 else csv.QUOTE_MINIMAL,
    ).writerows(rows)
    if encoding == "page":
        return file.getvalue().encode(lang.page)
    return unicodedata.normalize("NFD" if rng.random() < 0.1 else "NFC", file.getvalue()).encode(encoding)


def generators(label, count, first=0):
    return (np.random.default_rng([first + seed, *label.encode()]) for seed in range(count))
