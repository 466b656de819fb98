"""This module implements `Shards` on `torch.distributed`.

Each operation begins with an all-to-all of short headers, which name it and hold its numbers if they are few. A process
that has failed sends a header that says so. The others then stop wherever they are, where they would wait until the
timeout, or pair up calls that differ. Only bytes and JSON cross, so nothing is unpickled.
"""

import json
import socket
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from hashlib import blake2b
from math import fsum
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from ilap_torch.core.errors import InputError, LostProcessError
from ilap_torch.core.shards import Numbers, Shards

# A header has room for the bytes of either of the last two operations, within these bounds, since loops repeat them.
_LEAST_ROOM = 104
_MOST_ROOM = 2**15
_FAILED = -1
_NOTHING = np.zeros(0, np.uint8)
# Up to so many bytes in all, each process gathers and adds. That is quicker than the many steps of a ring.
_GATHERED = 2**19
# The numbers in a process's sketch.
_SKETCH = 512


class _Stopped(BaseException):
    """Another process has failed, or makes another call. No handler of errors may take this for its own."""


class Collectives(Shards):
    """It counts its `calls` of `torch.distributed`, and the bytes that it has `sent` to the others.

    A group that cannot send from the host, as NCCL's cannot, sends from the GPU that the `device` names.
    """

    def __init__(self, group: dist.ProcessGroup, device: str | torch.device = "auto") -> None:
        if not (dist.is_available() and isinstance(group, dist.ProcessGroup) and dist.is_initialized()):
            raise InputError(f"group must be a process group of torch.distributed with this process, not {group!r}.")
        self.group = group
        self.rank = dist.get_rank(group)
        self.size = dist.get_world_size(group)
        on_host = "cpu" in dist.get_backend_config(group)
        # The group and the device for the headers, and those for what follows them.
        if on_host:
            place = torch.device("cpu")
        else:
            place = _gpu_named(device)
        self._short = self._long = group, place
        self._recent = 0, 0
        self._is_entered = False
        self.calls = 0
        self.sent = 0

    def use_gpu(self, device: torch.device) -> None:
        """Send all but the headers by NCCL, if each process has a GPU of its own. Only gloo notices a death at once."""
        usable = device.type == "cuda" and dist.is_nccl_available()
        gpus = self.gather_list([usable and f"{socket.gethostname()} {torch.cuda.get_device_properties(device).uuid}"])
        if all(gpus) and len(set(gpus)) == self.size:
            torch.cuda.set_device(device)
            self._long = dist.new_group(backend="nccl"), device

    @contextmanager
    def entered(self, call: str = "") -> Iterator[None]:
        if self._is_entered:
            yield
            return
        # Another process may be making a call of another provider, with another past.
        self._recent = 0, 0
        error: Exception | None = None
        self._is_entered = True
        try:
            self._exchanged(call, [_NOTHING] * self.size)
            yield
            return self.agree()
        except _Stopped:
            pass
        except LostProcessError:
            raise
        except Exception as own:
            error = own
            with suppress(_Stopped):
                self._exchanged(None, [_NOTHING] * self.size)
        finally:
            self._is_entered = False
        raise self._shared(error)

    def _shared(self, error: Exception | None) -> Exception:
        """Return what every process raises, given this one's own error if it has any."""
        reports = self.gather_list([error and [isinstance(error, InputError), type(error).__name__, str(error)]])
        if not any(reports):
            return InputError("The processes made different calls. Each must make every call, with the same keywords.")
        rank = next(rank for rank, report in enumerate(reports) if report)
        is_mistake, kind, message = reports[rank]
        everywhere = all(each == reports[rank] for each in reports)
        if error and (everywhere or not isinstance(error, InputError)):
            return error
        if is_mistake:
            return InputError(f"Process {rank}: {message}")
        return RuntimeError(f"Process {rank} failed with {kind}: {message}")

    def agree(self) -> None:
        self._exchanged("agree", [_NOTHING] * self.size)

    def require_same(self, what: str, *values: Any) -> None:
        digest = blake2b(digest_size=8)
        for value in values:
            if isinstance(value, np.ndarray):
                value = value.tobytes()
            if isinstance(value, bytes):
                content = value
            else:
                content = repr(value).encode()
            digest.update(content)
        digests = self._each(np.frombuffer(digest.digest(), np.int64))[:, 0]
        differing = np.flatnonzero(digests != digests[0])
        if len(differing):
            rank = differing[0]
            raise InputError(f"Processes 0 and {rank} differ in {what}. Give all of them the same.")

    def refuse(self, what: str) -> None:
        raise InputError(f"{what} cannot be shared among processes. Do without it, or use one process and no group.")

    def sum(self, numbers: Numbers) -> Numbers:
        return _through(numbers, lambda array: self._reduced(array, np.add, dist.ReduceOp.SUM))

    def sums(self, *tensors: Any) -> Sequence[Any]:
        parts = self.sum(torch.cat([each.flatten() for each in tensors])).split([each.numel() for each in tensors])
        return [part.view(each.shape) for part, each in zip(parts, tensors, strict=True)]

    def sum_on_machine(self, size: float, place: str = "host") -> float:
        own = zlib.crc32(f"{socket.gethostname()} {place}".encode())
        places, sizes = self._each(np.array([own, size], np.float64), "on machine").T
        return float(sizes[places == own].sum())

    def fsum(self, numbers: list[float]) -> float:
        # Each term is what the earlier ones left of the exact sum.
        terms: list[float] = []
        while rest := fsum([*numbers, *(-each for each in terms)]):
            terms.append(rest)
        return fsum(self.gather(np.array(terms, np.float64)).tolist())

    def max(self, numbers: Numbers) -> Numbers:
        return _through(numbers, lambda array: self._reduced(array, np.maximum, dist.ReduceOp.MAX))

    def any(self, flag: Any) -> bool:
        return self.max(bool(flag))

    def mean(self, own: Numbers, count: float) -> Numbers:
        def weighted(array: np.ndarray) -> np.ndarray:
            if count:
                terms = array.astype(np.float64) * count
            else:
                terms = np.zeros(array.shape)
            sums = self.sum(np.append(terms, count))
            return (sums[:-1] / (sums[-1] or 1)).reshape(array.shape).astype(array.dtype)

        return _through(own, weighted)

    def median(self, own: float, count: int) -> float:
        medians, counts = self._each(np.array([own, count], np.float64)).T
        order = medians.argsort(stable=True)
        below = counts[order].cumsum()
        return float(medians[order[np.searchsorted(below, below[-1] / 2)]])

    def sketch(self, ascending: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        edges = np.arange(len(ascending) + 1)
        if len(ascending) > _SKETCH:
            # The scale of the t-digest (Dunning and Ertl, 2019).
            edges = np.unique(np.rint(len(ascending) * np.sin(np.linspace(0, np.pi / 2, _SKETCH)) ** 2).astype(int))
        own = np.column_stack([ascending[(edges[:-1] + edges[1:]) // 2], np.diff(edges)]).astype(np.float64)
        numbers, counts = self.gather(own).T
        order = numbers.argsort(stable=True)
        return numbers[order].astype(ascending.dtype), counts[order].astype(np.int64)

    def before(self, numbers: Numbers) -> Numbers:
        return _through(numbers, lambda array: self._each(array)[: self.rank].sum(0))

    def first(self, numbers: Numbers) -> Numbers:
        def firsts(array: np.ndarray) -> np.ndarray:
            if self.is_first:
                sent_part = array
            else:
                sent_part = array.reshape(-1)[:0]
            parts = [sent_part] * self.size
            return self._exchanged(f"first {array.shape} {array.dtype}", parts)[0].reshape(array.shape)

        return _through(numbers, firsts)

    def common(self, generator: np.random.Generator) -> np.random.Generator:
        return np.random.default_rng(self.first(generator.integers(2**32, size=4)))

    def gather(self, array: np.ndarray) -> np.ndarray:
        return np.concatenate(self.exchange([array] * self.size))

    def gather_list(self, values: Sequence[Any]) -> Sequence[Any]:
        text = np.frombuffer(json.dumps(list(values), default=str).encode(), np.uint8)
        return [value for part in self.exchange([text] * self.size) for value in json.loads(part.tobytes())]

    def collect(self, *vectors: np.ndarray) -> Sequence[np.ndarray]:
        # One message, which begins with the place where each vector ends.
        ends = np.cumsum([0, *(each.nbytes for each in vectors)], dtype=np.int64)
        own = np.concatenate([np.ascontiguousarray(each).view(np.uint8) for each in (ends, *vectors)])
        messages = self._exchanged(f"collect {[each.dtype for each in vectors]}", [own, *[_NOTHING] * (self.size - 1)])
        if not self.is_first:
            return [each[:0] for each in vectors]
        parts = [np.split(each, each[: ends.nbytes].view(np.int64) + ends.nbytes)[1:-1] for each in messages]
        return [np.concatenate(part).view(each.dtype) for each, *part in zip(vectors, *parts, strict=True)]

    def scatter(self, array: np.ndarray, count: int) -> np.ndarray:
        return self.exchange(np.split(array, self._each(np.array(count)).cumsum()[:-1]))[0]

    def exchange(self, parts: Sequence[np.ndarray]) -> list[np.ndarray]:
        row = parts[0].shape[1:]
        return [each.reshape(-1, *row) for each in self._exchanged(f"exchange {row} {parts[0].dtype}", parts)]

    def _each(self, array: np.ndarray, name: str = "each") -> np.ndarray:
        """Return every process's array [size, ...]."""
        parts = self._exchanged(f"{name} {array.shape} {array.dtype}", [array] * self.size)
        return np.stack(parts).reshape(self.size, *array.shape)

    def _reduced(self, array: np.ndarray, operation: np.ufunc, kind: Any) -> np.ndarray:
        if array.nbytes * self.size <= _GATHERED:
            return operation.reduce(self._each(array, operation.__name__), dtype=array.dtype)
        self._exchanged(f"{operation.__name__} {array.shape} {array.dtype}", [_NOTHING] * self.size)
        group, device = self._long
        tensor = torch.from_numpy(array.copy()).to(device)
        # A ring passes nearly all of it on twice.
        with self._calling(2 * array.nbytes * (self.size - 1) // self.size):
            dist.all_reduce(tensor, kind, group)
            return tensor.cpu().numpy()

    def _exchanged(self, name: str | None, parts: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return flat parts of the same type from each process, if all make the call of this `name`.

        None is a failure.
        """
        own = [np.ascontiguousarray(each).reshape(-1).view(np.uint8) for each in parts]
        kept = own[self.rank]
        own[self.rank] = _NOTHING
        room = max(_LEAST_ROOM, *(size for size in (0, *self._recent) if size <= _MOST_ROOM))
        # `longest` is the most that the sender has for anybody, so that all know whether more follows.
        headers = np.zeros(self.size, [("tag", "i8"), ("size", "i8"), ("longest", "i8"), ("bytes", "u1", room)])
        if name is None:
            tag = _FAILED
        else:
            tag = zlib.crc32(name.encode())
        headers["tag"] = tag
        headers["size"] = list(map(len, own))
        headers["longest"] = max(map(len, own))
        for inline, part in zip(headers["bytes"], own, strict=True):
            inline[: len(part)] = part[:room]
        sizes = [headers.itemsize] * self.size
        theirs = self._all_to_all(self._short, headers.view(np.uint8), sizes, sizes).view(headers.dtype)
        if tag == _FAILED or (theirs["tag"] != tag).any():
            raise _Stopped
        self._recent = self._recent[1], int(theirs["longest"].max())
        if self._recent[1] <= room:
            got = [inline[:size] for inline, size in zip(theirs["bytes"], theirs["size"], strict=True)]
        else:
            whole = self._all_to_all(self._long, np.concatenate(own), headers["size"].tolist(), theirs["size"].tolist())
            got = np.split(whole, theirs["size"].cumsum()[:-1])
        got[self.rank] = kept
        return [each.copy().view(parts[0].dtype) for each in got]

    def _all_to_all(
        self, route: tuple[Any, torch.device], content: np.ndarray, sizes: list[int], their_sizes: list[int]
    ) -> np.ndarray:
        group, device = route
        out = torch.empty(sum(their_sizes), dtype=torch.uint8, device=device)
        with self._calling(sum(sizes) - sizes[self.rank]):
            dist.all_to_all_single(out, torch.from_numpy(content).to(device), their_sizes, sizes, group)
            return out.cpu().numpy()

    @contextmanager
    def _calling(self, size: int) -> Iterator[None]:
        self.calls += 1
        self.sent += size
        try:
            yield
        except RuntimeError as error:
            raise LostProcessError(error) from error


def _gpu_named(device: str | torch.device) -> torch.device:
    """Return the GPU of this name, or else the current one. A wrong name is refused later, in all processes."""
    names = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    if str(device) in names:
        return torch.device(device)
    return torch.device("cuda", torch.cuda.current_device())


def _through(numbers: Any, function: Callable[[np.ndarray], np.ndarray]) -> Any:
    """Apply the function to a number, an array or a tensor, and return one of the same kind.

    Any number crosses as a float64.
    """
    if isinstance(numbers, torch.Tensor):
        return torch.from_numpy(np.asarray(function(numbers.cpu().numpy()))).to(numbers.device)
    if isinstance(numbers, np.ndarray) and numbers.ndim:
        return function(numbers)
    plain = np.asarray(numbers).item()
    return type(plain)(function(np.array(plain, np.float64)))
