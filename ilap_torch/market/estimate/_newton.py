"""The entropic dual over candidate lists, by a trust-region Newton method.

Its prices clear a market in which choices are a little random. They tend to an equilibrium as the temperature falls.
"""

from math import exp, inf
from typing import NamedTuple

import torch
from torch import Tensor

from ilap_torch.core.devices import to_host
from ilap_torch.market.estimate._segments import maxima, minima, ranks, select, sums

# Keeps shares clear of denormals, which are very slow.
_LOG_LIMIT = 30.0
# Shares below this are left out of the Hessian.
_NEGLIGIBLE = 0.003
# Conjugate gradients stop at this share of the first residual, which is looked at after every few steps.
_RESIDUAL = 0.1
_CHECK_EVERY = 4
_CONJUGATE_STEPS = 100
_LEVEL_STEPS = 2
_BACKTRACKS = 4
# Newton gives up when three steps leave this share of the misplaced demand.
_STALLED = 0.9
# An item has lost its takers when this share of it is unsold.
_UNSOLD = 0.9
# A price within this many temperatures of a limit is at it.
_NEAR = 1e-3


class Reserve(NamedTuple):
    """So many `seats` [M] of the supply are not sold below these `prices` [M]."""

    seats: Tensor
    prices: Tensor


class _Side(NamedTuple):
    """For a step that takes no price across its reserve: the `excess`, the seats `withheld`, and its limits [M]."""

    excess: Tensor
    withheld: Tensor | float
    low: Tensor
    high: Tensor


class _Trial(NamedTuple):
    """The market at some prices [M]: each pair's share [K], each user's level and floor [n], and excess demand."""

    prices: Tensor
    shares: Tensor
    levels: Tensor
    floors: Tensor
    excess: Tensor


class EntropicDual:
    """Listed pairs [K], whose users take shares of them that fall smoothly with the price.

    With demands of one these are logit shares. Otherwise each is logistic about the user's level, the surplus
    at which the shares add up to the demand, so that nobody takes an item twice.

    `places` says where the pairs that are still fractional stood at first, and `fixed` where those that are surely
    taken did. So that tiny differences survive rounding, the prices' `moves` [M] are kept apart from their
    `start`, and each user's `surplus` is measured from that user's level. Getting nothing is then worth a floor.
    """

    # How far one `balance` cuts the price of an item that nobody lists, in temperatures.
    unlisted_cut = 8.0

    def __init__(
        self,
        users: Tensor,
        items: Tensor,
        surplus: Tensor,
        demands: Tensor,
        supply: Tensor,
        start: Tensor,
        reserve: Reserve | None = None,
    ) -> None:
        self.items, self.surplus, self.supply, self.start, self._reserve = items, surplus, supply, start, reserve
        self.places = torch.arange(len(users), device=users.device)
        self.fixed = [self.places[:0]]
        self.moves = torch.zeros_like(start)
        self._renumber(users, demands.to(surplus.dtype))
        self._floors = self.demands.new_zeros(self.size)
        self._levels = self._margins()
        self._rebase()

    @property
    def prices(self) -> Tensor:
        return (self.start + self.moves).clamp_(min=0)

    def level(self) -> None:
        """Shift all prices alike, until only as many users want a seat as there are, or the spare seats are free."""
        room, supply, optional = self.prices, self.supply, self.supply
        if self._reserve:
            below = room < self._reserve.prices * (1 - 8 * torch.finfo(room.dtype).eps)
            room = (room - self._reserve.prices * ~below).clamp_(min=0)
            supply, optional = supply - self._reserve.seats * below, self._reserve.seats * ~below
        seats, wanted = to_host(torch.stack([supply.sum(), self.demands.sum()])).tolist()
        ascending, order = room.masked_fill(optional <= 0, inf).sort()
        spare = optional.index_select(0, order).cumsum(0) < seats - wanted
        shift = -ascending.masked_fill_(spare, inf).amin().nan_to_num_(posinf=0)
        if seats < wanted:
            if self._single:
                chosen = maxima(self.users, self.surplus, self.size) - self._floors
            else:
                chosen = (self.surplus - self._floors.index_select(0, self.users))[self._chosen()]
            if seats < len(chosen):
                shift = torch.maximum(shift, chosen.topk(int(seats) + 1, sorted=False).values.amin())
        held = (-shift - room).clamp_(min=0)
        self.moves, self._floors = self.moves + shift + held, self._floors + shift
        self.surplus = self.surplus - held.index_select(0, self.items)

    def balance(self, temperature: float, trust_region: float, steps: int, tolerance: float) -> float:
        """Move prices within the `trust_region` until at most `tolerance` of demand is misplaced. Returns how much."""
        scaled, high = (self.surplus / temperature, self._floors / temperature), trust_region / temperature
        low = (-(self.start + self.moves) / temperature).clamp_(-high, 0)
        trial = self._try(scaled, torch.zeros_like(low), self._levels / temperature)
        stride, residuals = min(high, 3.0), [inf] * 3
        cut, ceiling = False, torch.full_like(low, high)
        for _ in range(steps):
            side = self._side(trial, temperature, low, ceiling)
            excess = side.excess.masked_fill((trial.prices <= low) & (side.excess < 0), 0)
            excess.masked_fill_((trial.prices >= high) & (excess > 0), 0)
            unsold = excess < -_UNSOLD * (self.supply - side.withheld).clamp_(min=1e-3)
            left, lacking = to_host(torch.stack([excess.abs().sum(), unsold.sum()])).tolist()
            if lacking and not cut:
                trial, cut = self._cut_unsold(scaled, trial, unsold, side), True
                continue
            residuals.append(left)
            if not tolerance < left < _STALLED * residuals[-4]:
                break
            direction = self._newton(trial, excess, stride)
            direction = (trial.prices + direction).clamp_(side.low, side.high) - trial.prices
            trial, share = self._search(scaled, trial, direction, side.withheld)
            stride, cut = min(3 * stride, high) if share == 1 else max(stride * share, 1.0), False
        excess = self._side(trial, temperature, low, ceiling).excess
        self.moves = self.moves.add(trial.prices, alpha=temperature)
        self.surplus = self.surplus.sub(trial.prices.index_select(0, self.items), alpha=temperature)
        self.last_move, self._levels, self.shares = trial.prices * temperature, trial.levels * temperature, trial.shares
        free = self.start + self.moves <= _NEAR * temperature
        return float(to_host(excess.masked_fill(free & (excess < 0), 0).abs().sum()))

    def _side(self, trial: _Trial, temperature: float, low: Tensor, high: Tensor) -> _Side:
        """At its reserve price, an item sells as many of the reserved seats as are wanted."""
        if not self._reserve:
            return _Side(trial.excess, 0.0, low, high)
        seats, kink = self._reserve.seats, (self._reserve.prices - self.start - self.moves) / temperature
        at = (trial.prices - kink).abs() <= _NEAR
        below = torch.where(at, trial.excess + seats < 0, trial.prices < kink)
        excess = torch.where(at & ~below, trial.excess.clamp(min=0), trial.excess + seats * below)
        kink = torch.where(at, trial.prices, kink).clamp_(low, high)
        return _Side(excess, seats * below, torch.where(below, low, kink), torch.where(below, kink, high))

    def narrow(self, margin: float) -> None:
        """Drop the pairs that the last `balance` had surely taken or left, by `margin` temperatures."""
        least = exp(-margin if self._single else -2 * margin)
        fixed = self.shares > 1 - least
        taken = sums(self.users, fixed.to(self.demands.dtype), self.size)
        if not self._single:
            # A level that has not settled may hand out too much.
            fixed &= (taken <= self.demands).index_select(0, self.users)
            taken.masked_fill_(taken > self.demands, 0)
        places, items = select(fixed, self.places, self.items)
        self.fixed.append(places)
        self.supply = self.supply - sums(items, torch.ones_like(items), len(self.supply))
        fractional = (self.shares > least) & ~fixed & (taken < self.demands).index_select(0, self.users)
        users, self.items, self.surplus, self.places = select(
            fractional, self.users, self.items, self.surplus, self.places
        )
        present = self._renumber(users, self.demands - taken)
        self._floors = self._floors.index_select(0, present)
        self._levels = self._margins() if self._single else self._levels.index_select(0, present)
        self._rebase()

    def _renumber(self, users: Tensor, demands: Tensor) -> Tensor:
        """Number the users who have pairs from 0, and return their old numbers."""
        present, self.users = users.unique_consecutive(return_inverse=True)
        self.demands, self.size = demands.index_select(0, present), len(present)
        self._single = not to_host((self.demands > 1).any())
        return present

    def _rebase(self) -> None:
        levels = torch.maximum(self._levels, self._floors)
        self.surplus = self.surplus - levels.index_select(0, self.users)
        self._floors, self._levels = self._floors - levels, torch.zeros_like(levels)

    def _chosen(self) -> Tensor:
        """Which pairs are among their user's best."""
        return ranks(self.users, -self.surplus, self.size) < self.demands.index_select(0, self.users)

    def _margins(self) -> Tensor:
        """A first guess at the levels: halfway from the worst item that a user takes to the next."""
        if self._single:
            return maxima(self.users, self.surplus, self.size)
        chosen = self._chosen()
        worst = minima(self.users, self.surplus.masked_fill(~chosen, inf), self.size)
        following = maxima(self.users, self.surplus.masked_fill(chosen, -inf), self.size)
        return (worst + following) / 2

    def _try(self, scaled: tuple[Tensor, Tensor], prices: Tensor, levels: Tensor) -> _Trial:
        """All are in temperatures. `scaled` is the surpluses and the floors, and `levels` a guess."""
        users, floors, surplus = self.users, scaled[1], scaled[0] - prices.index_select(0, self.items)
        if self._single:
            levels = floors.scatter_reduce(0, users, surplus, "amax")
            odds = surplus.sub_(levels.index_select(0, users)).clamp_(min=-_LOG_LIMIT).exp_()
            totals = sums(users, odds, self.size).add_((floors - levels).clamp_(min=-_LOG_LIMIT).exp_())
            shares = odds.div_(totals.index_select(0, users))
        else:
            levels = levels.clamp(min=floors)
            for step in range(_LEVEL_STEPS + 1):
                # Twice as sharp, so that two rivals share a user as they would under logit.
                shares = (surplus - levels.index_select(0, users)).mul_(2).clamp_(-_LOG_LIMIT, _LOG_LIMIT).sigmoid_()
                if step < _LEVEL_STEPS:
                    taken, squares = sums(users, shares, self.size), sums(users, shares.square(), self.size)
                    change = (taken - self.demands) / (2 * (taken - squares)).clamp_(min=1e-4)
                    levels = levels.add(change.clamp_(-2, 2)).clamp_(min=floors)
        return _Trial(prices, shares, levels, floors, sums(self.items, shares, len(prices)) - self.supply)

    def _cut_unsold(self, scaled: tuple[Tensor, Tensor], trial: _Trial, unsold: Tensor, side: _Side) -> _Trial:
        """Cut the prices of the items that have lost their takers. Newton has no slope to follow there."""
        users, items, surplus = select(unsold.index_select(0, self.items), self.users, self.items, scaled[0])
        sharpness, low, supply = 1 if self._single else 2, side.low, self.supply - side.withheld
        surplus = sharpness * (surplus - trial.prices.index_select(0, items) - trial.levels.index_select(0, users))
        best = maxima(items, surplus, len(low))
        odds = sums(items, (surplus - best.index_select(0, items)).clamp_(min=-_LOG_LIMIT).exp_(), len(low))
        # An item that nobody has listed must fall until somebody does.
        cut = torch.where(odds > 0, trial.prices - ((supply / odds).log_() - best) / sharpness, -self.unlisted_cut)
        return self._try(scaled, torch.where(unsold, cut.clamp_(low, trial.prices), trial.prices), trial.levels)

    def _search(
        self, scaled: tuple[Tensor, Tensor], start: _Trial, direction: Tensor, withheld: Tensor | float
    ) -> tuple[_Trial, float]:
        """Go as far along `direction` as the dual falls, judged by its slope, which rounding spares."""
        share, levels, drift = 1.0, start.levels, None
        if not self._single:
            weights = (start.shares * (1 - start.shares)).clamp_(min=1e-12) + 1e-6 * start.shares
            drift = sums(self.users, weights * direction.index_select(0, self.items), self.size)
            drift /= sums(self.users, weights, self.size)
        for _ in range(_BACKTRACKS):
            guess = levels if drift is None else levels.sub(drift, alpha=share)
            trial = self._try(scaled, start.prices.add(direction, alpha=share), guess)
            before, after = to_host(torch.stack([start.excess, trial.excess]).add_(withheld) @ direction).tolist()
            if after >= -0.5 * abs(before):
                break
            share *= max(abs(before) / (abs(before) - after), 0.2)
        return trial, share

    def _newton(self, trial: _Trial, excess: Tensor, stride: float) -> Tensor:
        """Newton's step by conjugate gradients, damped so that no price moves more than `stride` temperatures.

        The Hessian is diag(sum of weights) - sum over users of couplings couplings^T.
        """
        fractional = (trial.shares > _NEGLIGIBLE) & (trial.shares < 1 - _NEGLIGIBLE)
        users, items, weights = select(fractional, self.users, self.items, trial.shares)
        couplings = weights
        if not self._single:
            weights = 2 * weights * (1 - weights)
            # A user who would take more, if it were worth its price, has no level to move.
            scales = (trial.levels > trial.floors) * sums(users, weights, self.size).clamp_(min=1e-12).rsqrt_()
            couplings = weights * scales.index_select(0, users)
        diagonal = sums(items, weights, len(excess)) + excess.abs() / stride + 1e-3
        # Items that are held at a limit have no excess, and stay out of the solve.
        inverse = (excess != 0) / (diagonal - sums(items, couplings.square(), len(excess))).clamp_(min=1e-3)

        step, residual = torch.zeros_like(excess), excess.clone()
        search = residual * inverse
        size = residual @ search
        enough = size * _RESIDUAL**2
        for count in range(_CONJUGATE_STEPS):
            if count and count % _CHECK_EVERY == 0 and to_host(size <= enough):
                break
            shared = sums(users, search.index_select(0, items).mul_(couplings), self.size)
            pushed = sums(items, shared.index_select(0, users).mul_(couplings), len(excess))
            pushed = torch.addcmul(pushed, diagonal, search, value=-1)
            length = (size / -(search @ pushed)).nan_to_num_(0, 0, 0)
            step.addcmul_(search, length)
            scaled = residual.addcmul_(pushed, length) * inverse
            before, size = size, residual @ scaled
            search = scaled.addcmul_(search, (size / before).nan_to_num_(0, 0, 0))
        return step.clamp_(-stride, stride)
