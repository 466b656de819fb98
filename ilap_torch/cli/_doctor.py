"""`ilap doctor`."""

from argparse import Namespace

import torch
from threadpoolctl import threadpool_limits

from ilap_torch import __version__
from ilap_torch.core.devices import resolve_device
from ilap_torch.policies import ALGORITHMS
from ilap_torch.simulation import compare


def execute(options: Namespace) -> int:
    device = resolve_device(options.device)
    print(f"ilap {__version__}, torch {torch.__version__}. Each policy in float32, against float64 on the CPU.\n")
    print(f"{'policy':<10}{'device':<8}{'estimate gap':>13}{'welfare gap':>13}{'ms a round':>12}")
    failures = 0
    for name, policy_class in ALGORITHMS.items():
        for each in dict.fromkeys([torch.device("cpu"), device]):
            try:
                with threadpool_limits(1):
                    result = compare(policy_class, each)
                passed = result.agrees
                line = f"{result.estimate_gap:>13.1e}{result.welfare_gap:>13.1e}{1000 * result.seconds:>12.1f}"
            except (RuntimeError, TypeError, FloatingPointError) as error:
                passed, line = False, f"{type(error).__name__}: {error}"
            failures += not passed
            print(f"{name:<10}{each!s:<8}{line}  {'ok' if passed else 'FAILED'}", flush=True)
    print(f"\n{failures} checks failed." if failures else f"\nAll policies pass on {device}.")
    return int(failures > 0)
