"""This module holds standard normals for a Gibbs chain.

They are made on the host, so that every device gets the same ones.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ilap_torch.core.devices import empty
from ilap_torch.core.threads import in_parallel

# A longer draw is split into shares of so many numbers, for threads and for torch's quicker generator.
_SHARE = 2**16


def standard_normals(generators: Sequence[np.random.Generator], rows: int, columns: int) -> Tensor:
    """Return standard normals [rows, columns] from each generator, in float32. They depend on no count of threads."""
    drawn = empty(torch.empty(0, dtype=torch.float32), len(generators), rows, columns)
    tasks = []
    for generator, out in zip(generators, drawn, strict=True):
        if out.numel() <= _SHARE:
            generator.standard_normal(dtype=np.float32, out=out.numpy())
        else:
            tasks += [(share, int(generator.integers(2**32))) for share in out.view(-1).split(_SHARE)]
    # A normal takes as long as reading some sixteen numbers.
    work = 16 * _SHARE * len(tasks)
    in_parallel(lambda task: task[0].normal_(generator=torch.Generator().manual_seed(task[1])), tasks, work)
    return drawn
