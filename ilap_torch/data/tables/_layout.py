"""Find the header, the columns and the rows of data in a grid."""

from collections.abc import Sequence

import pandas as pd

from ilap_torch.core.errors import InputError
from ilap_torch.data.tables._numbers import looks_numeric
from ilap_torch.data.tables._options import Grid, ReadOptions
from ilap_torch.data.tables._roles import INCIDENTAL, INDEXES, Role, simplified

# How far down a header may be.
_HEAD_ROWS = 50
# A first row with one of these for its number is a broken row of data, not a header.
_MISSING = frozenset({"", "na", "nan", "null", "none", "inf", "infinity"})


class Layout:
    """Picks one column for each of `roles`; with `open_ended`, also every other column of numbers, or `of_any_kind`.

    After `body`, `spare` holds the other columns, and `names` every column's simplified header.
    """

    def __init__(
        self, grid: Grid, roles: Sequence[Role], open_ended: bool, options: ReadOptions, of_any_kind: bool = False
    ) -> None:
        self.grid, self.roles, self.open_ended, self.options = grid, roles, open_ended, options
        self.of_any_kind, self.spare = of_any_kind, pd.DataFrame()
        self.names: dict[int, str] = {}
        self.chosen = options.column_list()
        self.cure = f"Choose the {self._wanted()} columns with {options.spell('columns')}, by name or position."
        if (self.chosen and (len(self.chosen) > len(roles)) != open_ended) or 0 < len(self.chosen) < len(roles):
            raise InputError(f"{options.spell('columns')} must list the {self._wanted()} columns, in that order.")

    def _wanted(self) -> str:
        return ", ".join([role.label for role in self.roles] + ["feature"] * self.open_ended)

    def body(self) -> pd.DataFrame:
        """The rows of data, with the picked columns in the order of the roles."""
        grid = self.grid
        cells = pd.DataFrame({column: grid.cells[column].str.strip() for column in grid.cells})
        cells = cells[(cells != "").any(axis=1)]
        if cells.empty:
            return pd.DataFrame(columns=range(len(self.roles) + self.open_ended), dtype="str")
        header, line = grid.names, 1
        if header is None:
            header, line, cells = self._split_head(cells)
        filled = (cells != "").any()
        present = [column for column in cells if filled[column] or (header and header[column])]

        columns = self._pick(header, present, cells, line)
        self.spare = cells[[column for column in present if column not in columns]]
        self.names = {column: simplified(header[column]) if header else "" for column in present}
        if not self.chosen:
            self._check_widths(header, list(self.spare), cells)
        labels = [role.label for role in self.roles] + ["feature"] * (len(columns) - len(self.roles))
        shown = [repr(header[column]) if header and header[column] else f"column {column + 1}" for column in columns]
        grid.notes.append(", ".join(f"{label} = {name}" for label, name in list(zip(labels, shown, strict=True))[:6]))
        return cells[columns]

    def _split_head(self, cells: pd.DataFrame) -> tuple[list[str] | None, int, pd.DataFrame]:
        """The header if there is one, its line or the first row's, and the rows of data."""
        rows = cells.head(_HEAD_ROWS).to_numpy().tolist()
        start = next((place for place, row in enumerate(rows) if self._names_all(row)), None)
        has_header = start is not None
        if start is None:
            start = next((place for place, row in enumerate(rows) if not self._is_title(row)), 0)
            has_header = self._is_unknown_header(rows[start], cells.iloc[start + 1 :])
        if start:
            self.grid.notes.append(f"skipped the title at line {', '.join(map(str, cells.index[:start]))}")
        line, cells = cells.index[start], cells.iloc[start + has_header :]
        self.grid.notes.append(f"header at line {line}" if has_header else "no header")
        if not has_header:
            return None, line, cells
        repeated = (cells == rows[start]).all(axis=1)
        if repeated.any():
            self.grid.notes.append(f"skipped {repeated.sum()} repeats of the header, first at line {repeated.idxmax()}")
        return rows[start], line, cells[~repeated]

    def _is_title(self, row: list[str]) -> bool:
        filled = [cell for cell in row if cell]
        return len(filled) == 1 or (filled[0].startswith("#") and not any(map(looks_numeric, filled)))

    def _names_all(self, row: list[str]) -> bool:
        names = [simplified(cell) for cell in row]
        if self.chosen and not all(map(str.isdigit, self.chosen)):
            return all(simplified(name) in names for name in self.chosen if not name.isdigit())
        if self.open_ended and not _could_name_features(row):
            return False
        found = {column for role in self.roles for column in _matches(role, names)}
        return len(found) >= len(self.roles) and all(_matches(role, names) for role in self.roles)

    def _is_unknown_header(self, row: list[str], below: pd.DataFrame) -> bool:
        """Whether a first row with unfamiliar names is a header, rather than data."""
        if self.open_ended and not row[0] and _could_name_features(row):
            return True
        filled = {column: cell for column, cell in enumerate(row) if cell}
        if len(filled) < len(self.roles) or any(map(looks_numeric, filled.values())):
            return False
        if simplified([*filled.values()][: len(self.roles) + self.open_ended][-1]) in _MISSING:
            return False
        recurs = (below[list(filled)] == list(filled.values())).sum(axis=1)
        return not recurs.between(1, len(filled) - 1).any()

    def _pick(self, header: list[str] | None, present: list[int], cells: pd.DataFrame, line: int) -> list[int]:
        names = [simplified(name) for name in header or []]
        if self.chosen:
            return self._pick_chosen(names, cells.shape[1], line)
        picked: dict[Role, int] = {}
        for role in self.roles:
            matches = [column for column in _matches(role, names) if column not in picked.values()]
            if len(matches) > 1 and header:
                rivals = " and ".join(repr(header[column]) for column in matches)
                raise self.grid.error(line, f"both {rivals} could be the {role.label}. {self.cure}")
            if matches:
                picked[role] = matches[0]

        spare = [column for column in present if column not in picked.values()]
        missing = [role for role in self.roles if role not in picked]
        if header and (len(spare) > len(missing)) and not (self.open_ended and missing):
            spare = [column for column in spare if names[column] not in (INDEXES if self.of_any_kind else INCIDENTAL)]
        if len(spare) < len(missing) or (header and missing and len(spare) > len(missing) and not self.open_ended):
            raise self.grid.error(line, f"cannot tell which column holds the {missing[-1].label}. {self.cure}")
        picked.update(zip(missing, spare, strict=False))
        columns = [picked[role] for role in self.roles]
        return columns + self._features(spare[len(missing) :], cells, line) if self.open_ended else columns

    def _pick_chosen(self, names: list[str], width: int, line: int) -> list[int]:
        columns = []
        for name in self.chosen:
            if name.isdigit() and 1 <= int(name) <= width:
                columns.append(int(name) - 1)
            elif names.count(simplified(name)) == 1:
                columns.append(names.index(simplified(name)))
            else:
                raise self.grid.error(line, f"there is no single column {name!r}. {self.cure}")
        if len(set(columns)) < len(columns):
            raise InputError(f"{self.options.spell('columns')} lists a column twice.")
        return columns

    def _features(self, columns: list[int], cells: pd.DataFrame, line: int) -> list[int]:
        """The columns with any number near the top; the others are labels."""
        if self.of_any_kind and columns:
            return columns
        numeric = [column for column in columns if cells[column].head(_HEAD_ROWS).map(looks_numeric).any()]
        if not numeric:
            raise self.grid.error(line, f"found no column of numbers. {self.cure}")
        if skipped := [str(column + 1) for column in columns if column not in numeric]:
            self.grid.notes.append(f"skipped the text in column {', '.join(skipped)}")
        return numeric

    def _check_widths(self, header: list[str] | None, unused: list[int], cells: pd.DataFrame) -> None:
        """A cell that only some rows have, under no name, may be half of a number or an id with a comma."""
        last_named = max((column for column, name in enumerate(header or []) if name), default=-1)
        for column in unused:
            filled = cells[column] != ""
            if self.grid.names is None and column > last_named and (header or not filled.all()):
                line = filled.idxmax() if header or filled.mean() <= 0.5 else filled.idxmin()
                raise self.grid.error(
                    line,
                    "this row has a different number of cells from the header or the other rows. "
                    f"Put quotes around cells that hold the delimiter. Or: {self.cure}",
                )


def _matches(role: Role, names: list[str]) -> list[int]:
    """The columns in the surest tier of the role's names that has any."""
    tiers = ([column for column, name in enumerate(names) if name in tier] for tier in role.names)
    return next(filter(None, tiers), [])


def _could_name_features(row: list[str]) -> bool:
    """Feature names are words, or count up from 0 or 1 as pandas writes them."""
    numbers = [cell for cell in row if looks_numeric(cell)]
    counted = [[str(start + place) for place in range(len(numbers))] for start in (0, 1)]
    return (sum(map(bool, row)) > 1 or not row[0]) and numbers in counted
