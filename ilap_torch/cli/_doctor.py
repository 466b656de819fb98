"""This module runs `ilap doctor`."""

import os
import platform
import subprocess
import sys
import traceback
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from ilap_torch.core.devices import kernel_fault, resolve_device
from ilap_torch.core.memory import host_memory
from ilap_torch.policies import ALGORITHMS, AlgorithmClass, choose_parts
from ilap_torch.simulation import LargeMarket, compare, fused_functions, versions

_LARGE = (100_000, 1000)
# As in a plain `ilap run`. Its bounds use the factorisation of the fast settings, so that is checked too.
_PAPERS_WAY: dict[str, Any] = {"optimizer": "gradient", "search": "alternate"}
_SETTINGS = ("CUDA_VISIBLE_DEVICES", "PYTORCH_CUDA_ALLOC_CONF", "NVIDIA_TF32_OVERRIDE", "PYTORCH_ENABLE_MPS_FALLBACK")


def execute(options: Namespace) -> int:
    print(*_machine(), sep="\n", flush=True)
    # Unlike a run, the doctor is there for the GPU, so it takes MPS and does not fall back.
    has_gpu = torch.cuda.device_count() or torch.backends.mps.is_available()
    if options.device == "auto" and has_gpu:
        device_name = "gpu"
    else:
        device_name = options.device
    device = resolve_device(device_name)
    devices = list(dict.fromkeys([torch.device("cpu"), device]))

    if device.type == "cuda":
        print("\nEach Triton kernel against its definition. One that stands aside costs only time.")
        for function in fused_functions():
            fault = function.fault_on(torch.empty(0, device=device).device)
            verdict = f"stands aside: {fault}" if fault else "ok"
            print(f"{function.name:<18}{verdict}", flush=True)

    print("\nEach policy in float32, against float64 on the CPU.")
    print(f"{'policy':<10}{'device':<8}{'estimate gap':>13}{'welfare gap':>13}{'ms a round':>12}")
    passes = [
        _check(f"{name:<10}{each!s:<8}", partial(_policy, algorithm, each))
        for name, algorithm in ALGORITHMS.items()
        for each in devices
    ]

    users, items = _LARGE
    market = LargeMarket(*_LARGE)
    phases = "".join(f"{phase:>12}" for phase in market.PHASES)
    print(f"\nClearing {users:,} users and {items:,} items in float32, against float64 on the CPU. Seconds by phase.")
    print(f"{'device':<8}{'welfare gap':>12}{'price gap':>11}{phases}")
    passes += [_check(f"{each!s:<8}", partial(_clearing, market, each)) for each in devices]

    if all(passes):
        print(f"\nAll checks pass on {device}.")
    else:
        print(f"\n{passes.count(False)} checks failed.")
    return int(not all(passes))


def _check(label: str, measure: Callable[[], tuple[bool, str]]) -> bool:
    try:
        passed, line = measure()
    except Exception:
        print(f"{label}FAILED")
        traceback.print_exc(limit=-4, file=sys.stdout)
        return False
    print(f"{label}{line}  {'ok' if passed else 'FAILED'}", flush=True)
    return passed


def _policy(algorithm: AlgorithmClass, device: torch.device) -> tuple[bool, str]:
    options = choose_parts(algorithm, {}).with_preset(_PAPERS_WAY).option_values()
    with threadpool_limits(1):
        result = compare(algorithm, device, **options)
    return result.agrees, f"{result.estimate_gap:>13.1e}{result.welfare_gap:>13.1e}{1000 * result.seconds:>12.1f}"


def _clearing(market: LargeMarket, device: torch.device) -> tuple[bool, str]:
    result = market.clear_on(device)
    times = "".join(f"{seconds:>12.2f}" for seconds in result.seconds.values())
    return result.agrees, f"{result.welfare_gap:>12.1e}{result.price_gap:>11.1e}{times}"


def _machine() -> Iterator[str]:
    yield ", ".join(f"{package} {version}" for package, version in versions().items())
    yield (
        f"{platform.platform()}; {os.cpu_count()} cores ({torch.backends.cpu.get_cpu_capability()}), "
        f"of which torch uses {torch.get_num_threads()}; {host_memory() / 1e9:.0f} GB"
    )
    has_mps = "yes" if torch.backends.mps.is_available() else "no"
    yield f"torch is built for CUDA {torch.version.cuda or 'none'}; driver: {_driver()}; MPS: {has_mps}"
    yield from (f"{name}={os.environ[name]}" for name in _SETTINGS if name in os.environ)
    count = torch.cuda.device_count()
    if count:
        yield f"Kernels for: {' '.join(torch.cuda.get_arch_list())}"
    for index in range(count):
        about = "unknown"
        with suppress(Exception):
            gpu = torch.cuda.get_device_properties(index)
            about = f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 1e9:.0f} GB"
        yield f"cuda:{index}: {about}; {kernel_fault(torch.device('cuda', index)) or 'runs a kernel'}"


def _driver() -> str:
    query = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
    try:
        return subprocess.check_output(query, text=True, timeout=20).partition("\n")[0]
    except (OSError, subprocess.SubprocessError):
        return "none found"
