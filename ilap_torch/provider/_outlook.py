"""This module holds what a provider's next offer will start from.

It is worked out once, on copies, so that reading changes nothing.
"""

import copy
import logging

from ilap_torch.policies import Algorithm, Belief, Model
from ilap_torch.provider._blueprint import Blueprint
from ilap_torch.provider._timeline import Build, Timeline

logger = logging.getLogger(__name__)
_MEANINGS = {"real": "numbers with Gaussian noise", "binary": "0 or 1", "amount": "amounts with zeros or a long tail"}


class Outlook:
    """An outlook has the `policy` and `timeline` with all waiting events learnt, and a belief once that is asked for.

    It holds for one state of the feedback. An offer takes it over, and any other change of the provider drops it.
    """

    def __init__(self, policy: Algorithm, timeline: Timeline | None, build: Build) -> None:
        if timeline and not timeline.is_settled:
            timeline = timeline.copy()
            policy = timeline.settle(copy.deepcopy(policy), build)
        self.policy = policy
        self.timeline = timeline
        self._belief: Belief | None = None
        self._unread: Belief | None = None
        self.reward_range = -float("inf"), float("inf")

    def believe(self) -> Belief:
        """Return the belief, and from then on have the policy that has learnt it."""
        if self._belief is None:
            policy = spare_copy(self.policy)
            self.reward_range = policy.model.reward_range()
            self._belief = policy.believe()
            self._unread = copy.copy(self._belief)
            self.policy = policy
        return self._belief

    def unread_belief(self) -> Belief | None:
        """Return the belief as it was learnt, if it has been.

        A reading leaves deviations in a belief, and prices that were taken from those would round differently.
        """
        return copy.copy(self._unread)


def spare_copy(policy: Algorithm) -> Algorithm:
    """Return a copy that may believe and play a round. It shares the history, which those leave alone."""
    return copy.deepcopy(policy, {id(policy.history): policy.history})


class Notes:
    """This logs a new choice of likelihood and any outliers, each once however often they are learnt."""

    def __init__(self, model: Model) -> None:
        self._likelihood = _chosen_likelihood(model)
        self._outliers = len(model.dropped_outliers()[0].rewards)

    def update(self, model: Model, blueprint: Blueprint) -> None:
        likelihood = _chosen_likelihood(model)
        if likelihood and likelihood != self._likelihood:
            logger.info("Taking the rewards as %s (likelihood %s)", _MEANINGS[likelihood], likelihood)
        self._likelihood = likelihood

        outliers = model.dropped_outliers()[0]
        count = len(outliers.rewards)
        # A note comes only as their number doubles, or a long life would be all notes.
        if count.bit_length() > self._outliers.bit_length():
            user, item, reward = (each[-1] for each in outliers)
            if reward > 0:
                cure = "raise the top of the reward scale to cover them"
            else:
                cure = "set screening to false"
            message = "Leaving out %d of the rewards as outliers, such as %g from %r for %r. If they are right, %s."
            example = reward * blueprint.unit, blueprint.users.ids[user], blueprint.items.ids[item]
            logger.warning(message, count, *example, cure)
        self._outliers = count


def _chosen_likelihood(model: Model) -> str | None:
    """Return the likelihood that the model has chosen for itself, if it has."""
    is_chosen = model.option_values().get("likelihood") == "auto" and len(model.history.keys)
    if is_chosen:
        return model.likelihood_names()[0]
    return None
