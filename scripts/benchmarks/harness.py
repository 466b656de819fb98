"""Measurements in fresh processes, and the table of targets."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import psutil
import torch

from ilap_torch.core.memory import peak_host_memory
from ilap_torch.data import Fixed


class Bench:
    def __init__(self, scratch: Path, load_movielens: Callable[[], Fixed]) -> None:
        self.scratch, self._load_movielens = scratch, load_movielens
        self.lines: list[str] = []
        self.missed = False

    def movielens(self) -> Path:
        """The MovieLens market's mean rewards, as a .npy file."""
        path = self.scratch / "movielens.npy"
        if not path.exists():
            np.save(path, self._load_movielens().means)
        return path

    def record(self, measure: str, value: float, at_least: float = -np.inf, at_most: float = np.inf) -> None:
        met = at_least <= value <= at_most
        target = f">= {at_least:g}" if np.isfinite(at_least) else f"<= {at_most:g}"
        self.lines.append(f"{measure:<72}{value:>8.2f}  {target:<8}{'met' if met else 'MISSED'}")
        self.missed |= not met

    def skip(self, section: str, reason: str) -> None:
        self.lines.append(f"{section}: NOT FINISHED. {reason}")
        self.missed = True


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call the function in a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def measured(work: Callable[[], Any]) -> tuple[float, float]:
    """The seconds that `work` takes, and its peak megabytes beyond what this process held before."""
    before, started = psutil.Process().memory_info().rss, perf_counter()
    work()
    return perf_counter() - started, (peak_host_memory() - before) / 1e6


def clock(device: torch.device) -> float:
    """Return the time in seconds, once the device has done all its queued work."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return perf_counter()
