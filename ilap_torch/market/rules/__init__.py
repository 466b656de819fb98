"""Rules: each states rows of the linear program over any list of pairs. The back ends know none of them by name."""

from ilap_torch.market.rules._counts import Counts, Grouping
from ilap_torch.market.rules._given import given_counts
from ilap_torch.market.rules._inequalities import Inequalities
from ilap_torch.market.rules._kinds import Closable, Pinned, Together
from ilap_torch.market.rules._limit import Limit
from ilap_torch.market.rules._roster import Positions, Roster, by_id, given_by_id, given_pairs, listed, paired
from ilap_torch.market.rules._rule import Rents, Rows, Rule

__all__ = [
    "Closable",
    "Counts",
    "Grouping",
    "Inequalities",
    "Limit",
    "Pinned",
    "Positions",
    "Rents",
    "Roster",
    "Rows",
    "Rule",
    "Together",
    "by_id",
    "given_by_id",
    "given_counts",
    "given_pairs",
    "listed",
    "paired",
]
