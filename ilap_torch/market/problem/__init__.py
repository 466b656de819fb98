"""This package checks a caller's values and terms, and certifies an answer. It loads torch only on need."""

from ilap_torch.market.problem._certificate import certified
from ilap_torch.market.problem._footprint import candidate_bytes, clearing_bytes, require_room
from ilap_torch.market.problem._gains import gains_are_values, gains_of_block, gains_of_pairs
from ilap_torch.market.problem._labels import aligned, unlabelled
from ilap_torch.market.problem._market import Allowed, AnyValues, Cleared, Device, Market, PricedAllocation, Stated
from ilap_torch.market.problem._spec import build_market
from ilap_torch.market.problem._values import (
    checked_values,
    eligible_pairs,
    eligible_rows,
    favourites,
    require_finite,
    with_eligibility,
    with_unlisted,
    worth,
)

__all__ = [
    "Allowed",
    "AnyValues",
    "Cleared",
    "Device",
    "Market",
    "PricedAllocation",
    "Stated",
    "aligned",
    "build_market",
    "candidate_bytes",
    "certified",
    "checked_values",
    "clearing_bytes",
    "eligible_pairs",
    "eligible_rows",
    "favourites",
    "gains_are_values",
    "gains_of_block",
    "gains_of_pairs",
    "require_finite",
    "require_room",
    "unlabelled",
    "with_eligibility",
    "with_unlisted",
    "worth",
]
