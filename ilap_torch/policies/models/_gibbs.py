"""The model of `bayes` takes ratings, clicks and money, with or without features, in a market that may change."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from ilap_torch.core.devices import sent, to_device, to_host
from ilap_torch.core.errors import InputError, check_choice, check_number, check_whole
from ilap_torch.core.progress import progress
from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.learning import Belief
from ilap_torch.learning.bayes import (
    ChangeDetector,
    DiscountedHistory,
    Factorisation,
    Link,
    Links,
    Log,
    Logit,
    Posterior,
    PurchaseHistory,
    PurchaseModel,
    load_kernels,
)
from ilap_torch.matrices import OnPairs
from ilap_torch.policies._feedback import Events, Feedback, Purchases, tally
from ilap_torch.policies._model import Model
from ilap_torch.policies._part import held_by
from ilap_torch.policies._problem import Problem
from ilap_torch.policies.models._features import standardised
from ilap_torch.policies.models._linked import LinkedBelief
from ilap_torch.policies.models._normals import standard_normals
from ilap_torch.policies.models._outliers import OutlierFilter, are_usual
from ilap_torch.storage.parts import Piece

# With no more users and items than this, a new chain can afford to run longer.
_FEW_ROWS = 10_000
# Gibbs sweeps when the last round's state is no guide.
_COLD_SWEEPS = 40
# A large market takes them all from so many pairs with feedback for each row.
_SETTLED = 4

_REGRESSION = "coefficients", "relevance", "alignment", "scale"
_CUSUM = "odds", "variance", "changes", "rewards", "recent_rate"


class GibbsModel(Model):
    """A Bayesian matrix factorisation is learnt by Gibbs sampling.

    The factors' prior comes from any features, and the link function is chosen to fit the rewards.

    Options:
        likelihood: "real", "binary", "amount", or "auto" to go by the rewards so far. "purchase" takes `Purchases`.
        screening: whether outliers are left out.
        relearning: whether a user or item that has changed is learnt afresh.
        taper: the r-th factor's share of the variance is guessed to fall as r^-taper. None learns that from the biases.
        sweeps: the Gibbs sweeps in a round.
        residual: whether each pair may depart from the model.

    Example:
        >>> model = GibbsModel(problem=Problem(1, 2, 1))
        >>> model.observe([Feedback(np.zeros(40, int), np.arange(40) % 2, np.tile([0.0, 1.0], 20))])
        >>> model.likelihood_names()
        ['binary']
    """

    stores: ClassVar = {
        **Model.stores,
        **held_by("history", "history", "pair_weights", "pair_zeros", "pair_totals", "pair_scatter"),
        **held_by("history.singly", "history.singly", "keys", "prices", "bought", "weights"),
        **held_by("chain", "model", "level", "noise", "residual", "variance"),
        **held_by("chain.users", "model.users", "draw", "mean", "variances"),
        **held_by("chain.items", "model.items", "draw", "mean", "variances"),
        **held_by("chain.users.regression", "model.users.regression", *_REGRESSION),
        **held_by("chain.items.regression", "model.items.regression", *_REGRESSION),
        **held_by("chain.average", "model.average", "users", "items"),
        **held_by("chain.average.known", "model.average.known", "keys", "entries", "weighted_residuals"),
        **held_by("chain.spread", "model.spread", "keys", "deviations"),
        **held_by("chain.sites", "model.sites", "keys", "precisions", "moments"),
        **held_by("detector.users", "detector.users", *_CUSUM),
        **held_by("detector.items", "detector.items", *_CUSUM),
    }
    takes_features: ClassVar[bool] = True
    uses_times: ClassVar[bool] = True
    learns_noise: ClassVar[bool] = True
    user_buffers: ClassVar = (
        *("chain.users.draw", "chain.users.mean", "chain.average.users"),
        *("detector.users.odds", "detector.users.variance"),
    )
    # Names the chain's random numbers. Another label would give a saved provider other draws.
    stream_label: ClassVar[str] = "chain"

    likelihood: str = "auto"
    screening: bool = True
    relearning: bool = True
    taper: float | None = None
    sweeps: int = 2
    residual: bool = True

    def attach(self, problem: Problem) -> None:
        super().attach(problem)
        # A price is no reward, and may be anything that the seller likes.
        if self.takes_purchases:
            self.screening = False

    def prepare(self) -> None:
        check_choice("likelihood", self.likelihood, ("auto", "real", "binary", "amount", "purchase"))
        if self.taper is not None:
            check_number("taper", self.taper, 0, 4)
        for option in ("screening", "relearning", "residual"):
            check_choice(option, getattr(self, option), (False, True))
        self.sweeps = check_whole("sweeps", self.sweeps)
        problem = self.problem
        purchases = self.takes_purchases
        history: type[DiscountedHistory]
        chain: type[Factorisation]
        if purchases:
            history = PurchaseHistory
            chain = PurchaseModel
        else:
            history = DiscountedHistory
            chain = Factorisation
        self.history: DiscountedHistory = history(*self.history.shape, problem.dtype, problem.shards)
        self.filters = [
            OutlierFilter(self.likelihood, 1 / problem.unit, shards=problem.shards) for _ in problem.instances
        ]
        if self.takes_features:
            given_features = (problem.user_features, problem.features)
        else:
            given_features = (None, None)
        described = map(standardised, given_features)
        features = [None if each is None else torch.tensor(each, dtype=problem.dtype) for each in described]
        self._widths = [0 if each is None else each.shape[2] for each in features]
        self.chain = chain(self.history, problem.rank, features, self.taper, problem.noise, self.residual)
        self.detector = ChangeDetector(self.history)
        # Whether the chain began on so few rewards that their scale was unknown.
        self._tentative = True
        load_kernels(problem.dtype)

    def are_usual(self, rewards: np.ndarray, items: np.ndarray, shards: Shards = ALONE) -> np.ndarray:
        if self.screening:
            return are_usual(rewards, items, shards)
        return super().are_usual(rewards, items)

    @property
    def minds_order(self) -> bool:
        return self.relearning

    @property
    def takes_purchases(self) -> bool:
        return self.likelihood == "purchase"

    @property
    def drops_outliers(self) -> bool:
        return self.screening

    def likelihood_names(self) -> list[str]:
        return [each.likelihood.name for each in self.filters]

    def dropped_outliers(self) -> list[Feedback]:
        return [each.outliers for each in self.filters]

    def check(self, rewards: np.ndarray) -> None:
        if self.likelihood in ("binary", "amount"):
            unit = self.problem.unit
            binary = self.likelihood == "binary"
            if binary:
                wrong = np.flatnonzero((rewards != 0) & (rewards != 1 / unit))
                allowed = "only 0 and 1"
            else:
                wrong = np.flatnonzero(rewards < 0)
                allowed = "nothing below 0"
            if len(wrong):
                raise InputError(
                    f"The reward at position {wrong[0]} is {rewards[wrong[0]] * unit:g}, but "
                    f"likelihood={self.likelihood} takes {allowed}. Correct it, or use likelihood=auto."
                )

    def observe(self, batch: Sequence[Events]) -> None:
        self._observe(batch, self.relearning)

    def observe_unjudged(self, batch: Sequence[Events]) -> None:
        self._observe(batch, False)

    def _observe(self, batch: Sequence[Events], judge: bool) -> None:
        for feedback in batch:
            self.check(feedback.rewards)
        self._observed += self.problem.shards.sum(sum(len(feedback.rewards) for feedback in batch))
        if self.screening:
            batch = self._screened(batch)
        else:
            for each, feedback in zip(self.filters, batch, strict=True):
                if isinstance(feedback, Purchases):
                    amounts = feedback.prices
                else:
                    amounts = feedback.rewards
                each.count(amounts)
        rewards = tally(batch, self.history)
        like = self.history.scatter
        if judge and self.chain.links == self._links():
            judged = np.array([not (each.provisional and self.screening) for each in self.filters])
            tails = np.stack([each.tail_variances(self.problem.items) for each in self.filters])
            self.detector(self.chain, self.history, rewards, *(to_device(each, like) for each in (judged, tails)))
        self.record(rewards)

    def _screened(self, batch: Sequence[Events]) -> Sequence[Feedback]:
        """Return the new rewards that are let in. Earlier ones are recorded now, or they would pass for a change."""
        history = self.history
        again = np.array([each.provisional for each in self.filters])

        @cache
        def counts() -> np.ndarray:
            others = history.pair_counts * (1 - history.pair_zeros / history.pair_weights)
            return to_host(OnPairs(history.pairs, others).mT.sums())[..., 0].round()

        earlier, new = zip(
            *(each.admit(batch[k], partial(lambda k: counts()[k], k)) for k, each in enumerate(self.filters)),
            strict=True,
        )
        if again.any():
            history.clear(to_device(again[:, None, None], history.scatter))
        if self.problem.shards.any(any(len(each.rewards) for each in earlier)):
            self.record(tally(earlier, history))
        return new

    def replay(self, batches: Sequence[Sequence[Events]]) -> None:
        digested = self._digested
        for batch in progress(batches, "Replaying"):
            self.catch_up()
            self.observe(batch)
        # After so many steps on little data, the chain needs its burn-in.
        self._digested *= self._observed < 2 * digested

    def catch_up(self) -> None:
        if self.relearning and self._observed > self._digested:
            self._posterior(f"replay {self._observed}")
            self._digested = self._observed

    def alarms(self) -> int:
        return self.detector.alarms()

    def believe(self) -> Belief:
        return LinkedBelief(self._posterior(self.stream_label), self.chain.links, self.reward_ceilings())

    def _posterior(self, purpose: str) -> Posterior:
        chain = self.chain
        links = self._links()
        restart = self.mostly_new_data()
        fresh = links != chain.links or (restart and self._tentative)
        if fresh:
            chain.reset(self.history, links)
            self._tentative = any(each.provisional for each in self.filters)

        rows = chain.users.size + chain.items.size
        sweeps = self.sweeps
        if restart or fresh:
            sweeps = max(sweeps, self._cold_sweeps(rows + self.population - self.problem.users, fresh))
        posterior = chain(self.history, self._normals(rows, purpose), sweeps, restart or fresh)
        self.detector.expect(posterior)
        return posterior

    def _cold_sweeps(self, rows: int, fresh: bool) -> int:
        """Return the number of sweeps for a new chain, which runs longer where that is cheap.

        With few rewards, one stays near its prior and soon settles.
        """
        if rows <= _FEW_ROWS:
            if fresh and not self._tentative:
                return 3 * _COLD_SWEEPS
            return _COLD_SWEEPS
        pairs = self.problem.shards.sum(len(self.history.keys)) / len(self.problem.instances)
        return int(_COLD_SWEEPS * min(max(pairs / rows / _SETTLED, 0.5), 1))

    def _normals(self, rows: int, purpose: str) -> Callable[[], Tensor]:
        """Return a source of standard normals [B, rows, 1 + R] for this round."""
        problem = self.problem
        draws = [problem.shards.stream(problem.seed, instance, purpose, self.round) for instance in problem.instances]
        like = self.history.scatter
        return lambda: sent(standard_normals(draws, rows, 1 + problem.rank).to(like.dtype), like)

    def _links(self, names: Sequence[str] | None = None) -> Links:
        """Return the links of these names, or else those that the rewards now call for."""
        links = {link.name: link for link in (Link(), Logit(1 / self.problem.unit), Log())}
        links["purchase"] = Link()
        if names is None:
            names = self.likelihood_names()
        return Links(map(links.__getitem__, names))

    def reward_ceilings(self) -> list[float]:
        return [each.ceiling for each in self.filters]

    def reward_range(self) -> tuple[float, float]:
        if self.takes_purchases:
            return super().reward_range()
        return self.history.range_of_means()

    def reward_scales(self) -> list[float]:
        return [2 * each.typical or 1 for each in self.filters]

    def noise_variance(self) -> Tensor:
        if self.chain.links:
            return self.chain.reward_variance(self.history)
        return super().noise_variance()

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {
            "filters": [each.stored() for each in self.filters],
            "links": [link.name for link in self.chain.links],
            "tentative": self._tentative,
            "overrelaxation": self.chain.overrelaxation,
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        for each, stored in zip(self.filters, state["filters"], strict=True):
            each.restore(stored)
        self.chain.links = self._links(state["links"])
        self._tentative = state["tentative"]
        self.chain.overrelaxation = state["overrelaxation"]

    def joined_extra_state(self, pieces: Sequence[Piece]) -> dict[str, Any]:
        by_instance = ([each.at("filters", k) for each in pieces] for k in range(len(self.filters)))
        return pieces[0].state | {"filters": list(map(OutlierFilter.joined, by_instance))}

    def inherit(self, smaller: Self) -> None:
        if (smaller.rank, smaller._widths) == (self.rank, self._widths):
            super().inherit(smaller)
        else:
            self.history.inherit(smaller.history)
            self.set_extra_state(smaller.get_extra_state() | {"digested": 0, "links": []})

    def take_feedback(self, other: Self, users: np.ndarray, items: np.ndarray) -> None:
        super().take_feedback(other, users, items)
        keys, *columns = map(to_host, other.history.read())
        instances, user, item = np.unravel_index(keys, other.history.shape)
        counts, sums, weights, zeros = columns[:4]
        zeros = np.rint(counts * zeros / weights).astype(int)
        for instance, (mine, theirs) in enumerate(zip(self.filters, other.filters, strict=True)):
            gone = (instances == instance) & ((users[user] < 0) | (items[item] < 0)) & (not self.takes_purchases)
            others = np.rint(counts[gone]).astype(int) - zeros[gone]
            # Of a pair with several rewards, only their mean is known.
            rewards = np.append(np.repeat(sums[gone] / others.clip(min=1), others), np.zeros(zeros[gone].sum()))
            mine.take(theirs, users, items, rewards)
            self._observed += self.problem.shards.sum(len(mine.outliers.rewards))


class PlainGibbsModel(GibbsModel):
    """This `GibbsModel` takes no features, and by default has no links, outlier filter or change detection.

    Example:
        >>> PlainGibbsModel(problem=Problem(1, 2, 1)).drops_outliers
        False
    """

    takes_features: ClassVar[bool] = False
    stream_label: ClassVar[str] = "gibbs"
    # Conditional variances leave out what the two sides are unsure of together.
    widening: ClassVar[float] = 1.1

    likelihood: str = "real"
    screening: bool = False
    relearning: bool = False
    taper: float | None = 0.0
