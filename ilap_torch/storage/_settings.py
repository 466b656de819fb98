"""Spell out the settings that an older run or provider had in effect. Reading a run's config needs no torch."""

from typing import Any

_PRICING_TARGETS = {
    "equilibrium": "ilap_torch.policies.Pricing",
    "paper": "ilap_torch.policies.PaperPricing",
    "risk": "ilap_torch.policies.RiskPricing",
}
# By the last word of an algorithm's name.
_USUAL_PRICINGS: dict[str, dict[str, Any]] = {
    "ilap": {"name": "paper", "nu": None, "capped": True},
    "bayes": {"name": "risk", "risk": 0.01},
}


def settings_of_version_5(options: dict[str, Any], pricing: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return an algorithm's options and a pricing rule's, for format 5 or earlier.

    ILAP's alternation then always began from all ones, and the paper's discount had no cap.
    """
    if {"search", "alternations", "radius"} <= options.keys():
        options = {"start": "ones"} | options
    if pricing.get("name") == "paper":
        pricing = pricing | {"capped": False}
    return options, pricing


def config_of_version_6(config: dict[str, Any]) -> dict[str, Any]:
    """Return a run's config of format 6 or earlier, with the classes that it had in effect.

    Those formats kept any `_target_` of the market and the pricing rule, but did not use it.
    """
    market = config["market"] | {"_target_": "ilap_torch.simulation.MarketRule"}
    pricing = config["pricing"] | {"_target_": _PRICING_TARGETS.get(config["pricing"].get("name"))}
    trainer = {"callbacks": None} | config["trainer"]
    return config | {"market": market, "pricing": pricing, "trainer": trainer}


def request_of_version_6(config: dict[str, Any]) -> dict[str, Any]:
    """Return what a command says now to ask for a run that has no record of its request."""
    algorithm = config["algorithm"]
    pricing = config["pricing"]
    kind = str(algorithm.get("name")).rpartition("_")[2]
    usual = {"floor": 0.0} | _USUAL_PRICINGS.get(kind, {"name": "equilibrium"})
    if usual.items() <= pricing.items():
        pricing = {"name": "own", "_target_": None}
    if kind == "ilap":
        algorithm = algorithm | {"horizon": None}
    return config | {"algorithm": algorithm, "pricing": pricing}
