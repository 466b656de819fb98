"""`bayes`: one policy for ratings, clicks and money, with or without features, in a market that may change."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from math import inf, sqrt
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ilap_torch.core.devices import to_device, to_host
from ilap_torch.core.errors import InputError, check_choice, check_number, check_whole
from ilap_torch.core.progress import progress
from ilap_torch.core.shards import shards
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
    ucb_coefficients,
)
from ilap_torch.market import Outcome, Solver
from ilap_torch.matrices import OnPairs, UcbFormula, Values, upper_bounds
from ilap_torch.policies._features import standardised
from ilap_torch.policies._feedback import Events, Feedback, Purchases, tally
from ilap_torch.policies._linked import LinkedBelief, in_reward_units
from ilap_torch.policies._normals import standard_normals
from ilap_torch.policies._outliers import OutlierFilter, usual_top
from ilap_torch.policies._policy import Policy
from ilap_torch.policies._posterior import Bayesian
from ilap_torch.storage.parts import Piece

# With no more users and items than this, a new chain can afford to run longer.
_FEW_ROWS = 10_000
# Gibbs sweeps when the last round's state is no guide.
_COLD_SWEEPS = 40
# A large market takes them all from so many pairs with feedback for each row.
_SETTLED = 4
# The least room for a bonus below the top of the scale, as a share of the latent scale.
_LEAST_ROOM = 0.2
# A price that everybody pays teaches nothing, so many more offers may be refused where only purchases are seen.
_PURCHASE_RISK = 0.2


class Bayes(Bayesian):
    """Upper confidence bounds on a Bayesian matrix factorisation.

    The factors' prior comes from any features, and the link function is chosen to fit the rewards.

    Options:
        likelihood: "real", "binary", "amount", or "auto" to go by the rewards so far. "purchase" takes `Purchases`.
        screening: whether outliers are left out.
        relearning: whether a user or item that has changed is learnt afresh.
        taper: the r-th factor's share of the variance is guessed to fall as r^-taper. None learns that from the biases.
        sweeps: the Gibbs sweeps in a round.

    Example:
        >>> provider = Provider(1, 2, "bayes", likelihood="real")
        >>> provider.observe([0] * 20, [0, 1] * 10, [0.2, 0.8] * 10)
        >>> provider.offer(1).items
        [1]
    """

    takes_features: ClassVar[bool] = True
    uses_times: ClassVar[bool] = True
    learns_noise: ClassVar[bool] = True
    user_buffers: ClassVar = (
        *("model.users.draw", "model.users.mean", "model.average.users"),
        *("detector.users.odds", "detector.users.variance"),
    )
    # Names the chain's random numbers. Another label would give a saved provider other draws.
    stream_label: ClassVar[str] = "chain"

    likelihood: str = "auto"
    screening: bool = True
    relearning: bool = True
    taper: float | None = None
    sweeps: int = 2

    def prepare(self) -> None:
        super().prepare()
        check_choice("likelihood", self.likelihood, ("auto", "real", "binary", "amount", "purchase"))
        if self.taper is not None:
            check_number("taper", self.taper, 0, 4)
        for option in ("screening", "relearning"):
            check_choice(option, getattr(self, option), (False, True))
        self.sweeps, problem = check_whole("sweeps", self.sweeps), self.problem
        purchases = self.takes_purchases
        history, model = (PurchaseHistory, PurchaseModel) if purchases else (DiscountedHistory, Factorisation)
        self.history: DiscountedHistory = history(*self.history.shape, problem.dtype)
        # A price is no reward, and may be anything that the seller likes.
        self.screening = self.screening and not purchases
        self.filters = [OutlierFilter(self.likelihood, 1 / problem.unit) for _ in problem.instances]
        described = map(
            standardised, (problem.user_features, problem.features) if self.takes_features else (None, None)
        )
        features = [None if each is None else torch.tensor(each, dtype=problem.dtype) for each in described]
        self._widths = [0 if each is None else each.shape[2] for each in features]
        self.model = model(self.history, problem.rank, features, self.taper, problem.noise, self.residual)
        self.detector = ChangeDetector(self.history)
        # Whether the chain began on so few rewards that their scale was unknown.
        self._tentative = True
        load_kernels(problem.dtype)

    @classmethod
    def top_of_scale(cls, rewards: np.ndarray) -> float:
        return usual_top(rewards)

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
            unit, binary = self.problem.unit, self.likelihood == "binary"
            for place in np.flatnonzero((rewards != 0) & (rewards != 1 / unit) if binary else rewards < 0)[:1]:
                raise InputError(
                    f"The reward at position {place} is {rewards[place] * unit:g}, but likelihood={self.likelihood} "
                    f"takes {'only 0 and 1' if binary else 'nothing below 0'}. Correct it, or use likelihood=auto."
                )

    def observe(self, batch: Sequence[Events]) -> None:
        self._observe(batch, self.relearning)

    def observe_unjudged(self, batch: Sequence[Events]) -> None:
        self._observe(batch, False)

    def _observe(self, batch: Sequence[Events], judge: bool) -> None:
        for feedback in batch:
            self.check(feedback.rewards)
        self._observed += shards().sum(sum(len(feedback.rewards) for feedback in batch))
        if self.screening:
            batch = self._screened(batch)
        else:
            for each, feedback in zip(self.filters, batch, strict=True):
                each.count(feedback.prices if isinstance(feedback, Purchases) else feedback.rewards)
        rewards, like = tally(batch, self.history), self.history.scatter
        if judge and self.model.links == self._links():
            judged = np.array([not (each.provisional and self.screening) for each in self.filters])
            tails = np.stack([each.tail_variances(self.problem.items) for each in self.filters])
            self.detector(self.model, self.history, rewards, *(to_device(each, like) for each in (judged, tails)))
        self.record(rewards)

    def _screened(self, batch: Sequence[Events]) -> Sequence[Feedback]:
        """The new rewards that are let in. Earlier ones are recorded now, or they would pass for a change."""
        history, again = self.history, np.array([each.provisional for each in self.filters])
        counts = cache(lambda: to_host(OnPairs(history.pairs, history.pair_counts).mT.sums())[..., 0])
        earlier, new = zip(
            *(each.admit(batch[k], partial(lambda k: counts()[k], k)) for k, each in enumerate(self.filters)),
            strict=True,
        )
        if again.any():
            history.clear(to_device(again[:, None, None], history.scatter))
        if shards().any(any(len(each.rewards) for each in earlier)):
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
        return LinkedBelief(self._posterior(self.stream_label), self.model.links, self.ceilings())

    def _posterior(self, purpose: str) -> Posterior:
        model, links, restart = self.model, self._links(), self.mostly_new_data()
        fresh, rows = links != model.links or (restart and self._tentative), model.users.size + model.items.size
        if fresh:
            model.reset(self.history, links)
            self._tentative = any(each.provisional for each in self.filters)
        sweeps = (
            max(self.sweeps, self._cold_sweeps(rows + self.population - self.problem.users, fresh))
            if restart or fresh
            else self.sweeps
        )
        posterior = model(self.history, self._normals(rows, purpose), sweeps, restart or fresh)
        self.detector.expect(posterior)
        return posterior

    def _cold_sweeps(self, rows: int, fresh: bool) -> int:
        """A new chain runs longer where that is cheap. With few rewards, one stays near its prior and soon settles."""
        if rows <= _FEW_ROWS:
            return _COLD_SWEEPS * (3 if fresh and not self._tentative else 1)
        pairs = shards().sum(len(self.history.keys)) / len(self.problem.instances)
        return int(_COLD_SWEEPS * min(max(pairs / rows / _SETTLED, 0.5), 1))

    def _normals(self, rows: int, purpose: str) -> Callable[[], Tensor]:
        """A source of standard normals [B, rows, 1 + R] for this round."""
        problem = self.problem
        draws = [shards().stream(problem.seed, instance, purpose, self.round) for instance in problem.instances]
        return lambda: standard_normals(draws, rows, 1 + problem.rank).to(self.history.scatter)

    def _links(self, names: Sequence[str] | None = None) -> Links:
        """Those of these names, or else those that the rewards now call for."""
        links = {link.name: link for link in (Link(), Logit(1 / self.problem.unit), Log())}
        links["purchase"] = Link()
        return Links(map(links.__getitem__, self.likelihood_names() if names is None else names))

    def formulas(self, belief: Belief) -> list[UcbFormula]:
        assert isinstance(belief, LinkedBelief)
        weight = self.exploration * (1 if self.horizon is None else 1.4 * sqrt(max(1 - self.round / self.horizon, 0)))
        width, log_width, *shape, bonuses = ucb_coefficients(
            belief.posterior, self.model.items, self.history.pair_weights
        )
        numbers = [weight * width, weight * log_width, *shape, _LEAST_ROOM * belief.posterior.scale]
        instances = zip(
            self.model.links, self.ceilings(), to_host(torch.cat(numbers, 2))[:, 0].tolist(), bonuses, strict=True
        )
        # Only the identity's latent values have a top.
        return [
            UcbFormula(wide, log, sharp, headroom, top if link == Link() else inf, least_room, weight * bonus.T)
            for link, top, (wide, log, sharp, headroom, least_room), bonus in instances
        ]

    def scores(self, belief: Belief) -> Values:
        assert isinstance(belief, LinkedBelief)
        bounds = upper_bounds(self.formulas(belief), belief.posterior.mean, belief.posterior.deviation)
        return in_reward_units(bounds, self.model.links, self.ceilings())

    def ceilings(self) -> list[float]:
        return [each.ceiling for each in self.filters]

    def allocate(self, belief: Belief, solver: Solver) -> list[Outcome]:
        scales = [2 * each.typical or 1 for each in self.filters]
        return super().allocate(belief, replace(solver, scales=scales))

    def rejection_risk(self) -> float:
        return _PURCHASE_RISK if self.takes_purchases else super().rejection_risk()

    def noise_variance(self) -> Tensor:
        return self.model.reward_variance(self.history) if self.model.links else super().noise_variance()

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {
            "filters": [each.stored() for each in self.filters],
            "links": [link.name for link in self.model.links],
            "tentative": self._tentative,
            "overrelaxation": self.model.overrelaxation,
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        for each, stored in zip(self.filters, state["filters"], strict=True):
            each.restore(stored)
        self.model.links, self._tentative = self._links(state["links"]), state["tentative"]
        self.model.overrelaxation = state["overrelaxation"]

    def joined_extra_state(self, pieces: Sequence[Piece]) -> dict[str, Any]:
        by_instance = ([each.at("filters", k) for each in pieces] for k in range(len(self.filters)))
        return pieces[0].state | {"filters": list(map(OutlierFilter.joined, by_instance))}

    def inherit(self, smaller: Policy) -> None:
        assert isinstance(smaller, Bayes)
        if (smaller.rank, smaller._widths) == (self.rank, self._widths):
            super().inherit(smaller)
        else:
            self.history.inherit(smaller.history)
            self.set_extra_state(smaller.get_extra_state() | {"digested": 0, "links": []})

    def take_feedback(self, other: Policy, users: np.ndarray, items: np.ndarray) -> None:
        assert isinstance(other, Bayes)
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
            self._observed += shards().sum(len(mine.outliers.rewards))
