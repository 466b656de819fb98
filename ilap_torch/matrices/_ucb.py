"""This module holds a posterior's deviation, and upper confidence bounds on it."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from math import inf
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ilap_torch.core.fused import fused
from ilap_torch.matrices._batch import Batch, Values
from ilap_torch.matrices._factors import Factors
from ilap_torch.matrices._matrix import (
    LazyMatrix,
    MappedRows,
    Product,
    dots,
    is_compiled,
    is_small,
    kernels,
    matmul,
)
from ilap_torch.matrices._packed import outer_products
from ilap_torch.matrices._pairs import Pairs
from ilap_torch.matrices._sparse import Patched, patch


class Variance(NamedTuple):
    """The variances are users @ items^T + outer_products(rows) @ forms^T, for a batch or for one instance.

    The second term is each user's row [N, R] in each item's packed quadratic form [M, P]. Written as factors, it would
    take P numbers for each user.
    """

    users: Tensor
    items: Tensor
    rows: Tensor
    forms: Tensor

    @classmethod
    def of(cls, factors: Factors) -> "Variance":
        """Return variances that have no second term."""
        return cls(*factors, *(side[..., :0] for side in factors))

    def deviations(self, residual: Tensor, pairs: Pairs | None = None, shrinkage: Tensor | None = None) -> Batch:
        """See `Deviation`. The `residual` is [B, 1, 1]."""
        shape = *self.users.shape[:2], self.items.shape[1]
        if pairs is None or shrinkage is None:
            pairs = Pairs(residual.new_zeros(0, dtype=torch.int64), shape)
            shrinkage = residual.new_zeros(0)
        if is_small(shape):
            variances = self._dense().add_(residual)
            return Batch.of(_shrunk_root(variances, pairs.keys, shrinkage, pairs.of_instances(residual)))
        return Batch(map(Deviation, map(Variance, *self), residual, pairs.instances, shrinkage.split(pairs.sizes)))

    def at(self, users: Tensor, items: Tensor) -> Tensor:
        """Return the variances [K] of these pairs. A batch's users are numbered consecutively, and so are its items."""
        own, theirs, rows, forms = (each.flatten(0, -2) for each in self)
        variances = dots(own, theirs, users, items)
        if rows.shape[1]:
            variances += dots(rows, forms, users, items, outer_products)
        return variances

    def _of_users(self, users: Tensor) -> "Variance":
        return self._replace(users=self.users.index_select(0, users), rows=self.rows.index_select(0, users))

    def _dense(self) -> Tensor:
        variances = matmul(self.users, self.items.mT)
        if self.rows.shape[-1]:
            return variances.add_(matmul(outer_products(self.rows), self.forms.mT))
        return variances


class Deviation(LazyMatrix):
    """This is the root of a `variance` plus a `residual` [1, 1].

    On the `pairs`, the share 1 - `shrinkage` [K] of the mean comes from the pair's own rewards. With s for the
    shrinkage, their variance is s^2 (variance + residual) + s (1 - s) residual.
    """

    def __init__(self, variance: Variance, residual: Tensor, pairs: Pairs, shrinkage: Tensor) -> None:
        super().__init__((len(variance.users), len(variance.items)), residual.dtype, residual.device)
        self.variance = variance
        self.residual = residual.flatten()
        self.pairs = pairs
        self.shrinkage = shrinkage

    def blocks(self, chunks: Sequence[Tensor]) -> Iterator[Tensor]:
        if _deviation_rows.is_taken_for(self):
            return map(partial(_deviation_rows, self), chunks)
        return self._blocks_in_torch(chunks)

    def _blocks_in_torch(self, chunks: Sequence[Tensor]) -> Iterator[Tensor]:
        for chunk, (places, shrinkage) in zip(chunks, self.pairs.within(chunks, self.shrinkage), strict=True):
            variances = self.variance._of_users(chunk)._dense().add_(self.residual)
            yield _shrunk_root(variances, places, shrinkage, self.residual)

    def averaged(self, sample: Tensor) -> "Deviation":
        """Return the variance as a number for each user plus one for each item.

        Pairs with feedback shrink as before.
        """
        of_users = self.variance.users @ self.variance.items.mean(0)[:, None]
        of_items = self.variance._of_users(sample)._dense().mean(0)[:, None] - of_users.index_select(0, sample).mean()
        variance = Variance.of(Factors(pad(of_users, (0, 1), value=1), pad(of_items, (1, 0), value=1)))
        return Deviation(variance, self.residual, self.pairs, self.shrinkage)

    def at(self, users: Tensor, items: Tensor) -> Tensor:
        if is_compiled(self):
            return kernels().deviations(self, users, items)
        variances = self.variance.at(users, items)
        shrinkage = self.pairs.find(users * self.shape[1] + items).of(self.shrinkage, 1)
        return _root(variances.mul_(shrinkage).add_(self.residual).mul_(shrinkage))


@fused("ilap_torch.matrices._triton_blocks", "deviation_rows")
def _deviation_rows(deviation: Deviation, users: Tensor) -> Tensor:
    return next(deviation._blocks_in_torch([users]))


def _shrunk_root(variances: Tensor, places: Tensor, shrinkage: Tensor, residual: Tensor) -> Tensor:
    """Take the shrunk root in place, for `variances` that include the residual.

    Those in the flat `places` shrink as `Deviation` says.
    """
    return _root(patch(variances, places, shrinkage * (1 - shrinkage) * residual, shrinkage.square()))


def _root(variances: Tensor) -> Tensor:
    """Take the root in place. Rounding may have taken a variance below zero."""
    return variances.clamp_(min=0).sqrt_()


class UcbFormula(NamedTuple):
    """The bound is mean + min(width * d, headroom * max(top - mean, least_room)) + (log_width + growth * d) d +
    item_bonus [1, M].

    d is the deviation, times the `sharpness`-th power of its ratio to the mean deviation of its row.
    """

    width: float
    log_width: float = 0.0
    sharpness: float = 0.0
    headroom: float = 1.0
    top: float = inf
    least_room: float = 0.0
    item_bonus: Tensor | None = None
    growth: float = 0.0

    def of(self, mean: Tensor, deviation: Tensor) -> Tensor:
        """Return the bounds of whole rows [n, M], which it overwrites."""
        if self.sharpness:
            ratios = deviation / deviation.mean(1, keepdim=True).clamp_(min=1e-30)
            # Two square roots take a fifth of the time of a general power.
            if self.sharpness == 0.25:
                deviation *= ratios.sqrt_().sqrt_()
            else:
                deviation *= ratios.pow_(self.sharpness)
        if self.log_width or self.growth:
            bonus = deviation * self.width
        else:
            bonus = deviation.mul_(self.width)
        if self.top < inf:
            room = torch.rsub(mean, self.headroom * self.top, alpha=self.headroom)
            bonus.clamp_(max=room.clamp_(min=self.headroom * self.least_room))
        if self.growth:
            mean.addcmul_(deviation, deviation, value=self.growth)
        if self.log_width:
            bonus.add_(deviation, alpha=self.log_width)
        if self.item_bonus is None:
            return mean.add_(bonus)
        return mean.add_(bonus).add_(self.item_bonus)


class Ucb(MappedRows):
    """This is the `formula` of a mean and a deviation. Where both are made of factors, one kernel does it all."""

    def __init__(self, formula: UcbFormula, mean: LazyMatrix, deviation: LazyMatrix) -> None:
        super().__init__(formula.of, mean, deviation)
        self.formula = formula
        self.mean = mean
        self.deviation = deviation

    def blocks(self, chunks: Sequence[Tensor]) -> Iterator[Tensor]:
        if self._compiled:
            return map(self._compiled, chunks)
        if self.factored and _ucb_rows.is_taken_for(self):
            return map(partial(_ucb_rows, self), chunks)
        return super().blocks(chunks)

    @property
    def factored(self) -> tuple[Product, Tensor, Deviation] | None:
        """These are the mean's factors, its numbers [K] on the deviation's pairs, and the deviation, if it has such."""
        mean = self.mean
        deviation = self.deviation
        if not isinstance(deviation, Deviation):
            return None
        numbers = deviation.shrinkage[:0]
        if isinstance(mean, Patched) and mean.pairs is deviation.pairs and mean.share is None:
            numbers = mean.numbers
            mean = mean.base
        if not isinstance(mean, Product) or len(numbers) < len(deviation.pairs):
            return None
        return mean, numbers, deviation

    @cached_property
    def _compiled(self) -> Callable[[Tensor], Tensor] | None:
        if self.factored and is_compiled(self) and self.formula.sharpness in (0, 0.25, 0.5):
            return kernels().UcbRows(*self.factored, self.formula)
        return None


@fused("ilap_torch.matrices._triton_blocks", "ucb_rows")
def _ucb_rows(bounds: Ucb, users: Tensor) -> Tensor:
    assert isinstance(bounds.deviation, Deviation)
    return bounds.formula.of(next(bounds.mean.blocks([users])), _deviation_rows.definition(bounds.deviation, users))


def upper_bounds(formulas: UcbFormula | Sequence[UcbFormula], mean: Values, deviation: Values) -> Batch:
    """Return the bounds of a `mean` and a `deviation` [B, N, M], by one formula, or one for each instance."""
    mean = Batch.of(mean)
    deviation = Batch.of(deviation)
    if not isinstance(formulas, UcbFormula):
        return Batch(map(Ucb, formulas, mean, deviation))
    if is_small(mean[0].shape):
        return mean.map(formulas.of, deviation.dense(), by_rows=True)
    return Batch(Ucb(formulas, *parts) for parts in zip(mean, deviation, strict=True))
