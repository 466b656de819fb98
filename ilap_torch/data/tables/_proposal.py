"""Fill in what a layout leaves open, and list the doubts. A proposal with none accounts for the whole sheet."""

from collections.abc import Iterator
from dataclasses import replace

from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._apply import SHAPES, get_ready
from ilap_torch.data.tables._column import PROSE, Column, Columns, apart
from ilap_torch.data.tables._entries import heads_of
from ilap_torch.data.tables._grid import LIST, Grid, Question
from ilap_torch.data.tables._header import find_table
from ilap_torch.data.tables._ids import Known, listed
from ilap_torch.data.tables._layout import ROLES, Layout
from ilap_torch.data.tables._scales import propose_scale
from ilap_torch.data.tables._shapes import PAIR, Guess, guess_shape
from ilap_torch.data.tables._table import Table
from ilap_torch.data.tables._times import holds_times
from ilap_torch.data.tables._titles import item_in
from ilap_torch.data.tables._users import propose_users
from ilap_torch.data.tables._words import Words


def propose(grid: Grid, layout: Layout, known: Known, is_feedback: bool) -> tuple[Table, list[Question]]:
    """Return the table with a role for every column and a layout that states all of it, and the doubts.

    If the known items lead to doubts, it is tried without them as evidence. So they never make a reading worse.
    """
    tried = []
    for evidence in [known, Known()] if known.ids else [known]:
        own = replace(grid, notes=list(grid.notes))
        own_evidence = Known() if layout.transpose else evidence
        table = find_table(own, Words(layout, own_evidence), layout, PAIR)
        doubts: list[Question] = []
        try:
            for doubt in [] if table.cells.empty else _fill_in(table, known, is_feedback):
                doubts.append(doubt)
        except Question as question:
            doubts.append(question)
        table.roles |= dict.fromkeys(table.free, "ignore")
        stated = [each for role in ROLES for each in table.as_roles(role, *table.given(role))["role"]]
        table.layout = replace(table.layout, role=tuple(stated), sheet=grid.sheet)
        table.words = Words(table.layout, known)
        if not doubts:
            return table, doubts
        tried.append((table, doubts))
    return tried[0]


def _fill_in(table: Table, known: Known, is_feedback: bool) -> Iterator[Question]:
    is_closed = _take_stated_roles(table)
    _find_named_extras(table)
    shape = _stated_shape(table)
    table.settle(shape=shape)
    if shape == "wide":
        item_role = "user" if table.layout.transpose else "value"
        table.roles |= dict.fromkeys(table.given("item"), item_role)
    if shape in ("wide", "choices") and is_closed:
        guess = Guess(shape, {})
    else:
        guess = guess_shape(table, shape)
    yield from guess.doubts
    table.roles |= guess.roles
    table.settle(shape=guess.shape)
    if guess.shape == "long" and not table.given("value", "bought"):
        table.settle(value=1)
    for column in table.given("choice"):
        table.settle(list_separator=column.separator and column.separator.replace("\n", "\\n"))
    if guess.shape != "long":
        yield from propose_users(table, is_feedback)
    if table.layout.transpose:
        table.roles |= dict.fromkeys(table.given("user"), "item")
    elif table.layout.answers != "last" or (table.given("user") and apart(*table.given("user")) < 1):
        _find_time(table)

    table.words = Words(table.layout, known)
    if not (is_closed or table.layout.transpose):
        yield from _account_for_items(table, is_feedback)
    table.require_even_rows()
    get_ready(table)
    yield from propose_scale(table)


def _take_stated_roles(table: Table) -> bool:
    """Return whether the columns of answers are given by a range or by several letters, and so are all there are."""
    layout = table.layout
    shape = layout.shape or ("wide" if layout.transpose else "long")
    role_count = 3 if layout.value is None else 2
    table.choose(SHAPES[shape][:role_count], open_ended=shape != "long")
    for name in layout.aside or ():
        named = [column for column in table.free if column in table.called(name) or name == str(column.place + 1)]
        table.roles |= dict.fromkeys(named, "ignore")
    by_letter = []
    for name, role in layout.roles():
        columns = table.find(name)
        table.roles |= dict.fromkeys(columns, role)
        if role in ("value", "choice") and name.isupper() and all(column.title != name for column in columns):
            by_letter += columns
    return len(by_letter) > 1 or not table.free


def _stated_shape(table: Table) -> str | None:
    layout = table.layout
    if layout.transpose or layout.shape:
        return layout.shape or "wide"
    if table.given("choice") or layout.list_separator:
        return "choices"
    # One who overrules the reader may well call a column of ratings an item.
    if len(table.given("value")) > 1 or sum(column.has_values for column in table.given("item")) > 1:
        return "wide"
    if table.given("item", "price") or layout.value is not None:
        return "long"
    if table.given("value") and not table.free:
        return "wide"
    return None


def _find_named_extras(table: Table) -> None:
    """Find a log's propensities, and its prices with what was bought. One that also has ratings is a log of those."""
    patterns = {"propensity": roles.PROPENSITY}
    has_ratings = table.given("value") or any(roles.REWARD.tier(column.name) for column in table.free)
    has_both = all(any(column.is_named(each) for column in table.free) for each in (roles.PRICE, roles.BOUGHT))
    if table.given("price", "bought") or (has_both and not has_ratings):
        table.roles |= dict.fromkeys(table.given("value"), "bought")
        patterns |= {"price": roles.PRICE, "bought": roles.BOUGHT}
    for role, pattern in patterns.items():
        table.roles |= dict.fromkeys(table.given(role) or [c for c in table.free if c.is_named(pattern)], role)


def _find_time(table: Table) -> None:
    """A table is of use without its times, so a column that is unclear gets only a note."""
    for column in [] if table.given("time") else sorted(table.free, key=lambda each: not each.is_named(roles.TIMELY)):
        if holds_times(column.cells, column.name):
            table.roles[column] = "time"
            return
        if column.is_named(roles.TIMELY) and column.sample:
            table.grid.notes.append(f"{column.shown} holds no times that can be read, such as 2024-12-31")


def _account_for_items(table: Table, is_feedback: bool) -> Iterator[Question]:
    """Yield a doubt if the items stand anywhere else than the proposal has them."""
    known = table.words.known
    role = "choice" if table.layout.shape == "choices" else "value"
    taken = [column for column in table.given(role) if column.sample]
    headed = [column for column in table.columns if column.title in known and not column.title.isdigit()]
    if len(headed) > 1 and table.layout.shape != "wide" and not table.layout.role:
        yield table.error(f"{headed[0].shown} is an item, so its column may hold ratings.", {"shape": "wide"})
    if table.layout.shape == "long" or not taken:
        return
    if role == "choice":
        others = _like_choices(table, taken)
    else:
        others = _like_items(table, taken, is_feedback)
    if others:
        answers = table.as_roles(role, *table.given(role), *others), table.as_roles("ignore", *others)
        yield table.error(f"{listed([column.shown for column in others])} may hold answers too.", *answers)
    if table.layout.role or table.layout.columns:
        return
    strange = [column for column in taken if not (column.separator or any(map(known.match, column.vocabulary)))]
    if role == "choice" and 0 < len(strange) < len(taken) and len(strange[0].sample) > 1 and not is_feedback:
        cell = strange[0].sample[0]
        problem = f"{strange[0].shown} holds no known item. For {cell!r} the nearest is {known.nearest(cell)!r}."
        yield table.error(problem, table.as_roles("choice", *strange), table.as_roles("ignore", *strange))
    if role == "value" and table.has_header and not any(item_in(each.title, known) for each in taken):
        yield from _doubt_grid_of_no_items(table)


def _doubt_grid_of_no_items(table: Table) -> Iterator[Question]:
    """No known item heads a column of values, so yield a doubt if the items stand in the cells of another."""
    known = table.words.known
    users = table.given("user")
    for column in users + table.free:
        is_text = column.kind != "number"
        holds_items = is_text and 2 * sum(cell in known for cell in column.sample) > len(column.sample)
        if column in users and (holds_items or roles.ITEM.tier(column.name)):
            yield table.error("the rows may be items.", {"transpose": True}, table.as_roles("user", column))
        elif is_text and column.sample and _mentions(column, known):
            answers = table.as_roles("choice", column), table.as_roles("ignore", column)
            yield table.error(f"{column.shown} names items, so it may hold the choices.", *answers)


def _mentions(column: Column, items: Known) -> bool:
    """Say whether at least half of the column's cells name one of these items."""
    return 2 * sum(bool(item_in(cell, items)) for cell in column.sample) >= len(column.sample)


def _like_choices(table: Table, taken: Columns) -> Columns:
    """Return the columns with no role that mention items. Nothing can come before a numbered first choice."""
    words = {part for column in taken for cell in column.vocabulary for part in LIST.split(cell)}
    items = Known(words | table.words.known.ids)
    start = min((column.place for column in taken if column.heading.place == 1), default=-1)
    able = [c for c in table.free if c.place > start and c.sample and not c.has_values and c.length <= PROSE]
    able = [column for column in able if not column.is_named(roles.COMMENTS)]
    return [column for column in able if _mentions(column, items)]


def _like_items(table: Table, taken: Columns, is_feedback: bool) -> Columns:
    """Return the columns with no role that are on the ratings' scale, if a known item may be missing under them."""
    known = table.words.known
    absent = known.ids - {known.match(item) for _, item in heads_of(table, table.given("value"), known)}
    top = max([5, *(column.top for column in taken)])
    aside = roles.PERSONAL, roles.TOTALS, roles.INDEXES, roles.LOAD, *roles.PERSON.names
    alike = [c for c in table.free if c.title and c.has_values and c.kind == taken[0].kind and c.top <= top]
    alike = [column for column in alike if not (column.is_named(*aside) or column.counts_rows)]
    # Feedback on items that are no longer offered still teaches.
    if is_feedback and known.ids and not any("[" in column.title for column in taken):
        table.roles |= dict.fromkeys(alike, "value")
    return [column for column in alike if absent and column not in table.roles]
