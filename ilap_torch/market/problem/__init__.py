"""The problem: a caller's values and limits, checked. None of it needs torch."""

from ilap_torch.market.problem._footprint import candidate_bytes, clearing_bytes, require_room
from ilap_torch.market.problem._labels import aligned, unlabelled
from ilap_torch.market.problem._lp import Duals, Limits, Subproblem
from ilap_torch.market.problem._market import (
    MOST_SEATS,
    Allocation,
    Allowed,
    Cleared,
    Market,
    Offer,
    flat_keys_of,
    numeric_array,
    require_sound,
    whole_numbers,
)
from ilap_torch.market.problem._values import (
    AnyValues,
    Device,
    Stated,
    checked_values,
    eligible_pairs,
    eligible_rows,
    require_finite,
    with_eligibility,
    worth,
)

__all__ = [
    "MOST_SEATS",
    "Allocation",
    "Allowed",
    "AnyValues",
    "Cleared",
    "Device",
    "Duals",
    "Limits",
    "Market",
    "Offer",
    "Stated",
    "Subproblem",
    "aligned",
    "candidate_bytes",
    "checked_values",
    "clearing_bytes",
    "eligible_pairs",
    "eligible_rows",
    "flat_keys_of",
    "numeric_array",
    "require_finite",
    "require_room",
    "require_sound",
    "unlabelled",
    "whole_numbers",
    "with_eligibility",
    "worth",
]
