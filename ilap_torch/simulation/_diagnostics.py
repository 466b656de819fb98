"""This module holds the figures that say why a run scores as it does.

Taking them changes neither the policy nor any random stream.
"""

from collections.abc import Sequence
from math import sqrt
from typing import NamedTuple

import numpy as np
import torch

from ilap_torch.core.devices import peak_memory, to_host
from ilap_torch.core.seeding import stream
from ilap_torch.learning import Belief
from ilap_torch.market import Allocation, worth
from ilap_torch.matrices import Batch, LazyMatrix
from ilap_torch.simulation._environment import Environment

# So many pairs give the error to within about a hundredth of itself.
_SAMPLE = 4096
# The most users and items in a picture. More would be too small to tell apart on a screen.
_PICTURED = 48


class Picture(NamedTuple):
    """This is the same corner of the first instance's `estimate` and `truth`."""

    estimate: np.ndarray
    truth: np.ndarray

    @classmethod
    def of(cls, belief: Belief, environment: Environment) -> "Picture":
        return cls(_corner(Batch.of(belief.mean)[0]), _corner(environment.truth))


def diagnose(environments: Sequence[Environment], belief: Belief, errors: Batch) -> dict[str, list[float]]:
    """Return each instance's figures that no policy can log. The truth is `errors` from its belief."""
    figures = {"learning/rmse": list(map(_sampled_error, environments, errors))}
    if belief.confidence is not None:
        figures["confidence/coverage"] = to_host(belief.confidence.coverage(errors).flatten()).tolist()
    figures["device/memory"] = [environments[0].shards.max(peak_memory(errors.device))] * len(environments)
    return figures


def _sampled_error(environment: Environment, errors: LazyMatrix) -> float:
    """Return the root mean square error on a sample of pairs, which is the same in every round and every process."""
    generator = stream(environment.seed, environment.instance, "diagnostics")
    users, items = (generator.integers(count, size=_SAMPLE) for count in environment.means.shape)
    own = (environment.users.start <= users) & (users < environment.users.stop)
    sampled = worth(errors, Allocation(users[own] - environment.users.start, items[own]))
    return sqrt(environment.shards.sum(float(np.square(sampled).sum(dtype=float))) / _SAMPLE)


def _corner(matrix: LazyMatrix) -> np.ndarray:
    users = torch.arange(min(matrix.shape[0], _PICTURED), device=matrix.device)
    return to_host(torch.cat([block[:, :_PICTURED] for block in matrix.blocks(matrix.chunks(users))]))
