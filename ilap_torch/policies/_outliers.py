"""Choose the likelihood that fits the rewards, and leave out outliers. It is all on the host, on the scale 0..1."""

from typing import Any, NamedTuple

import numpy as np
import torch

from ilap_torch.policies._feedback import Feedback

# Rewards other than zero are counted in bins, which give their quantiles whatever order they came in.
_OCTAVES, _STEPS = 30, 32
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


class Likelihood(NamedTuple):
    """A likelihood's name, and the range outside which a reward is an outlier."""

    name: str
    lowest: float
    highest: float

    def admits(self, rewards: np.ndarray) -> np.ndarray:
        return (rewards >= self.lowest) & (rewards <= self.highest)


class OutlierFilter:
    """Tukey's fences about the middle 80% of one instance's rewards, which it counts in a histogram.

    Rewards that it holds back are let in later, if others show that they were no outliers.

    Args:
        likelihood: "auto", or the one to keep to.
        success: what the caller's reward of 1 is on this scale.
        top: no reward from 0 to this is an outlier.
    """

    def __init__(self, likelihood: str, success: float, top: float = 1.0) -> None:
        self._asked, self._success, self._top = likelihood, success, top
        self._bins = np.zeros(len(_BINS), dtype=np.int64)
        self._zeros = self._successes = 0
        self._held = Feedback(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64), np.zeros(0))
        self.likelihood = self._select_likelihood()

    @property
    def provisional(self) -> bool:
        """Whether `admit` will next return all the rewards so far, rather than the new ones."""
        return bool(self._bins.sum() <= _PROVISIONAL and self._zeros <= _MOST_PROVISIONAL)

    @property
    def outliers(self) -> Feedback:
        return self._held.some(~self.likelihood.admits(self._held.rewards))

    @property
    def typical(self) -> float:
        """About the mean size of the rewards that were let in, or 0 if there are none."""
        counts = self._bins * self.likelihood.admits(_BINS)
        return float(counts @ np.abs(_BINS) / max(counts.sum() + self._zeros, 1))

    @property
    def ceiling(self) -> float:
        """The most that a mean reward is taken to be: the top of the scale, unless the rewards show otherwise."""
        if self.likelihood.name == "binary":
            return self._success
        if self.likelihood.name == "real" and self._quantiles(0.75)[0] < 1.02 * self._top:
            return self._top
        return float(_BINS[self._bins * self.likelihood.admits(_BINS) > 0].max(initial=self._top))

    def admit(self, feedback: Feedback) -> Feedback:
        """Judge these rewards, and those that were held. Returns the ones to learn from."""
        self.count(feedback.rewards)
        waiting = Feedback(*map(np.concatenate, zip(self._held, feedback, strict=True)))
        usual = self.likelihood.admits(waiting.rewards)
        self._held = waiting if self.provisional else waiting.some(~usual)
        return waiting if usual.all() else waiting.some(usual)

    def count(self, rewards: np.ndarray) -> None:
        """Bring the likelihood up to date with these rewards."""
        others = rewards[rewards != 0]
        steps = np.rint(_STEPS * np.log2(np.abs(others)).clip(-_OCTAVES, _OCTAVES)).astype(int) + _OCTAVES * _STEPS
        self._bins += np.bincount(len(_SIZES) + np.where(others > 0, steps, -1 - steps), minlength=len(_BINS))
        self._zeros += len(rewards) - len(others)
        self._successes += int((others == self._success).sum())
        self.likelihood = self._select_likelihood()

    def _select_likelihood(self) -> Likelihood:
        asked, below = self._asked, self._bins.cumsum()
        count, binary = below[-1], Likelihood("binary", 0, self._success)
        if asked == "binary" or (asked == "auto" and self._zeros and not count):
            return binary
        if not count:
            return Likelihood("real" if asked == "auto" else asked, -np.inf, np.inf)
        low, middle, high = self._quantiles(0.1, 0.5, 0.9)
        # A few rewards say little of how far others may lie.
        slack = max(1.5, 30 / count)
        fence = _FENCE * (high - low) or (_FOLD - 1) * abs(high)
        real = Likelihood("real", min(0, low - fence, slack * low), max(self._top, high + fence, slack * high))
        if asked == "auto" and self._is_binary(real):
            return binary
        first, third, far = self._quantiles(0.25, 0.75, 0.95)
        skewed = count >= 10 and high > 2 * middle and high - middle > _SKEW * (1 + 30 / count) * (middle - low)
        # Two clusters may be skewed too, but have no tail.
        long_tailed = skewed and far - third > third - first and self._successes < _ONES * count
        mostly_zero = self._zeros > 1.5 * count
        if asked == "real" or (
            asked == "auto" and (below[len(_SIZES) - 1] > _RARE * count or not (long_tailed or mostly_zero))
        ):
            return real
        return Likelihood("amount", 0, max(self._top, high * max((high / low) ** _FENCE, _FOLD, slack)))

    def _quantiles(self, *levels: float) -> np.ndarray:
        """Of the rewards other than zero. They are rounded toward the median, so that one outlier sets none."""
        below = self._bins.cumsum()
        middle = (below[-1] - 1) // 2
        ranks = middle + np.trunc(np.array(levels) * (below[-1] - 1) - middle)
        return _BINS[np.searchsorted(below, ranks, side="right")]

    def _is_binary(self, real: Likelihood) -> bool:
        """Whether the rewards are 0 or 1 but for outliers, or but for a rare few off the scale."""
        on_scale = self._bins[Likelihood("", 0, 1.02 * max(self._top, self._success)).admits(_BINS)].sum()
        rare = self._zeros and self._bins.sum() <= (1 + _RARE) * self._successes
        return on_scale == self._successes > 0 and bool(rare or self._bins[real.admits(_BINS)].sum() == on_scale)

    def stored(self) -> dict[str, Any]:
        tensors = [torch.tensor(each) for each in (self._bins, *self._held)]
        return {"tensors": tensors, "zeros": self._zeros, "successes": self._successes}

    def restore(self, state: dict[str, Any]) -> None:
        self._bins, *held = (each.numpy().copy() for each in state["tensors"])
        self._held, self._zeros, self._successes = Feedback(*held), state["zeros"], state["successes"]
        self.likelihood = self._select_likelihood()


def usual_top(rewards: np.ndarray) -> float:
    """The size of the largest reward that is no outlier, for a caller who was not told the scale."""
    unit = float(np.median(np.abs(rewards[rewards != 0]))) if rewards.any() else 1.0
    outlier_filter = OutlierFilter("auto", 1 / unit)
    outlier_filter.count(rewards / unit)
    return float(np.abs(rewards[outlier_filter.likelihood.admits(rewards / unit)]).max(initial=0))
