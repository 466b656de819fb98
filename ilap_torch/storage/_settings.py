"""Spell out the settings that an older run or provider had in effect. Reading a run's config needs no torch."""

from typing import Any


def settings_of_version_5(options: dict[str, Any], pricing: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return an algorithm's options and a pricing rule's, for format 5 or earlier.

    ILAP's alternation then always began from all ones, and the paper's discount had no cap.
    """
    if {"search", "alternations", "radius"} <= options.keys():
        options = {"start": "ones"} | options
    if pricing.get("name") == "paper":
        pricing = pricing | {"capped": False}
    return options, pricing
