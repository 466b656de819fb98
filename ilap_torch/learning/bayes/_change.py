"""Detect that a user or an item has changed."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.learning._history import Tally, total
from ilap_torch.learning.bayes._conditional import entries, partners, product
from ilap_torch.learning.bayes._discounted import DiscountedHistory
from ilap_torch.learning.bayes._model import Factorisation, Posterior
from ilap_torch.learning.bayes._side import Side
from ilap_torch.matrices import OnPairs, Pairs, matmul

# Before any change is seen, there is taken to be one in about this many rewards.
_FIRST_SPAN = 4000
# The recent rate of changes is that of about this many rewards for each row.
_MEMORY = 3
# No one pair can add more than this to the log odds of a change.
_MOST_LOG_RATIO = 4
# After a change, all the earlier rewards of a pair count as this share of one.
_KEPT = 0.01
# A fall or a rise is by this share of the latent scale. For clicks that is a factor of four in the odds.
_SHIFT = 0.7
# Under a curved link an alarm needs so much more evidence, since a mere error in the estimate speaks for one of three.
_CURVED_MARGIN = 2


class Cusum(nn.Module):
    """Each of a side's rows has CUSUMs of the log `odds` [B, N, 3] that it is a newcomer, has fallen, or has risen.

    The threshold is `margin` more than the log of the rewards that go by between changes, in the long run or of late.
    So a still market gives next to no false alarms, and one change makes the next quicker to detect.
    `variance` [B, N, 1] is what each row typically adds to the variance of its pairs, or 0 if it is new.
    """

    odds: Tensor
    variance: Tensor
    changes: Tensor
    rewards: Tensor
    recent_rate: Tensor

    def __init__(self, instances: int, count: int, dtype: torch.dtype, margin: int, shards: Shards) -> None:
        super().__init__()
        self.margin = margin
        self._shards = shards
        self._rows = shards.sum(count)
        self.register_buffer("odds", torch.zeros(instances, count, 3, dtype=dtype))
        self.register_buffer("variance", torch.zeros(instances, count, 1, dtype=dtype))
        for name in ("changes", "rewards", "recent_rate"):
            self.register_buffer(name, torch.zeros(instances, 1, 1, dtype=dtype))

    def forward(self, log_ratios: Sequence[Tensor], rewards: Tensor, margin: Tensor) -> tuple[Tensor, Tensor]:
        """Add each row's `log_ratios` [B, N, 1] for the first one or all three kinds, from so many `rewards` [B, 1, 1].

        The threshold is higher by this further `margin` [B, 1, 1]. Return which rows have changed [B, N, 1], and the
        chance that each has changed in each of those ways.
        """
        rate = (2 * self.changes + 1) / (4 * self.rewards + _FIRST_SPAN) + self.recent_rate
        ratios = torch.cat(list(log_ratios), dim=2)
        odds = self.odds.clone()
        tested = odds[..., : len(log_ratios)].add_(ratios).clamp_(min=0)
        beyond = tested + rate.log() - self.margin - margin
        changed = ((beyond > 0) & (ratios > 0)).any(2, keepdim=True)
        count = self._shards.sum(total(changed.to(odds.dtype)))
        self.odds = odds.mul_(~changed)
        self.changes = self.changes + count
        self.rewards = self.rewards + rewards
        renewed = 1 - (-rewards / (_MEMORY * self._rows)).exp()
        self.recent_rate = self.recent_rate.lerp(count / rewards.clamp(min=1), renewed)
        return changed, (beyond + 1).sigmoid()


class ChangeDetector(nn.Module):
    """This detects change points with a CUSUM (Page, 1954) for each user and item. An alarm discounts that row's past.

    The statistic is log(prior predictive / posterior predictive) of each new reward: how much better it would have been
    foreseen for a new item, or a new user. One click cannot show a newcomer's wider spread, so under a curved link a
    fall and a rise of the whole row are tested too.

    Args:
        history: gives the shape and the precision.
    """

    def __init__(self, history: DiscountedHistory) -> None:
        super().__init__()
        instances, users, items = history.shape
        dtype = history.scatter.dtype
        self._shards = history.shards
        # An item's change raises its users' statistics too, whose past is slower to win back.
        self.users = Cusum(instances, users, dtype, margin=1, shards=history.shards)
        self.items = Cusum(instances, items, dtype, margin=0, shards=ALONE)

    def alarms(self) -> int:
        """Return how many alarms there have been."""
        return self._shards.first(int((self.users.changes + self.items.changes).sum().cpu()))

    def expect(self, posterior: Posterior) -> None:
        """Judge the next rewards by this posterior's variances."""
        self.users.variance, self.items.variance = posterior.mean_variances

    def forward(
        self, model: Factorisation, history: DiscountedHistory, tally: Tally, judged: Tensor, tails: Tensor
    ) -> None:
        """Before the tally joins the history, discount the past of those whom it shows to have changed.

        Only the `judged` instances [B] are looked at. Items' `tails` [B, M] are the least noise of their rewards.
        """
        new = history.pairs.others(tally.keys)
        users = model.users
        items = model.items
        log_predictive, noise = model.predictive(history, new, tally, new.of_columns(tails[..., None]))
        residual = new.of_instances(model.residual)
        mean_variances = new.of_rows(self.users.variance), new.of_columns(self.items.variance)

        def prior_variance(side: Side, other: Side) -> Tensor:
            return matmul(partners(other.mean).square_(), side.variances.mT) + model.residual

        values, weighted_residuals = model.average.at(new)
        latent = values + residual * weighted_residuals
        past = history.pairs.carry(history.pair_weights, new, torch.zeros_like(values))
        shrinkage = noise / (noise + residual * past * model.links.information(latent, new.sizes))
        variance = shrinkage * residual + shrinkage.square() * torch.add(*mean_variances)
        as_before = log_predictive(latent, variance)
        margin = _CURVED_MARGIN * model.curved_flags()
        shifted = []
        if model.is_curved:
            shift = new.of_instances(_SHIFT * model.curved_scales(history))
            shifted = [log_predictive(latent - shift, variance), log_predictive(latent + shift, variance)]
        # A newcomer is never better known, or rewards that were merely steadier than expected would favour one.
        latent = entries(new, product(model.level, users.mean, items.prior_means()))
        with_new_item = log_predictive(latent, new.of_rows(prior_variance(items, users)).maximum(variance))
        latent = entries(new, product(model.level, users.prior_means(), items.mean))
        with_new_user = log_predictive(latent, new.of_columns(prior_variance(users, items)).maximum(variance))

        counted = (mean_variances[0] > 0) & (mean_variances[1] > 0) & new.of_instances(judged)
        count = new.totals(tally.counts * counted)

        def log_ratios(gain: Tensor) -> OnPairs:
            return OnPairs(new, torch.where(counted, gain.clamp_(max=_MOST_LOG_RATIO), 0))

        of_items = [with_new_item, *shifted]
        changed_items, chances = self.items(
            [log_ratios(each - as_before).mT.sums() for each in of_items], count, margin
        )
        explained = as_before
        for fit, chance in zip(of_items, chances.split(1, dim=2), strict=True):
            chance = new.of_columns(chance.contiguous())
            explained = torch.logaddexp(explained + (-chance).log1p(), fit + chance.log())
        of_users = [with_new_user, *shifted]
        changed_users, _ = self.users([log_ratios(each - explained).sums() for each in of_users], count, margin)
        if (changed_users.any() | changed_items.any()).cpu():
            _relearn(model, history, changed_users, changed_items)


def _relearn(model: Factorisation, history: DiscountedHistory, changed_users: Tensor, changed_items: Tensor) -> None:
    """Discount the past of the users [B, N, 1] and the items [B, M, 1] that have changed, and restart their rows."""

    def places(pairs: Pairs) -> Tensor:
        [changed] = pairs.map(lambda part: [part.of_rows(changed_users) | part.of_columns(changed_items)])
        return changed.nonzero()[:, 0]

    history.discount(places(history.pairs), _KEPT)
    # Taking back the residuals of rewards that no longer hold a row in place would send it far past its prior.
    model.average.weighted_residuals.index_fill_(0, places(model.average.known.pairs), 0)
    model.users.restart(changed_users)
    model.items.restart(changed_items)
