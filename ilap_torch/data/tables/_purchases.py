"""A log of purchases: a row for each offer, with its price and whether it was bought."""

import numpy as np

from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._numbers import parse_numbers, without_unit
from ilap_torch.data.tables._reading import Entries
from ilap_torch.data.tables._table import Table


def find(table: Table) -> bool:
    """Whether it is one. Then its two columns get their roles, and `bought` is read as the value.

    Unless the user says otherwise, a log that also has ratings is one of those.
    """
    asked = table.given("price", "bought")
    prices = table.given("price") or [column for column in table.free if column.is_named(roles.PRICE)]
    bought = table.given("bought", "value") or [column for column in table.free if column.is_named(roles.BOUGHT)]
    rated = table.given("value") or any(roles.REWARD.tier(column.name) for column in table.free)
    if not (asked or (prices and bought and not rated)):
        return False
    for role, columns in (("price", prices), ("bought", bought)):
        if len(columns) != 1:
            rivals = columns or [column for column in table.free if column.has_values]
            answers = ({"role": table.as_roles(role, column)} for column in rivals)
            raise table.error(f"a log of purchases needs one column with the role {role}.", *answers)
    table.roles |= {prices[0]: "price", bought[0]: "value"}
    return True


def prices(table: Table, entries: Entries) -> np.ndarray | None:
    """Of the entries [K], if they are purchases."""
    if not table.given("price", "bought"):
        return None
    if not table.given("price") or len(table.given("value")) != 1 or not table.given("item"):
        raise table.error("a log of purchases needs a row for each offer, with a user, an item, a price and bought.")
    [price], [bought], cells = table.given("price"), table.given("value"), table.cells.iloc[entries.rows]
    table.roles[bought] = "bought"
    for row in np.flatnonzero((entries.numbers != 0) & (entries.numbers != 1))[:1]:
        cell = cells[bought.place].iloc[row]
        raise table.grid.error(cells.index[row], f"{bought.shown} must be 1 or 0, or yes or no; found {cell!r}.")
    column = cells[price.place]
    numbers = without_unit(column.mask(column == "")).fillna("").to_frame()
    return parse_numbers(table.grid, numbers, "price", table.words.options)[:, 0]
