"""What the fork server loads, so that each process of a test need not."""

import gc
from importlib import import_module

import torch

from ilap_torch.learning.bayes import load_kernels
from ilap_torch.matrices import kernels

torch.set_num_threads(1)
for name in ("market.rules._stages", "market._loop", "market._expected", "simulation", "provider", "report"):
    import_module(f"ilap_torch.{name}")
for name in ("pytest", "ilap_torch.cli._run", "ilap_torch.cli._offer", "tests.processes.launch"):
    import_module(name)
kernels()
load_kernels(torch.float32)
gc.freeze()
