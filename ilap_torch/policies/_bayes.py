"""`bayes`: one policy for ratings, clicks and money, with or without features, in a market that may change."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import starmap
from math import sqrt
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ilap_torch.core.devices import to_device, to_host
from ilap_torch.core.errors import InputError, check_choice, check_number, check_whole
from ilap_torch.core.progress import progress
from ilap_torch.learning import Belief, Evidence, Factorisation, Link, Links, Log, Logit, Posterior, Watchman, appetite
from ilap_torch.market import Outcome, Solver
from ilap_torch.matrices import Batch, MappedRows, Values
from ilap_torch.policies._features import standardised
from ilap_torch.policies._feedback import Feedback, tally
from ilap_torch.policies._linked import LinkedBelief, Optimism
from ilap_torch.policies._policy import Policy
from ilap_torch.policies._posterior import Bayesian
from ilap_torch.policies._screen import Screen

# With no more users and items than this, a new chain can afford to run longer.
_FEW_ROWS = 10_000


class Bayes(Bayesian):
    """Factors whose prior comes from any features, behind a link that fits the rewards.

    Options:
        likelihood: "real", "binary", "amount", or "auto" to go by the rewards so far.
        screening: whether outliers are left out.
        relearning: whether a user or item that has changed is learnt afresh.
        taper: above 0, later factors are expected to matter less, as suits a rank that is only an upper bound.
        sweeps: the Gibbs sweeps in a round.
    """

    takes_features: ClassVar[bool] = True

    likelihood: str = "auto"
    screening: bool = True
    relearning: bool = True
    taper: float = 0.0
    sweeps: int = 2

    def prepare(self) -> None:
        super().prepare()
        check_choice("likelihood", self.likelihood, ("auto", "real", "binary", "amount"))
        check_number("taper", self.taper, 0, 4)
        for option in ("screening", "relearning"):
            check_choice(option, getattr(self, option), (False, True))
        self.sweeps, problem = check_whole("sweeps", self.sweeps), self.problem
        self.history: Evidence = Evidence(*self.history.shape, problem.dtype)
        self.screens = [Screen(self.likelihood, 1 / problem.unit) for _ in problem.instances]
        described = (standardised(each) for each in (problem.user_features, problem.features))
        features = [None if each is None else torch.tensor(each, dtype=problem.dtype) for each in described]
        self._widths = [0 if each is None else each.shape[2] for each in features]
        self.model = Factorisation(self.history, problem.rank, features, self.taper, problem.noise, self.residual)
        self.watchman = Watchman(self.history)
        # Whether the chain began on so few rewards that their scale was unknown.
        self._tentative = True

    def check(self, rewards: np.ndarray) -> None:
        if self.likelihood in ("binary", "amount"):
            unit, binary = self.problem.unit, self.likelihood == "binary"
            for place in np.flatnonzero((rewards != 0) & (rewards != 1 / unit) if binary else rewards < 0)[:1]:
                raise InputError(
                    f"The reward at position {place} is {rewards[place] * unit:g}, but likelihood={self.likelihood} "
                    f"takes {'only 0 and 1' if binary else 'nothing below 0'}. Correct it, or use likelihood=auto."
                )

    def observe(self, batch: Sequence[Feedback]) -> None:
        for feedback in batch:
            self.check(feedback.rewards)
        self._observed += sum(len(feedback.rewards) for feedback in batch)
        again = np.array([screen.on_probation and self.screening for screen in self.screens])
        if self.screening:
            batch = [screen.admit(feedback) for screen, feedback in zip(self.screens, batch, strict=True)]
        else:
            for screen, feedback in zip(self.screens, batch, strict=True):
                screen.count(feedback.rewards)
        rewards, repeated = tally(batch, self.history), to_device(again[:, None, None], self.history.scatter)
        if self.relearning and self.model.links == self._links():
            self.watchman(self.model, self.history, rewards, ~repeated)
        if again.any():
            self.history.clear(repeated)
        self.record(rewards)

    def replay(self, batches: Sequence[Sequence[Feedback]]) -> None:
        for number, batch in enumerate(progress(batches, "Replaying")):
            if number and self.relearning:
                self._posterior(f"replay {number}")
                self._digested = self._observed
            self.observe(batch)
        self._digested = 0

    def believe(self) -> Belief:
        return LinkedBelief(self._posterior("chain"), self.model.links, self.ceilings())

    def _posterior(self, purpose: str) -> Posterior:
        model, links, restart = self.model, self._links(), self.mostly_new_data()
        fresh, rows = links != model.links or (restart and self._tentative), model.users.size + model.items.size
        if fresh:
            model.reset(self.history, links)
            self._tentative = any(screen.on_probation for screen in self.screens)
        normals, sweeps = self.chain(rows, self.sweeps, restart or fresh, purpose)
        longer = fresh and not self._tentative and rows <= _FEW_ROWS
        posterior = model(self.history, normals, 3 * sweeps if longer else sweeps, restart or fresh)
        self.watchman.expect(posterior)
        return posterior

    def _links(self, names: Sequence[str] | None = None) -> Links:
        """Those of these names, or else those that the rewards now call for."""
        links = {link.name: link for link in (Link(), Logit(1 / self.problem.unit), Log())}
        return Links(
            map(links.__getitem__, [each.verdict.likelihood for each in self.screens] if names is None else names)
        )

    def scores(self, belief: Belief) -> Values:
        assert isinstance(belief, LinkedBelief)
        posterior = belief.posterior
        weight = self.exploration * (1 if self.horizon is None else 1.4 * sqrt(max(1 - self.round / self.horizon, 0)))
        deviations, teach, last, *shape, lifts = appetite(posterior, self.model.items, self.history.pair_weights)
        numbers = to_host(torch.cat([weight * teach, weight * last, *shape, posterior.spread], dim=2))[:, 0]
        formulas = (
            Optimism._make([link, *each, top, weight * lift.T])
            for link, each, top, lift in zip(self.model.links, numbers.tolist(), self.ceilings(), lifts, strict=True)
        )
        return Batch(starmap(MappedRows, zip(formulas, posterior.mean, deviations, strict=True)))

    def ceilings(self) -> list[float]:
        return [screen.ceiling for screen in self.screens]

    def allocate(self, belief: Belief, solver: Solver) -> list[Outcome]:
        scales = [2 * screen.typical or 1 for screen in self.screens]
        return super().allocate(belief, replace(solver, scales=scales))

    def noise_variance(self) -> Tensor:
        return self.model.reward_variance(self.history) if self.model.links else super().noise_variance()

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {
            "screens": [screen.stored() for screen in self.screens],
            "links": [link.name for link in self.model.links],
            "tentative": self._tentative,
            "swing": self.model.swing,
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        for screen, stored in zip(self.screens, state["screens"], strict=True):
            screen.restore(stored)
        self.model.links, self._tentative = self._links(state["links"]), state["tentative"]
        # A file without it holds a plain Gibbs chain.
        self.model.swing = state.get("swing", 0.0)

    def inherit(self, smaller: Policy) -> None:
        assert isinstance(smaller, Bayes)
        if (smaller.rank, smaller._widths) == (self.rank, self._widths):
            super().inherit(smaller)
        else:
            self.history.inherit(smaller.history)
            self.set_extra_state(smaller.get_extra_state() | {"digested": 0, "links": []})
