"""This module turns the caller's ids into the pairs that may be offered."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import issparse

from ilap_torch.core.frames import is_pandas, matrix_in_order
from ilap_torch.market import Allowed
from ilap_torch.provider._vocabulary import Vocabulary, as_list


def allowed(eligible: Any, users: Vocabulary, items: Vocabulary) -> Any:
    """Return a mapping as lists, and a frame in id order."""
    if is_pandas(eligible) and eligible.ndim == 1:
        eligible = eligible.to_dict()
    # SciPy's dictionary of keys is a mapping too.
    if issparse(eligible) or not isinstance(eligible, Mapping):
        return matrix_in_order(eligible, users.ids, items.ids, "eligible")
    limited = users.places(list(eligible))
    lists = [as_list(each) for each in eligible.values()]
    listed = items.places([item for each in lists for item in each])
    return Allowed(limited, np.unique(np.repeat(limited, list(map(len, lists)) or 0) * len(items) + listed))
