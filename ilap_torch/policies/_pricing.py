"""Rules that lower the equilibrium prices, all by one amount, so that offers are accepted."""

from dataclasses import dataclass, fields
from math import log, sqrt
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from ilap_torch.core.errors import check_choice, check_number, check_options
from ilap_torch.core.shards import shards

USUAL_RISK = 0.01


class Quote(NamedTuple):
    """One instance's allocation, as a rule sees it.

    `prices`, `mean` and `deviation` are [K]: each allocated pair's equilibrium price and the belief about it. The
    belief is None unless the rule `uses_deviation` and the policy has one. `width` is the paper's w_t, and `nu` the
    policy's own factor for it, which a theorem may have `proven`. `risk` is the policy's own too.
    """

    prices: np.ndarray
    mean: np.ndarray | None
    deviation: np.ndarray | None
    width: float
    nu: float
    risk: float = USUAL_RISK
    proven: bool = False


@dataclass(frozen=True)
class Pricing:
    """Offer the equilibrium prices. Other rules discount them, down to `floor` (None for no limit).

    Example:
        >>> Pricing(floor=0.5).offered(np.array([0.2, 0.7]), quote=None).tolist()
        [0.5, 0.7]
    """

    name: ClassVar[str] = "equilibrium"
    needs_deviation: ClassVar[bool] = False
    floor: float | None = 0.0

    def __post_init__(self) -> None:
        if self.floor is not None:
            check_number("pricing.floor", self.floor)

    @property
    def uses_deviation(self) -> bool:
        """Whether the rule reads the belief, if the policy has a deviation to give."""
        return self.needs_deviation

    def discount(self, quote: Quote) -> float:
        return 0.0

    def offered(self, prices: np.ndarray, quote: Quote) -> np.ndarray:
        """The offered prices [M] for these equilibrium `prices` [M]. The floor does not take away a subsidy."""
        floor = -np.inf if self.floor is None else np.where(prices < 0, np.minimum(prices, self.floor), self.floor)
        return np.maximum(prices - self.discount(quote), floor)


@dataclass(frozen=True)
class PaperPricing(Pricing):
    """Take off the paper's discount nu * sqrt(w). With `nu` None, the policy supplies it.

    A policy's rule of thumb for nu knows nothing of the users' surpluses. Where they are ample, its discount prevents
    no rejection, and only pushes prices onto the floor. So it is `capped` at the discount of `RiskPricing`.
    """

    name: ClassVar[str] = "paper"
    nu: float | None = None
    capped: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("pricing.capped", self.capped, (False, True))
        if self.nu is not None:
            check_number("pricing.nu", self.nu, 0)

    @property
    def uses_deviation(self) -> bool:
        return self.capped and self.nu is None

    def discount(self, quote: Quote) -> float:
        if self.nu is not None:
            return self.nu * sqrt(quote.width)
        discount = quote.nu * sqrt(quote.width)
        if not self.capped or quote.proven or quote.deviation is None:
            return discount
        return min(discount, RiskPricing().discount(quote))


@dataclass(frozen=True)
class RiskPricing(Pricing):
    """The least discount at which the expected share of rejected offers is at most `risk`, or the policy's own."""

    name: ClassVar[str] = "risk"
    needs_deviation: ClassVar[bool] = True
    risk: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.risk is not None:
            check_number("pricing.risk", self.risk, 0, 1, exclusive=True)

    def discount(self, quote: Quote) -> float:
        assert quote.mean is not None and quote.deviation is not None
        prices, mean, deviation, group = quote.prices, quote.mean, np.maximum(quote.deviation, 1e-9), shards()
        allowed, dearest = (self.risk or quote.risk) * group.sum(len(prices)), group.max(float(prices.max(initial=0)))

        def excess(discount: float) -> float:
            """As a logarithm, which is nearly straight and so takes few steps."""
            # No mean reward is negative, so nobody rejects what is free.
            rejections = group.sum(float(ndtr((prices - discount - mean) / deviation).sum(where=prices > discount)))
            return group.first(log(rejections / allowed + 1e-3) - log(1 + 1e-3))

        return 0.0 if not allowed or excess(0) <= 0 else brentq(excess, 0, dearest, xtol=1e-7)


PRICINGS = {rule.name: rule for rule in (PaperPricing, Pricing, RiskPricing)}


def build_pricing(name: str, **options: Any) -> Pricing:
    """The rule called `name`, with these options.

    Args:
        name: "equilibrium", "paper" or "risk".
        options: `floor` for any rule, `nu` and `capped` for the paper's, and `risk` for that one.

    Example:
        >>> build_pricing("risk", risk=0.05)
        RiskPricing(floor=0.0, risk=0.05)
    """
    rule = PRICINGS[check_choice("pricing", name, PRICINGS)]
    check_options(f"pricing={name}", options, [field.name for field in fields(rule)])
    return rule(**options)
