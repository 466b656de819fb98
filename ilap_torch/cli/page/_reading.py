"""This module holds what the page shows of a sheet: its grid, the best proposal, and any doubts."""

import shlex
from typing import Any

from ilap_torch.cli._files import Files
from ilap_torch.cli._preview import preview
from ilap_torch.cli.page._command import Submission, command_for
from ilap_torch.core.errors import InputError
from ilap_torch.data.tables import Layout, Question, Ratings, Table, Unsure, letters

# The page shows so many rows of data, and so many columns.
_ROWS = 8
_COLUMNS = 300
# A scale in words has at most so many.
_MOST_WORDS = 12


def reading_of(choices: Submission) -> dict[str, Any]:
    files = command_for("inspect", choices).files()
    try:
        ratings, _ = files.ratings()
    except Unsure as unsure:
        return _shown(unsure.table) | {"doubts": list(map(_doubt, unsure.doubts))}
    except Question as question:
        # A doubt about the sheet comes with its grid, so this one may be about the places, whose flags differ.
        table_name = "capacity" if _has_unread_places(files) else ""
        return {"doubts": [_doubt(question, table_name)]}
    if not len(ratings.stated().rewards):
        problem = f"{choices.sheet.name} has no answers in these rows."
        return _shown(files.main.taken[""]) | {"doubts": [_doubt(Question(problem))]}
    return _shown(files.main.taken[""]) | {"doubts": [], "market": _market(ratings)}


def _has_unread_places(files: Files) -> bool:
    path = files.options.capacities
    return path is not None and "capacity" not in files.table("capacity", path)[0].taken


def _shown(table: Table) -> dict[str, Any]:
    if table.grid.cells.empty:
        raise InputError(f"{table.grid.source} is empty.")
    roles, rows = preview(table, _ROWS, _COLUMNS)
    rated = table.given("value")
    words = {cell.lower() for column in rated for cell in column.vocabulary if table.words.kind(cell) != "number"}
    return {
        "layout": table.layout.stated(),
        "roles": roles,
        "all_roles": {letters(column.place): role for column, role in table.roles.items()},
        "rows": [row._asdict() for row in rows],
        "worths": {word: table.layout.words().get(word) for word in sorted(words)[:_MOST_WORDS]},
        "spare_columns": [column.title for column in table.given("ignore") if column.title],
        "note": table.note(),
    }


def _doubt(question: Question, table: str = "") -> dict[str, Any]:
    """An answer that wants numbers from the user is no button."""
    layout = Layout(table=table)
    answers = [answer for answer in question.answers if "=N" not in answer.get("scale", "")]
    return {
        "problem": question.problem,
        "table": table,
        "answers": [{"flags": shlex.join(layout.flags(answer)), "fields": answer} for answer in answers],
        "wants_worths": len(answers) < len(question.answers),
    }


def _market(ratings: Ratings) -> dict[str, Any]:
    return {
        "users": ratings.user_ids,
        "items": ratings.item_ids,
        "offered": list(dict.fromkeys(ratings.origins.get(item, item) for item in ratings.item_ids)),
        "periods": list(dict.fromkeys(ratings.periods.values())),
        "is_ranked": ratings.scale == "ranks",
    }
