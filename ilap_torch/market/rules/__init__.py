"""Rules beyond capacities, demands and minimums.

    _limit, _given     what a caller states, checked and turned into rules
    _rule, _counts,    each `Rule` states rows of a linear program over any list of pairs
    _kinds
    _stages            the objectives in their order, and then the prices
    _search, _pairs    one objective, listing more pairs where the duals call for them
    _network, _milp    the two back ends, which see rows and know no rule by name
    _obstacles         which rows stand between a user and an item

The back ends are imported only when a market has rules.
"""

from ilap_torch.market.rules._given import Positions, with_rules
from ilap_torch.market.rules._limit import Limit
from ilap_torch.market.rules._obstacles import first_choice_obstacles, limit_counts
from ilap_torch.market.rules._rule import Rules

__all__ = ["Limit", "Positions", "Rules", "first_choice_obstacles", "limit_counts", "with_rules"]
