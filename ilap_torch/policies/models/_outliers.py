"""Choose the likelihood that fits the rewards, and leave out outliers. It is all on the host, on the scale 0..1."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import gammainc

from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.policies._feedback import Events, Feedback
from ilap_torch.storage.parts import Piece

# Rewards other than zero are counted in bins, which give their quantiles whatever order they came in.
_OCTAVES = 30
_STEPS = 32
_SIZES = 2.0 ** (np.arange(-_OCTAVES * _STEPS, _OCTAVES * _STEPS + 1) / _STEPS)
_BINS = np.concatenate([-_SIZES[::-1], _SIZES])
# Until there are more rewards than this other than zero, all are judged afresh as others come.
_PROVISIONAL = 100
_MOST_PROVISIONAL = 10_000
# An outlier lies this many times the range of the middle 80% beyond it: 5.8 deviations from a Gaussian's mean.
_FENCE = 1.75
# Where the rewards give no range, or have a long tail, it is also this many times their ninth decile.
_FOLD = 10
# A long tail has its ninth decile this many times as far from the median as the first, or more in a small sample.
_SKEW = 1.8
# So few exceptions do not change the kind of the rewards.
_RARE = 0.01
# Rewards of which this share are exactly 1 are small counts, whose noise grows too slowly for `amount`.
_ONES = 0.2
# Rewards beyond a fence are no outliers if, but for this chance, over this share of an item's or of all are like them.
# Zeros do not count in that, since they say nothing of an item's price.
_CHANCE = 1e-4
_COMMON = 0.02
# That holds up to so many times the top of the scale. Beyond it, a common number is a code for no reward,
# unless it is positive and most of one item's rewards are like it.
_FARTHEST = 16
# Like rewards are in the same octave, or the next. Each item has a key for each, and so have all items together.
_KEYS = len(_BINS) // _STEPS + 3


class Likelihood(NamedTuple):
    """This is a likelihood's name, and the range outside which a reward is an outlier."""

    name: str
    lowest: float
    highest: float

    def admits(self, rewards: np.ndarray) -> np.ndarray:
        return (rewards >= self.lowest) & (rewards <= self.highest)


class OutlierFilter:
    """This sets Tukey's fences about the middle 80% of one instance's rewards, which it counts in a histogram.

    Rewards that it holds back are let in later, if others show that they were no outliers: an outlier is rare.
    Each process holds back its own users' rewards, and the rest is of all processes.

    Args:
        likelihood: "auto", or the one to keep to.
        success: what the caller's reward of 1 is on this scale.
        top: no reward from 0 to this is an outlier.
        shards: the processes that share the users.
    """

    def __init__(self, likelihood: str, success: float, top: float = 1.0, shards: Shards = ALONE) -> None:
        self._shards = shards
        self._asked = likelihood
        self._success = success
        self._top = top
        self._bins = np.zeros(len(_BINS), dtype=np.int64)
        self._zeros = self._successes = 0
        self._settled = False
        self._held = Feedback(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64), np.zeros(0))
        self._common = np.zeros(0, dtype=np.int64)
        self.likelihood = self._select_likelihood()

    @property
    def provisional(self) -> bool:
        """Say whether `admit` will next return all the rewards so far, rather than the new ones."""
        return bool(self._bins.sum() <= _PROVISIONAL and self._zeros <= _MOST_PROVISIONAL and not self._settled)

    @property
    def outliers(self) -> Feedback:
        return self._held.some(~self.admits(self._held))

    @property
    def typical(self) -> float:
        """Return about the mean size of the rewards that were let in, or 0 if there are none."""
        counts = self._bins * self.likelihood.admits(_BINS)
        return float(counts @ np.abs(_BINS) / max(counts.sum() + self._zeros, 1))

    @property
    def ceiling(self) -> float:
        """Return the ceiling of a mean reward: the top of the scale, unless the rewards show otherwise."""
        if self.likelihood.name in ("binary", "purchase"):
            return self._success if self.likelihood.name == "binary" else np.inf
        if self.likelihood.name == "real" and self._quantiles(0.75)[0] < 1.02 * self._top:
            return self._top
        return float(_BINS[self._bins * self.likelihood.admits(_BINS) > 0].max(initial=self._top))

    def admit(self, feedback: Events, counts: Callable[[], np.ndarray]) -> tuple[Feedback, Feedback]:
        """Judge the rewards that were held, and these. Returns those of each to learn from.

        `counts` gives how many rewards other than zero each item [M] has had let in.
        """
        were_all_held = self.provisional
        self.count(feedback.rewards)
        waiting = Feedback(*map(np.concatenate, zip(self._held, feedback, strict=True)))
        usual = self.admits(waiting)
        new = np.arange(len(waiting.rewards)) >= len(self._held.rewards)
        if self._shards.any((new & ~usual).any()):
            earlier = counts()
            later = self._shards.sum(np.bincount(waiting.items[waiting.rewards != 0], minlength=len(earlier)))
            tallied = later if were_all_held else earlier + later
            self._find_common(waiting.some(~usual), tallied)
            usual = self.admits(waiting)
        if self.provisional:
            self._held = waiting
        else:
            self._held = waiting.some(~usual)
        if usual.all() and new.all():
            to_learn = waiting
        else:
            to_learn = waiting.some(usual & new)
        return waiting.some(usual & ~new), to_learn

    def count(self, rewards: np.ndarray, sign: int = 1) -> None:
        """Bring the likelihood up to date with these rewards, or with a `sign` of -1 without them."""
        others = rewards[rewards != 0]
        # Those that go have been through float32.
        if sign > 0:
            ones = others == self._success
        else:
            ones = np.isclose(others, self._success)
        own = np.append(np.bincount(_bin(others), minlength=len(_BINS)), [len(rewards) - len(others), ones.sum()])
        counts = np.maximum(np.append(self._bins, [self._zeros, self._successes]) + sign * self._shards.sum(own), 0)
        self._bins = counts[:-2]
        self._zeros, self._successes = counts[-2:].tolist()
        self.likelihood = self._select_likelihood()

    def take(self, other: "OutlierFilter", users: np.ndarray, items: np.ndarray, gone: np.ndarray) -> None:
        """Become like another, whose `users` and `items` have these places, or -1. The `gone` rewards were let in."""
        self.restore(other.stored())
        held = Feedback(users[self._held.users], items[self._held.items], self._held.rewards)
        kept = (held.users >= 0) & (held.items >= 0)
        owners, octaves = np.divmod(self._common, _KEYS)
        owners = np.append(0, np.where(items < 0, -1, items + 1))[owners]
        self._held = held.some(kept)
        self._common = (owners * _KEYS + octaves)[owners >= 0]
        all_held = other.provisional and self._shards.any(len(kept))
        if all_held:
            uncounted = held.rewards[~kept]
        else:
            uncounted = np.append(held.rewards[~kept], gone)
        self.count(uncounted, -1)
        # Those that were let in are no longer held, and so could not be judged afresh.
        self._settled = not other.provisional

    def tail_variances(self, items: int) -> np.ndarray:
        """Return about what the common rewards beyond the fences add to the variance of each item's rewards [M]."""
        owners, octaves = np.divmod(self._common, _KEYS)
        squares = np.zeros(1 + items)
        np.maximum.at(squares, owners, _BINS[((octaves - 0.5) * _STEPS).astype(int).clip(0, len(_BINS) - 1)] ** 2)
        return _COMMON * np.maximum(squares[1:], squares[0])

    def admits(self, feedback: Feedback) -> np.ndarray:
        """Say which of these rewards [K] are no outliers, by what is known so far."""
        usual = self.likelihood.admits(feedback.rewards)
        if len(self._common):
            usual[~usual] = np.isin(_keys(feedback.some(~usual)), self._common).any(0)
        return usual

    def _find_common(self, outliers: Feedback, counts: np.ndarray) -> None:
        """Find the common rewards by a Poisson test for each item, which has these `counts` [M], and for all."""
        farthest = _FARTHEST * max(self._top, *np.abs(self._quantiles(0.1, 0.9)))
        keys = self._shards.gather(_keys(outliers).ravel())
        rewards = self._shards.gather(np.tile(outliers.rewards, 2))
        ordered = np.sort(keys)
        like = np.searchsorted(ordered, keys + 1, "right") - np.searchsorted(ordered, keys - 1)
        owners = keys // _KEYS
        among = np.append(counts.sum(), counts)[owners]
        is_its_own_size = (owners > 0) & (rewards > 0) & (like > among / 2)
        is_plausible = (np.abs(rewards) <= farthest) | is_its_own_size
        common = keys[is_plausible & (gammainc(like, _COMMON * among) < _CHANCE)]
        self._common = np.union1d(self._common, np.unique(common)[:, None] + [-1, 0, 1])
        self.likelihood = self._select_likelihood()

    def _select_likelihood(self) -> Likelihood:
        asked = self._asked
        below = self._bins.cumsum()
        count = below[-1]
        binary = Likelihood("binary", 0, self._success)
        if asked == "binary" or (asked == "auto" and self._zeros and not count):
            return binary
        if not count:
            return Likelihood("real" if asked == "auto" else asked, -np.inf, np.inf)
        low, middle, high = self._quantiles(0.1, 0.5, 0.9)
        # A few rewards say little of how far others may lie.
        slack = max(1.5, 30 / count)
        fence = _FENCE * (high - low) or (_FOLD - 1) * abs(high)
        # Noise takes rewards a little beyond either end of the scale.
        noise = max(high - low, self._top / 10)
        ends = min(-noise, low - fence, slack * low), max(self._top + noise, high + fence, slack * high)
        real = Likelihood("real" if asked == "auto" else asked, *ends)
        if asked == "auto" and not len(self._common) and self._is_binary(real):
            return binary
        first, third, far = self._quantiles(0.25, 0.75, 0.95)
        skewed = count >= 10 and high > 2 * middle and high - middle > _SKEW * (1 + 30 / count) * (middle - low)
        # Two clusters may be skewed too, but have no tail.
        long_tailed = skewed and far - third > third - first and self._successes < _ONES * count
        mostly_zero = self._zeros > 1.5 * count
        refunds = below[len(_SIZES) - 1] > _RARE * count or (self._common % _KEYS <= len(_SIZES) // _STEPS).any()
        if asked != "amount" and (asked != "auto" or refunds or not (long_tailed or mostly_zero)):
            return real
        return Likelihood("amount", -middle / 2, max(self._top, high * max((high / low) ** _FENCE, _FOLD, slack)))

    def _quantiles(self, *levels: float) -> np.ndarray:
        """Return quantiles of the rewards other than zero.

        They are rounded toward the median, so that one outlier sets none.
        """
        below = self._bins.cumsum()
        middle = (below[-1] - 1) // 2
        ranks = middle + np.trunc(np.array(levels) * (below[-1] - 1) - middle)
        return _BINS[np.searchsorted(below, ranks, side="right")]

    def _is_binary(self, real: Likelihood) -> bool:
        """Say whether the rewards are 0 or 1 but for outliers, or but for a rare few off the scale."""
        on_scale = self._bins[Likelihood("", 0, 1.02 * max(self._top, self._success)).admits(_BINS)].sum()
        rare = self._zeros and self._bins.sum() <= (1 + _RARE) * self._successes
        return on_scale == self._successes > 0 and bool(rare or self._bins[real.admits(_BINS)].sum() == on_scale)

    def stored(self) -> dict[str, Any]:
        tensors = [torch.tensor(each) for each in (self._bins, *self._held)]
        counts = {"zeros": self._zeros, "successes": self._successes}
        return {"tensors": tensors, "common": self._common.tolist(), "settled": self._settled, **counts}

    @staticmethod
    def joined(pieces: Sequence[Piece]) -> dict[str, Any]:
        """Return what a filter for the users of these pieces would have `stored`."""
        held = []
        for piece in pieces:
            _, users, *others = piece.state["tensors"]
            kept = piece.has(users)
            held.append([users[kept] + piece.shift, *(each[kept] for each in others)])
        first = pieces[0].state
        return first | {"tensors": [first["tensors"][0], *map(torch.cat, zip(*held, strict=True))]}

    def restore(self, state: dict[str, Any]) -> None:
        self._bins, *held = (each.numpy().copy() for each in state["tensors"])
        self._held = Feedback(*held)
        self._zeros = state["zeros"]
        self._successes = state["successes"]
        self._common = np.array(state["common"], dtype=np.int64)
        self._settled = state["settled"]
        self.likelihood = self._select_likelihood()


def _bin(rewards: np.ndarray) -> np.ndarray:
    """Return the bins of rewards other than zero."""
    steps = np.rint(_STEPS * np.log2(np.abs(rewards)).clip(-_OCTAVES, _OCTAVES)).astype(int) + _OCTAVES * _STEPS
    return len(_SIZES) + np.where(rewards > 0, steps, -1 - steps)


def _keys(feedback: Feedback) -> np.ndarray:
    """Return each reward's key among all items, and among its own item's [2, K]."""
    return 1 + _bin(feedback.rewards) // _STEPS + _KEYS * np.stack([0 * feedback.items, 1 + feedback.items])


def are_usual(rewards: np.ndarray, items: np.ndarray, shards: Shards = ALONE) -> np.ndarray:
    """Say which of these items' rewards [K] are no outliers, for a caller who was not told the scale."""
    sizes = np.abs(rewards[rewards != 0])
    own_median = float(np.median(sizes)) if len(sizes) else 1.0
    unit = shards.median(own_median, len(sizes))
    feedback = Feedback(0 * items, items, rewards / unit)
    count = shards.max(int(items.max(initial=0))) + 1
    outlier_filter = OutlierFilter("auto", 1 / unit, shards=shards)
    outlier_filter.admit(feedback, lambda: np.zeros(count))
    return outlier_filter.admits(feedback)
