"""The figures that say why a run scores as it does. Taking them changes neither the policy nor any random stream."""

from collections.abc import Mapping, Sequence
from math import sqrt
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ilap_torch.core.devices import peak_memory, to_host
from ilap_torch.core.seeding import stream
from ilap_torch.core.shards import shards
from ilap_torch.learning import Belief
from ilap_torch.market import Allocation, worth
from ilap_torch.matrices import Batch, LazyMatrix
from ilap_torch.simulation._environment import Environment

# So many pairs give the error to within about a hundredth of itself.
_SAMPLE = 4096
# The most users and items in a picture. More would be too small to tell apart on a screen.
_PICTURED = 48


class Diagnosis(NamedTuple):
    """One round's figures for each instance, and the same corner of the first instance's `estimate` and `truth`."""

    rows: list[dict[str, float]]
    estimate: np.ndarray
    truth: np.ndarray


def diagnose(
    environments: Sequence[Environment], round_number: int, belief: Belief, errors: Batch, logged: Mapping[str, Tensor]
) -> Diagnosis:
    """Join what the policy has `logged` to the figures that need the truth, which is `errors` from its belief."""
    figures = dict(logged)
    if belief.confidence is not None:
        figures["confidence/coverage"] = belief.confidence.coverage(errors)
    columns = {name: to_host(figures[name].flatten()).tolist() for name in sorted(figures)}
    memory = shards().max(peak_memory(errors[0].device))

    rows = []
    for place, environment in enumerate(environments):
        row: dict[str, float] = {"instance": environment.instance, "round": round_number}
        row["learning/rmse"] = _sampled_error(environment, errors[place])
        row |= {name: column[place] for name, column in columns.items()}
        row["device/memory"] = memory
        rows.append(row)
    return Diagnosis(rows, _corner(Batch.of(belief.mean)[0]), _corner(environments[0].truth))


def _sampled_error(environment: Environment, errors: LazyMatrix) -> float:
    """Return the root mean square error on a sample of pairs, which is the same in every round and every process."""
    generator = stream(environment.seed, environment.instance, "diagnostics")
    users, items = (generator.integers(count, size=_SAMPLE) for count in environment.means.shape)
    own = (environment.users.start <= users) & (users < environment.users.stop)
    sampled = worth(errors, Allocation(users[own] - environment.users.start, items[own]))
    return sqrt(shards().sum(float(np.square(sampled).sum(dtype=float))) / _SAMPLE)


def _corner(matrix: LazyMatrix) -> np.ndarray:
    users = torch.arange(min(matrix.shape[0], _PICTURED), device=matrix.device)
    return to_host(torch.cat([block[:, :_PICTURED] for block in matrix.blocks(matrix.chunks(users))]))
