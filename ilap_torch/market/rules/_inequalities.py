"""This module joins the rows of several rules into one matrix."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import block_diag, csc_array, hstack, vstack

from ilap_torch.market._allocation import NO_PAIRS, Allocation, places_among
from ilap_torch.market.rules._rule import Rows, Rule


class Inequalities:
    """These say that `low` <= `matrix` @ x <= `high` [R], where x says which of the sorted `pairs` [K] are allocated.

    After the pairs, x has the rules' switches. Each row [R] has its rule's number in `owners`, and its key in `keys`.
    """

    def __init__(self, rules: Sequence[Rule], pairs: Allocation) -> None:
        self.rules = rules
        self.pairs = pairs
        self.size = len(pairs.users)
        blocks = [rule.rows(pairs) for rule in rules]
        self.owners = np.repeat(np.arange(len(rules)), [len(rows.keys) for rows in blocks])
        self.keys = np.concatenate([rows.keys for rows in blocks])
        self.low = np.concatenate([rows.low for rows in blocks])
        self.high = np.concatenate([rows.high for rows in blocks])

        widths = [self.size + len(rule.switches(NO_PAIRS)) for rule in rules]
        parts = list(map(_matrix, blocks, widths))
        of_pairs = vstack([part[:, : self.size] for part in parts])
        of_switches = block_diag([part[:, self.size :] for part in parts])
        self.matrix = csc_array(hstack([of_pairs, of_switches]))

    def says(self, row: int, upper: bool) -> str:
        return self.rules[self.owners[row]].says(int(self.keys[row]), upper)

    def variables(self, allocated: Allocation) -> np.ndarray:
        """Return x as it is when these pairs are allocated."""
        held = places_among(allocated, self.pairs) >= 0
        return np.concatenate([held, *(rule.switches(allocated) for rule in self.rules)], dtype=np.float64)


def _matrix(rows: Rows, width: int) -> csc_array:
    if rows.coefficients is None:
        coefficients = np.ones(len(rows.rows))
    else:
        coefficients = rows.coefficients
    return csc_array((coefficients, (rows.rows, rows.columns)), shape=(len(rows.keys), width), dtype=np.float64)
