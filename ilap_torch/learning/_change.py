"""Notice that a user or an item is no longer what it was."""

import torch
from torch import Tensor, nn

from ilap_torch.learning._evidence import Evidence
from ilap_torch.learning._history import Tally, total
from ilap_torch.learning._links import Link
from ilap_torch.learning._model import Factorisation, Posterior
from ilap_torch.learning._side import Side, partners, product
from ilap_torch.matrices import OnPairs, Pairs

# Before any change is seen, there is taken to be one in about this many rewards.
_FIRST_SPAN = 4000
# The recent rate of changes is that of about this many rewards for each row.
_MEMORY = 3
# No one pair can add more than this to the log odds of a change.
_MOST_SURPRISE = 4
# After a change, all the earlier rewards of a pair count as this share of one.
_KEPT = 0.01


class Alarms(nn.Module):
    """A CUSUM for each of a side's rows, of the log odds that its rewards come from a newcomer.

    An alarm needs `caution` more than the log of the rewards that go by between changes, in the long run or of
    late. So a still market gives next to no false alarms, and one change makes the next quicker to believe.
    `doubt` [B, N, 1] is the typical variance that each row adds to its pairs' values, or 0 if it is new.
    """

    odds: Tensor
    doubt: Tensor
    changes: Tensor
    rewards: Tensor
    recent_rate: Tensor

    def __init__(self, instances: int, count: int, dtype: torch.dtype, caution: float) -> None:
        super().__init__()
        self.caution = caution
        for name in ("odds", "doubt"):
            self.register_buffer(name, torch.zeros(instances, count, 1, dtype=dtype))
        for name in ("changes", "rewards", "recent_rate"):
            self.register_buffer(name, torch.zeros(instances, 1, 1, dtype=dtype))

    def forward(self, evidence: Tensor, rewards: Tensor) -> tuple[Tensor, Tensor]:
        """Add each row's `evidence` [B, N, 1] from so many `rewards` [B, 1, 1].

        Returns which rows have changed, and the chance that each has.
        """
        rate = (2 * self.changes + 1) / (4 * self.rewards + _FIRST_SPAN) + self.recent_rate
        odds = (self.odds + evidence).clamp_(min=0)
        beyond = odds + rate.log() - self.caution
        changed = (beyond > 0) & (evidence > 0)
        count = total(changed.to(odds.dtype))
        self.odds, self.changes, self.rewards = odds * ~changed, self.changes + count, self.rewards + rewards
        renewed = 1 - (-rewards / (_MEMORY * odds.shape[1])).exp()
        self.recent_rate = self.recent_rate.lerp(count / rewards.clamp(min=1), renewed)
        return changed, (beyond + 1).sigmoid()


class Watchman(nn.Module):
    """Asks of each new reward whether the model foresaw it as well as it would have for a new item, or a new user."""

    def __init__(self, evidence: Evidence) -> None:
        super().__init__()
        (instances, users, items), dtype = evidence.shape, evidence.scatter.dtype
        # An item's change surprises its users too, whose past is slower to win back.
        self.users, self.items = Alarms(instances, users, dtype, caution=1), Alarms(instances, items, dtype, caution=0)

    def expect(self, posterior: Posterior) -> None:
        self.users.doubt, self.items.doubt = posterior.doubts

    def forward(self, model: Factorisation, evidence: Evidence, tally: Tally, judged: Tensor) -> None:
        """Before the tally joins the evidence, discount the past of those whom it shows to have changed.

        Only the `judged` instances [B, 1, 1] are looked at.
        """
        new, rewards = Pairs(tally.keys, evidence.shape), evidence.weighted(model.links, tally)
        noise, residual = new.of_instances(_believable_noise(model, evidence)), new.of_instances(model.residual)
        users, items, doubts = (
            model.users,
            model.items,
            (new.of_rows(self.users.doubt), new.of_columns(self.items.doubt)),
        )

        def fit(latent: Tensor, variance: Tensor) -> Tensor:
            numbers = latent, variance, rewards.means, rewards.weights, noise
            return model.links.each(lambda link: [link.fit(*numbers)], new.sizes)[0]

        def novelty(side: Side, other: Side) -> Tensor:
            return partners(other.mean).square_() @ side.variances.mT + model.residual

        entries, pull = model.average.at(new)
        latent, past = entries + residual * pull, evidence.pairs.look_up(evidence.pair_weights, new.keys, 0)
        trust = noise / (noise + residual * past * model.links.information(latent, new.sizes))
        as_before = fit(latent, trust * residual + trust.square() * torch.add(*doubts))
        latent = new.dots(*product(model.level, users.mean, items.prior_means()))
        with_new_item = fit(latent, new.of_rows(novelty(items, users)))
        latent = new.dots(*product(model.level, users.prior_means(), items.mean))
        with_new_user = fit(latent, new.of_columns(novelty(users, items)))

        counted = (doubts[0] > 0) & (doubts[1] > 0) & new.of_instances(judged)
        count = new.totals(tally.counts * counted)

        def surprise(gain: Tensor) -> OnPairs:
            return OnPairs(new, torch.where(counted, gain.clamp_(max=_MOST_SURPRISE), 0))

        changed_items, chances = self.items(surprise(with_new_item - as_before).mT.sums(), count)
        chances = new.of_columns(chances)
        explained = torch.logaddexp(as_before + (-chances).log1p(), with_new_item + chances.log())
        changed_users, _ = self.users(surprise(with_new_user - explained).sums(), count)
        evidence.discount(evidence.pairs.of_rows(changed_users) | evidence.pairs.of_columns(changed_items), _KEPT)
        # Undoing the pull of rewards that no longer hold a row in place would fling it far past its prior.
        model.average.release(changed_users, changed_items)
        users.release(changed_users)
        items.release(changed_items)


def _believable_noise(model: Factorisation, evidence: Evidence) -> Tensor:
    """Too small a noise makes a change of every surprise, and each such alarm hides the rewards that would raise it.

    So the whole history's noise is a floor. It counts by half, since true changes add to it.
    """
    least = torch.maximum(model.noise, evidence.noise_variance() / 2)
    return model.links.each(lambda link: [least if link == Link() else model.noise])[0]
