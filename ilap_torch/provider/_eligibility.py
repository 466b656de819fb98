"""From the caller's ids to the pairs that may, or may not, be offered."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import issparse

from ilap_torch.core.errors import InputError
from ilap_torch.core.frames import is_pandas, matrix_in_order, side_by_side
from ilap_torch.market import Allowed
from ilap_torch.provider._vocabulary import Vocabulary, as_list


def allowed(eligible: Any, users: Vocabulary, items: Vocabulary) -> Any:
    """A mapping as lists, and a frame in id order."""
    if is_pandas(eligible) and eligible.ndim == 1:
        eligible = eligible.to_dict()
    # SciPy's dictionary of keys is a mapping too.
    if issparse(eligible) or not isinstance(eligible, Mapping):
        return matrix_in_order(eligible, users.ids, items.ids, "eligible")
    limited, lists = users.places(list(eligible)), [as_list(each) for each in eligible.values()]
    listed = items.places([item for each in lists for item in each])
    return Allowed(limited, np.unique(np.repeat(limited, list(map(len, lists)) or 0) * len(items) + listed))


def excluded_keys(excluded: Any, users: Vocabulary, items: Vocabulary) -> np.ndarray:
    """Ascending flat keys, from (user_ids, item_ids)."""
    # A list of two tuples is more likely two pairs, which would be misread in silence.
    listed = isinstance(excluded, list) and not any(isinstance(each, tuple) for each in excluded)
    if not (listed or isinstance(excluded, tuple)) or len(excluded) != 2:
        raise InputError("excluded must be (user_ids, item_ids). For a list of pairs, pass tuple(zip(*pairs)).")
    rows, columns = places_of_pairs(excluded[0], excluded[1], users, items)
    return np.unique(rows * len(items) + columns)


def places_of_pairs(user_ids: Any, item_ids: Any, users: Vocabulary, items: Vocabulary) -> tuple[np.ndarray, ...]:
    """One user may stand against many items, or one item against many users."""
    user_ids, item_ids = side_by_side(user_ids=user_ids, item_ids=item_ids)
    rows, columns = users.places(user_ids), items.places(item_ids)
    if len(rows) != len(columns) and 1 not in (len(rows), len(columns)):
        raise InputError(f"There are {len(rows)} user ids and {len(columns)} item ids. Give one of each a pair.")
    return np.broadcast_arrays(rows, columns)
