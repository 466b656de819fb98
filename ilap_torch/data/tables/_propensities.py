"""A log's column of propensities: the chance with which each row's item was chosen. It is never one of values."""

import numpy as np

from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._numbers import Distinct
from ilap_torch.data.tables._reading import Entries
from ilap_torch.data.tables._scales import GAPS
from ilap_torch.data.tables._table import Table


def find(table: Table) -> None:
    """Give the role to a column that is headed so, unless the user has given it."""
    if not table.given("propensity"):
        table.roles |= {column: "propensity" for column in table.free if column.is_named(roles.PROPENSITY)}
    if len(columns := table.given("propensity")) > 1:
        answers = (
            {"role": table.as_roles("ignore", *(each for each in columns if each is not own))} for own in columns
        )
        raise table.error("several columns may hold the propensities.", *answers)


def propensities(table: Table, entries: Entries) -> np.ndarray | None:
    """Return those of the entries [K] if there is such a column, with NaN for an empty cell."""
    if not table.given("propensity"):
        return None
    [column] = table.given("propensity")
    cells = Distinct(table.grid, table.cells.iloc[entries.rows][[column.place]])
    is_percent = cells.text.str.endswith("%").to_numpy(bool)
    cells.text = cells.text.str.removesuffix("%").str.strip()
    chances = cells.numbers("propensity", table.words.options, cells.text.isin(GAPS)) / np.where(is_percent, 100, 1)
    cells.refuse((chances <= 0) | (chances > 1), "the propensity {} must be above 0 and at most 1, or empty.")
    return cells.expanded(chances)[:, 0]
