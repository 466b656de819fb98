"""A pricing rule turns the equilibrium prices into those that are offered."""

from collections.abc import Mapping
from dataclasses import replace
from math import log, sqrt
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from ilap_torch.core.errors import InputError, check_choice, check_number, check_options
from ilap_torch.core.options import Options
from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.learning import Belief
from ilap_torch.market import Cleared, Solver
from ilap_torch.policies._revenue import for_revenue

# Unless a model says otherwise, a discount aims to have one offer in a hundred rejected.
USUAL_RISK = 0.01


class Quote(NamedTuple):
    """This is what a pricing rule is told about one instance's allocation of K pairs.

    Attributes:
        prices: each allocated pair's equilibrium price [K].
        mean: the belief about each [K]. It is None unless the rule `needs_deviation`.
        deviation: that belief's deviations [K], likewise.
        width: the paper's w_t.
        nu: the policy's own factor for the root of the width.
        risk: the share of rejections that suits the policy's feedback.
        proven: whether `nu` is that of a theorem.
        shards: the processes that share the users. The pairs are this process's own.

    Example:
        >>> PaperPricing(nu=0.1).discount(Quote(np.array([0.5]), None, None, width=4, nu=1))
        0.2
    """

    prices: np.ndarray
    mean: np.ndarray | None
    deviation: np.ndarray | None
    width: float
    nu: float
    risk: float = USUAL_RISK
    proven: bool = False
    shards: Shards = ALONE


class Allocator(Protocol):
    """This is what a pricing rule needs of an explorer."""

    @property
    def model(self) -> Any: ...

    def allocate(self, belief: Belief, solver: Solver) -> list[Cleared]: ...


class Pricing(Options):
    """This is a pricing rule. This one offers the equilibrium prices.

    A subclass declares its options as annotated class attributes. It writes `discount`, or `offered` to set each
    item's price itself. It keeps no state, and its prices are on the scale on which the top reward is 1.

    Args:
        floor: the lowest offered price, or None for no limit. Nobody is offered what is worth less to them.

    Example:
        >>> class Rebate(Pricing):
        ...     amount: float = 0.25
        ...
        ...     def discount(self, quote):
        ...         return self.amount
        >>> Rebate(floor=0.1).offered(np.array([0.2, 0.75]), quote=None).tolist()
        [0.1, 0.5]
    """

    # Whether its quotes must have the belief's means and deviations.
    needs_deviation: ClassVar[bool] = False

    floor: float | None = 0.0

    def __post_init__(self) -> None:
        if self.floor is not None:
            check_number("pricing.floor", self.floor)

    @property
    def name(self) -> str:
        """Return the name of a built-in rule, or else that of the class."""
        return next((name for name, rule in PRICINGS.items() if rule is type(self)), type(self).__qualname__)

    def with_options(self, options: Mapping[str, Any]) -> Self:
        """Return the rule with these options changed."""
        check_options(f"pricing={self.name}", options, self.defaults())
        return replace(self, **options) if options else self

    @property
    def uses_deviation(self) -> bool:
        """Say whether the rule reads the belief, if the policy has a deviation to give."""
        return self.needs_deviation

    @property
    def reserve(self) -> float:
        """Return the least for which a seat is sold."""
        return max(self.floor or 0.0, 0.0)

    def allocate(self, explorer: Allocator, belief: Belief, solver: Solver) -> list[Cleared]:
        """Return each instance's allocation, and the prices that `offered` starts from."""
        solver.reserve = self.reserve
        return explorer.allocate(belief, solver)

    def discount(self, quote: Quote) -> float:
        """Return the amount to take off every price."""
        return 0.0

    def offered(self, prices: np.ndarray, quote: Quote) -> np.ndarray:
        """Return the offered prices [M] for these equilibrium `prices` [M]. The floor takes away no subsidy."""
        floor: np.ndarray | float
        if self.floor is None:
            floor = -np.inf
        else:
            floor = np.where(prices < 0, np.minimum(prices, self.floor), self.floor)
        return np.maximum(prices - self.discount(quote), floor)


class PaperPricing(Pricing):
    """Take off the paper's discount nu * sqrt(w). With `nu` None, the policy supplies it.

    A policy's rule of thumb for nu knows nothing of the users' surpluses. Where they are ample, its discount prevents
    no rejection, and only pushes prices onto the floor. So it is `capped` at the discount of `RiskPricing`.

    Example:
        >>> PaperPricing(capped=False).discount(Quote(np.array([0.5]), None, None, width=4, nu=0.25))
        0.5
    """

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


class RiskPricing(Pricing):
    """Take off the least at which the expected share of rejected offers is at most `risk`, or the policy's own.

    Example:
        >>> quote = Quote(np.array([0.5]), mean=np.array([0.5]), deviation=np.array([0.1]), width=1, nu=1)
        >>> round(RiskPricing(risk=0.025).discount(quote), 3)
        0.196
    """

    needs_deviation: ClassVar[bool] = True
    risk: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.risk is not None:
            check_number("pricing.risk", self.risk, 0, 1, exclusive=True)

    def discount(self, quote: Quote) -> float:
        assert quote.mean is not None and quote.deviation is not None
        prices = quote.prices
        mean = quote.mean
        deviation = np.maximum(quote.deviation, 1e-9)
        group = quote.shards
        allowed = (self.risk or quote.risk) * group.sum(len(prices))
        dearest = group.max(float(prices.max(initial=0)))

        def excess(discount: float) -> float:
            """Return the excess as a logarithm, which is nearly straight and so takes few steps."""
            # No mean reward is negative, so nobody rejects what is free.
            rejections = group.sum(float(ndtr((prices - discount - mean) / deviation).sum(where=prices > discount)))
            return group.first(log(rejections / allowed + 1e-3) - log(1 + 1e-3))

        if not allowed or excess(0) <= 0:
            return 0.0
        return brentq(excess, 0, dearest, xtol=1e-7)


class RevenuePricing(Pricing):
    """Post one price for each item, and make the offers, for the greatest expected takings. It needs purchases.

    In place of the algorithm's own way to explore, it takes worths to be `optimism` deviations above their means.
    That is five times as much at first, since a price that is sure to be paid teaches nothing.

    Example:
        >>> RevenuePricing(floor=0.2).reserve
        0.2
    """

    optimism: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("pricing.optimism", self.optimism, 0)

    def allocate(self, explorer: Allocator, belief: Belief, solver: Solver) -> list[Cleared]:
        model = explorer.model
        if not model.takes_purchases:
            raise InputError(
                "Prices for revenue need purchases, since rewards do not say who would buy at what price. "
                "In a run, set algorithm=bayes and rewards=purchases."
            )
        return for_revenue(belief, model.history, model.noise_variance(), solver, self.optimism, self.reserve)


PRICINGS: dict[str, type[Pricing]] = {
    "paper": PaperPricing,
    "equilibrium": Pricing,
    "risk": RiskPricing,
    "revenue": RevenuePricing,
}


def build_pricing(name: str, **options: Any) -> Pricing:
    """Return the rule called `name`, with these options.

    Args:
        name: "equilibrium", "paper", "risk" or "revenue".
        options: `floor` for any rule, `nu` and `capped` for the paper's, `risk` for that one, and `optimism`.
    """
    return PRICINGS[check_choice("pricing", name, PRICINGS)]().with_options(options)
